//! Which files a load that skips loaded files takes, and what it says of them.

use std::path::Path;

use alluvium::ErrorKind::NotFound;
use alluvium::import::{LoadReport, Source};

use crate::input_files::*;
use crate::lake::*;
use crate::released::released;

const LOADED_TWICE: &str = "are now in the table twice";

async fn load_new(lake: &Lake, location: impl AsRef<Path>) -> LoadReport {
    let source = Source::new([location]);
    lake.reopened().load(source).skip_loaded().await.unwrap()
}

#[tokio::test]
async fn no_files_are_nothing_to_do_but_a_missing_folder_is_an_error() {
    let lake = Lake::with("(id long)").await;
    let folder = save(&lake, "in/.keep", "").with_file_name("");
    for location in [folder.clone(), folder.join("*.csv")] {
        let report = load_new(&lake, &location).await;
        assert_eq!((report.write.committed, report.files_loaded), (false, 0));
        let path = location.display();
        lake.run(&format!("COPY INTO t FROM '{path}' FILEFORMAT = CSV"))
            .await;
        let plain = lake.table.load(Source::new([location])).await;
        assert_fails(plain, NotFound, "no such file");
    }
    for missing in ["typo", "typo/", "typo/*.csv"] {
        let load = lake.table.load(Source::new([folder.join(missing)]));
        assert_fails(load.skip_loaded().await, NotFound, "no such file");
    }
    save(&lake, "in/a.txt", "id\n1\n");
    assert_mentions(&warnings(&load_new(&lake, &folder).await), "a.txt");
    assert_eq!(lake.version().await, 0);

    let no_table = Lake::empty_remote();
    let report = load_new(&no_table, "test:///in/").await;
    assert_mentions(&warnings(&report), "the table was not created");
}

#[tokio::test]
async fn marks_follow_restores_back_and_forth() {
    let lake = Lake::remote("(id long)").await;
    lake.put("in/a.csv", "id\n1\n").await;
    load_new(&lake, "test:///in/").await;
    lake.put("in/b.csv", "id\n2\n").await;
    load_new(&lake, "test:///in/").await;
    // Version 3 is the first RESTORE, and so has the rows of version 1.
    let steps = [(1, 1), (0, 2), (2, 0), (3, 1), (4, 0)];
    for (version, missing_files) in steps {
        lake.run(&format!("RESTORE t TO VERSION AS OF {version}"))
            .await;
        lake.rival().checkpoint().await.unwrap();
        let report = load_new(&lake, "test:///in/").await;
        assert_eq!(report.files_loaded, missing_files, "{version}");
        assert_eq!(warnings(&report), "");
        assert_eq!(lake.rows().await, "1 2");
    }
    lake.run("RESTORE t TO VERSION AS OF 0; RESTORE t TO VERSION AS OF 2")
        .await;
    assert_eq!(load_new(&lake, "test:///in/").await.files_loaded, 0);
}

#[tokio::test]
async fn a_changed_file_is_loaded_again_with_a_warning() {
    let lake = Lake::with("(id long)").await;
    let path = save(&lake, "a.csv", "id\n1\n");
    assert_eq!(warnings(&load_new(&lake, &path).await), "");
    for content in ["id\n1\n2\n", "id\n3\n"] {
        save(&lake, "a.csv", content);
        let said = warnings(&load_new(&lake, &path).await);
        assert_mentions(&said, "a.csv has changed");
        assert_mentions(&said, LOADED_TWICE);
        assert_eq!(warnings(&load_new(&lake, &path).await), "");
    }
    assert_eq!(lake.rows().await, "1 1 2 3");
}

#[tokio::test]
async fn a_change_is_noticed_in_a_file_that_release_0_1_loaded() {
    let original = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/testdata/format-1/marks/in/a.csv"
    ))
    .unwrap();
    let grown = released("marks").await;
    grown.put("in/a.csv", original + "8\n").await;
    let report = load_new(&grown, "test:///in/").await;
    assert_mentions(&warnings(&report), LOADED_TWICE);

    let rewritten = released("marks").await;
    rewritten.put("in/b.csv", "id\n7\n").await;
    assert_eq!(warnings(&load_new(&rewritten, "test:///in/").await), "");
    rewritten.put("in/a.csv", "id\n8\n").await;
    let report = load_new(&rewritten, "test:///in/").await;
    assert_mentions(&warnings(&report), LOADED_TWICE);
}

#[tokio::test]
async fn each_member_of_an_archive_is_loaded_once() {
    let lake = Lake::with("(id long)").await;
    let members = [("a.csv", "id\n1\n"), ("b.csv", "id\n1\n")];
    for (count, loaded) in [(1, 1), (2, 1), (2, 0)] {
        let report = load_new(&lake, save(&lake, "a.zip", zip_of(&members[..count]))).await;
        assert_eq!((report.files_loaded, &*warnings(&report)), (loaded, ""));
    }
    assert_eq!(lake.rows().await, "1 1");
}

#[tokio::test]
async fn each_sheet_of_a_workbook_is_loaded_once() {
    let lake = Lake::remote("(id long)").await;
    let steps = [(1, "A", 1), (1, "B", 1), (1, "2", 0), (5, "a", 0)];
    for (id_in_b, sheet, loaded) in steps {
        lake.put("a.xlsx", xlsx_of(&[("A", 1), ("B", id_in_b)]))
            .await;
        let source = Source::new(["test:///a.xlsx"]).sheet(sheet);
        let report = lake.table.load(source).skip_loaded().await.unwrap();
        assert_eq!((report.files_loaded, &*warnings(&report)), (loaded, ""));
    }
    // Tables store this, so it is as spec/commits.md says.
    let hash = |seed| xxhash_rust::xxh64::xxh64(b"test:///a.xlsx#A\0\"id\"\n1\n", seed);
    let app_id = format!("alluvium.loaded:{:016x}{:016x}", hash(0), hash(1));
    let snapshot = lake.table.snapshot().await.unwrap();
    assert_eq!(snapshot.txn_version(&app_id), Some(0));
}

/// Otherwise a file that release 0.1.0 loaded would be loaded again.
#[tokio::test]
async fn the_mark_of_compressed_text_or_arrow_hashes_the_stored_bytes() {
    for (name, bytes) in [
        ("a.csv.gz", gzip("id\n1\n")),
        ("a.arrow.gz", gzip(arrow_of(1))),
    ] {
        let lake = Lake::remote("(id long)").await;
        lake.put(name, bytes.clone()).await;
        let location = format!("test:///{name}");
        let load = lake.table.load(Source::new([&location]));
        load.skip_loaded().await.unwrap();
        let hashed = [location.as_bytes(), b"\0", &bytes].concat();
        let hash = |seed| xxhash_rust::xxh64::xxh64(&hashed, seed);
        let app_id = format!("alluvium.loaded:{:016x}{:016x}", hash(0), hash(1));
        let snapshot = lake.table.snapshot().await.unwrap();
        assert_eq!(snapshot.txn_version(&app_id), Some(0), "{name}");
    }
}
