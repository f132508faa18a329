//! Statements, expressions and column definitions.
#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    alluvium_fuzz::with_sample(async |sample| {
        // These starts lead to no statement that reads the machine's files.
        for start in [
            "DELETE FROM t WHERE",
            "UPDATE t SET",
            "ALTER TABLE t",
            "INSERT INTO t",
            "MERGE INTO t USING t u",
        ] {
            let _ = sample
                .run(&format!("{start} {}", text.replace(';', " ")))
                .await;
        }
    });
});
