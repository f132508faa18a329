//! A commit file: its actions, schema, statistics, partition values and inline deletion vectors.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    alluvium_fuzz::with_sample(async |sample| {
        sample
            .put(
                &"t/_delta_log/00000000000000000004.json".into(),
                bytes.into(),
            )
            .await;
        sample.read_everything().await;
    });
});
