//! The tables in `testdata/`: what we read from them, and the log text that we write.
//!
//! Each folder has `script.sql`, the `table` that it once made, its `rows.txt`, and the `log.txt`
//! that it makes today. `ALLUVIUM_BLESS=1` rewrites `log.txt`, and makes what is missing. A stored
//! table is never made again: it stands for what a release wrote.

use std::path::Path;

use alluvium::Table;
use regex::Regex;

use crate::lake::*;

/// A log without what differs from run to run.
fn log_text(lake: &Lake) -> String {
    let text: String = lake
        .files(".json")
        .iter()
        .map(|file| std::fs::read_to_string(file).unwrap() + "\n")
        .collect();
    let masks = [
        (r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", "UUID"),
        (r"\b\d{13}\b", "TIME"),
        (r#"("size":|(Bytes|Ms|Size)":")\d+"#, "${1}N"),
        (r#"("pathOrInlineDv":")[^"]+"#, "${1}ID"),
        (r#"(alluvium/)[^"]+"#, "${1}VERSION"),
    ];
    masks.iter().fold(text, |text, (pattern, mask)| {
        Regex::new(pattern)
            .unwrap()
            .replace_all(&text, *mask)
            .into_owned()
    })
}

fn expect(path: &Path, actual: &str, may_change: bool) {
    if std::env::var_os("ALLUVIUM_BLESS").is_some() && (may_change || !path.exists()) {
        std::fs::write(path, actual).unwrap();
    }
    assert_eq!(
        actual,
        std::fs::read_to_string(path).unwrap(),
        "{}",
        path.display()
    );
}

#[tokio::test]
async fn stored_tables_read_and_their_scripts_write_the_same_log() {
    let cases: Vec<_> = glob::glob(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/testdata/*/script.sql"
    ))
    .unwrap()
    .flatten()
    .collect();
    assert!(!cases.is_empty());
    for script in cases {
        let (folder, lake, sql) = (
            script.parent().unwrap(),
            Lake::empty(),
            std::fs::read_to_string(&script).unwrap(),
        );
        lake.run(&sql).await;
        expect(&folder.join("log.txt"), &log_text(&lake), true);

        let stored = Table::new(folder.join("table")).unwrap();
        if std::env::var_os("ALLUVIUM_BLESS").is_some() && !stored.exists().await.unwrap() {
            run_on(&stored, &sql).await.unwrap();
        }
        let mut read = String::new();
        for version in 0..=stored.snapshot().await.unwrap().version() {
            read += &format!(
                "{version}: {}\n",
                rows(stored.at_version(version).await.unwrap().scan()).await
            );
        }
        expect(&folder.join("rows.txt"), &read, false);
        let report = stored.verify().data().await.unwrap();
        assert_eq!((report.problems, report.warnings), (vec![], vec![]));
        for index in stored.indexes().await.unwrap() {
            let (count, metrics) = stored
                .scan()
                .filter(format!("{} = 3", index.column))
                .count_with_metrics()
                .await
                .unwrap();
            assert_eq!(
                (index.files_unindexed, count, metrics.skipped_by_index.files),
                (0, 1, 1)
            );
        }
    }
}
