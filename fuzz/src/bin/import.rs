//! CSV and JSON, in any encoding and dialect, into a new table and into one that is there.
#![no_main]

use alluvium::Table;
use alluvium::import::{Format, Source};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), bytes).unwrap();
    alluvium_fuzz::with_sample(async |sample| {
        for format in [Format::Csv, Format::Json] {
            for table in [sample.table(), Table::new("memory:///new").unwrap()] {
                let _ = table.load(Source::new([file.path()]).format(format)).await;
            }
        }
    });
});
