//! What `load` and `convert` say of a folder's hidden files, stray files and `name=value` folders.

use alluvium::ErrorKind::{InvalidInput, NotFound};
use alluvium::arrow::array::{Int64Array, StringArray};

use super::*;

async fn load_folder(lake: &Lake, name: &str) -> Vec<String> {
    let source = Source::new([lake.folder.path().join(name)]);
    lake.table.load(source).await.unwrap().write.warnings
}

#[track_caller]
fn assert_sole_warning(warnings: &[String], parts: &[&str]) {
    let is_expected = |warning: &String| parts.iter().all(|part| warning.contains(part));
    assert!(
        matches!(warnings, [only] if is_expected(only)),
        "{warnings:?}"
    );
}

/// The warnings and the rows of a load of these files, and then those of their conversion.
async fn loaded_and_converted(files: &[(&str, RecordBatch)]) -> [(Vec<String>, String); 2] {
    let loaded = Lake::empty();
    let converted = Lake::empty();
    for (path, rows) in files {
        saved(&loaded, &format!("in/{path}"), parquet_file(rows));
        saved(&converted, &format!("t/{path}"), parquet_file(rows));
    }
    let load_warnings = load_folder(&loaded, "in").await;
    let report = converted.table.convert().await.unwrap();
    [
        (load_warnings, loaded.rows().await),
        (report.warnings, converted.rows().await),
    ]
}

#[tokio::test]
async fn data_behind_an_underscore_is_left_out_with_a_warning_and_bookkeeping_without() {
    let mut files = vec![("a.parquet", ids([1]))];
    let bookkeeping = [
        "_SUCCESS",
        "_metadata",
        "_common_metadata",
        "_committed_12",
        "_temporary/0/b.parquet",
        "_alluvium/earlier-files.json",
        "_a.parquet.crc",
        ".b.parquet",
    ];
    files.extend(bookkeeping.map(|path| (path, ids([2]))));
    for outcome in loaded_and_converted(&files).await {
        assert_eq!(outcome, (vec![], "1".into()));
    }
    files.extend([("_2024.parquet", ids([3])), ("_old/x.parquet", ids([4]))]);
    for (warnings, rows) in loaded_and_converted(&files).await {
        assert_sole_warning(&warnings, &["left out 2", "_2024.parquet", "underscore"]);
        assert_eq!(rows, "1");
    }
}

#[tokio::test]
async fn a_folder_of_only_hidden_files_says_why_it_is_empty() {
    let lake = Lake::empty();
    saved(&lake, "t/_a.parquet", parquet_file(&ids([1])));
    assert_fails(lake.table.convert().await, NotFound, "underscore");
    let source = Source::new([lake.path("")]);
    assert_fails(lake.table.load(source).await, NotFound, "underscore");
}

#[tokio::test]
async fn a_glob_takes_a_name_with_an_underscore_in_a_store_as_on_disk() {
    let lake = Lake::empty_remote();
    lake.put("in/_2024.csv", "id\n1\n").await;
    lake.put("in/a.csv", "id\n2\n").await;
    let source = Source::new(["test:///in/*.csv"]);
    lake.table.load(source).await.unwrap();
    assert_eq!(lake.rows().await, "1 2");
}

#[tokio::test]
async fn a_folder_that_its_file_contradicts_has_a_warning_that_names_the_side_taken() {
    let rows = |values: Vec<Option<i64>>| {
        let id = longs(0..values.len() as i64);
        batch([("id", id), ("p", Arc::new(Int64Array::from(values)))])
    };
    let agreeing = [
        ("p=1/a.parquet", rows(vec![Some(1), Some(1)])),
        ("p=02/a.parquet", rows(vec![Some(2)])),
        ("p=__HIVE_DEFAULT_PARTITION__/a.parquet", rows(vec![None])),
    ];
    for (warnings, _) in loaded_and_converted(&agreeing).await {
        assert_eq!(warnings, [""; 0]);
    }
    for (other, shown) in [(Some(7), "7"), (None, "NULL")] {
        let files = [("p=1/a.parquet", rows(vec![Some(1), other]))];
        let [loaded, converted] = loaded_and_converted(&files).await;
        assert_sole_warning(&loaded.0, &["p=1/a.parquet", shown, "file's value"]);
        assert_eq!(loaded.1, format!("0,1 1,{shown}"));
        assert_sole_warning(&converted.0, &["p=1/a.parquet", shown, "folder's value"]);
        assert_eq!(converted.1, "0,1 1,1");
    }
}

#[tokio::test]
async fn text_and_arrow_files_are_compared_with_their_folders_too() {
    let rows = batch([("p", Arc::new(StringArray::from(vec!["x"])))]);
    let files = [
        ("a.csv", b"id,P\n1,x\n".to_vec()),
        ("a.json", br#"{"p": "x"}"#.to_vec()),
        ("a.arrow", arrow_file(&[rows], IpcWriteOptions::default())),
    ];
    for (name, bytes) in files {
        let lake = Lake::empty();
        saved(&lake, &format!("in/p=x/{name}"), &bytes);
        assert_eq!(load_folder(&lake, "in").await, [""; 0]);
        saved(&lake, &format!("in/p=y/{name}"), &bytes);
        saved(&lake, &format!("in/p=z/{name}"), &bytes);
        let warnings = load_folder(&lake, "in").await;
        assert_sole_warning(&warnings, &[&format!("p=y/{name}"), "2 files"]);
    }
}

#[tokio::test]
async fn convert_says_that_a_stray_file_is_not_parquet() {
    for content in ["id\n1\n", "id,name\n1,a longer file\n", "x"] {
        let lake = Lake::empty();
        saved(&lake, "t/a.parquet", parquet_file(&ids([1])));
        saved(&lake, "t/c.csv", content);
        let converted = lake.table.convert().await;
        assert_fails(converted, InvalidInput, "c.csv is not a Parquet file");
    }
}
