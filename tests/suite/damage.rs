//! Damaged files give an error that names them, and never a panic.

use std::fs;

use alluvium::ErrorKind::Corrupt;
use proptest::prelude::*;
use serde_json::json;

use crate::lake::*;

async fn table_of_every_file() -> Lake {
    let lake = Lake::with(&format!(
        "(id long, s string) {VECTORS}; INSERT INTO t VALUES (1, 'a'), (2, 'b'), (3, 'c')"
    ))
    .await;
    lake.run("DELETE FROM t WHERE id = 2").await;
    lake.table.checkpoint().await.unwrap();
    lake.run("INSERT INTO t VALUES (4, 'd')").await;
    lake
}

#[tokio::test]
async fn a_cut_file_is_named() {
    let lake = table_of_every_file().await;
    for path in [
        lake.log_file(3, "json"),
        lake.files("deletion_vector").remove(0),
        lake.files("part-").remove(0),
    ] {
        let (sound, name) = (
            fs::read(&path).unwrap(),
            path.file_name().unwrap().to_str().unwrap(),
        );
        let first_line = sound
            .iter()
            .position(|byte| *byte == b'\n')
            .map_or(1, |at| at + 1);
        for length in [
            0,
            first_line.min(sound.len() - 2),
            sound.len() / 2,
            sound.len() - 2,
        ] {
            fs::write(&path, &sound[..length]).unwrap();
            assert_fails(lake.reopened().scan().collect().await, Corrupt, name);
            assert!(
                lake.reopened().verify().await.unwrap().problems[0]
                    .path
                    .ends_with(name)
            );
        }
        fs::write(&path, sound).unwrap();
    }
}

#[tokio::test]
async fn a_bad_checkpoint_or_checksum_gives_way_to_the_commits() {
    let lake = table_of_every_file().await;
    for path in [
        lake.log_file(2, "checkpoint.parquet"),
        lake.log_file(3, "crc"),
    ] {
        fs::write(&path, "damaged").unwrap();
        assert_eq!(lake.rows().await, "1,a 3,c 4,d");
        assert!(
            lake.table
                .verify()
                .await
                .unwrap()
                .problems
                .iter()
                .any(|it| path.ends_with(&it.path))
        );
    }
    fs::remove_file(lake.log_file(0, "json")).unwrap();
    assert_fails(
        lake.reopened().scan().collect().await,
        Corrupt,
        "checkpoint.parquet",
    );
}

#[tokio::test]
async fn a_checksum_left_from_a_deleted_commit_is_passed_over() {
    let lake = table_of_every_file().await;
    lake.run("ALTER TABLE t ADD COLUMN gone int").await;
    fs::remove_file(lake.log_file(4, "json")).unwrap();
    lake.reopened()
        .alter()
        .add_columns("kept int")
        .await
        .unwrap();
    assert_eq!(
        lake.reopened().detail().await.unwrap().columns[2],
        "kept integer"
    );
}

#[tokio::test]
async fn verify_finds_statistics_that_would_lose_rows() {
    let lake = Lake::with("(x int); INSERT INTO t VALUES (1), (9)").await;
    lake.forge_stats(
        1,
        r#"{"numRecords":2,"minValues":{"x":1},"maxValues":{"x":5}}"#,
    );
    assert_eq!(lake.reopened().verify().await.unwrap().problems, []);
    assert!(
        lake.reopened().verify().data().await.unwrap().problems[0]
            .message
            .contains("x = 9")
    );
}

#[tokio::test]
async fn absurd_counts_and_depths_are_refused_at_once() {
    let lake = Lake::with("(x int); INSERT INTO t VALUES (1)").await;
    lake.forge_stats(1, &json!({"numRecords": u64::MAX}).to_string());
    assert_eq!(lake.reopened().scan().count().await.unwrap(), 1);

    let endless_list = [0x49, 0xfc, 0xff, 0xff, 0xff, 0xff, 0x07].to_vec();
    let deep_schema = [
        vec![0x29, 0xfc, 0xa1, 0x9c, 0x01],
        [0x55, 0x02, 0x00].repeat(20_000),
        vec![0, 0],
    ]
    .concat();
    for (footer, cause) in [
        (endless_list, "footer is malformed"),
        (deep_schema, "at most 200 deep"),
    ] {
        fs::write(
            &lake.files("part-")[0],
            [
                b"PAR1",
                &footer[..],
                &(footer.len() as u32).to_le_bytes(),
                b"PAR1",
            ]
            .concat(),
        )
        .unwrap();
        assert_fails(lake.reopened().scan().collect().await, Corrupt, cause);
    }
}

proptest! {
    #![proptest_config(cases(12))]

    #[test]
    fn changed_bytes_in_any_file_never_panic(edits in prop::collection::vec((any::<usize>(), any::<usize>(), any::<u8>()), 30)) {
        block_on(async {
            let lake = table_of_every_file().await;
            let files = lake.files("");
            for (file, at, byte) in edits {
                let path = &files[file % files.len()];
                let sound = fs::read(path).unwrap();
                let mut bytes = sound.clone();
                bytes[at % sound.len()] = byte;
                fs::write(path, bytes).unwrap();
                let read = lake.reopened().scan().filter("id > 0").collect().await.map(drop);
                for error in [read, lake.reopened().verify().data().await.map(drop)].into_iter().filter_map(Result::err) {
                    assert!(!error.to_string().contains("could not be processed"), "{error}");
                }
                fs::write(path, sound).unwrap();
            }
        });
    }

    #[test]
    fn any_run_of_tokens_is_a_result_or_an_error(scripts in prop::collection::vec(tokens(), 60)) {
        block_on(async {
            let lake = Lake::remote("(i int, s string); INSERT INTO t VALUES (1, 'é')").await;
            for script in scripts {
                let error = lake.try_run(&script).await.err().map(|error| error.to_string());
                assert!(!error.unwrap_or_default().contains("could not be processed"), "{script}");
            }
        });
    }
}

fn tokens() -> impl Strategy<Value = String> {
    let starts = vec![
        "DELETE FROM t WHERE",
        "UPDATE t SET s =",
        "INSERT INTO t",
        "ALTER TABLE t ADD COLUMN",
        "MERGE INTO t USING t u ON",
    ];
    let words = "i s ( ) , . ' ` - * / % < > = 0 -2147483648 1e999 'é' NULL NOT IN CASE WHEN THEN END CAST AS array substring( round( VALUES";
    let word = prop::sample::select(words.split(' ').collect::<Vec<_>>());
    (
        prop::sample::select(starts),
        prop::collection::vec(word, 0..8),
    )
        .prop_map(|(start, words)| format!("{start} {}", words.join(" ")))
}
