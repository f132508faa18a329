//! Changed bytes in any stored file: a checkpoint, a checksum, a deletion vector, an index or data.
#![no_main]

libfuzzer_sys::fuzz_target!(|case: (u8, Vec<(u16, u8)>)| {
    alluvium_fuzz::with_sample(async |sample| {
        let paths = sample.paths().await;
        let path = &paths[usize::from(case.0) % paths.len()];
        let mut bytes = sample.get(path).await;
        let length = bytes.len();
        case.1
            .iter()
            .for_each(|(at, byte)| bytes[usize::from(*at) % length] = *byte);
        sample.put(path, bytes).await;
        sample.read_everything().await;
    });
});
