//! The binary.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::lake::*;

pub fn command(lake: &Lake, words: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_alluvium"));
    command
        .current_dir(lake.folder.path())
        .args(words)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

/// The exit code, standard output and standard error.
pub fn attempt(lake: &Lake, words: &[&str], input: &str) -> (i32, String, String) {
    let mut child = command(lake, words).stdin(Stdio::piped()).spawn().unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .unwrap();
    let output = child.wait_with_output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8_lossy(&output.stdout).into(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

pub fn run(lake: &Lake, words: &[&str]) -> String {
    let (code, out, errors) = attempt(lake, words, "");
    assert_eq!(code, 0, "{words:?}: {errors}");
    out
}

pub fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

fn loaded() -> Lake {
    let (lake, write) = (
        Lake::empty(),
        words("write t - --property delta.enableChangeDataFeed=true"),
    );
    assert!(
        attempt(&lake, &write, "id,note\n1,=cmd()\n2,\u{1b}[2J\n3,\n")
            .1
            .starts_with("Wrote 3 rows in 1 file")
    );
    lake
}

#[test]
fn every_command_reports_one_json_value() {
    let lake = loaded();
    std::fs::write(lake.path("../more.csv"), "id,note\n3,c\n4,d\n").unwrap();
    let commands = "count t;files t;scan t;delete t --where id=1;update t --set id=id+0;merge t more.csv --on id;write t more.csv;\
                    optimize t --zorder-by id;vacuum t;history t;detail t;restore t --version 0;checkpoint t;changes t --from 1;\
                    alter t --comment x;index create t --columns id;index list t;index drop t;clone t c;verify t;repair t;layout t";
    for line in commands.split(';') {
        let printed = run(&lake, &[words(line), vec!["--json"]].concat());
        assert!(
            serde_json::from_str::<Value>(&printed).is_ok(),
            "{line}: {printed}"
        );
        assert!(
            run(&lake, &[words(line)[0], "--help"]).contains("Example:"),
            "{line}"
        );
    }
    let both: Value = serde_json::from_str(&run(
        &lake,
        &[
            "--json",
            "sql",
            "--table",
            "x=t",
            "DELETE FROM x WHERE id = 1; DESCRIBE DETAIL x",
        ],
    ))
    .unwrap();
    assert_eq!(
        (&both[0]["rows"], &both[1]["numFiles"]),
        (&1.into(), &1.into())
    );
    assert!(run(&lake, &words("completions bash")).contains("zorder-by"));
}

#[test]
fn each_kind_of_error_has_its_code_and_one_line() {
    let lake = loaded();
    let cases = [
        ("count missing", 3, "no Delta table"),
        ("write t t --mode error", 4, "already"),
        ("delete t --where nite=1", 6, "did you mean `note`"),
        ("count t --where mystery(id)", 7, "mystery"),
    ];
    for (line, expected, cause) in cases {
        let (code, out, errors) = attempt(&lake, &words(line), "");
        assert!(
            (code, out.as_str(), errors.lines().count()) == (expected, "", 1)
                && errors.contains(cause),
            "{line}: {code} {errors}"
        );
    }
    assert_eq!(attempt(&lake, &words("delete t"), "").0, 2);
    assert_eq!(run(&lake, &words("count t")), "3\n");
}

#[test]
fn data_cannot_drive_a_terminal_or_a_spreadsheet() {
    let lake = loaded();
    assert!(run(&lake, &words("scan t")).contains("\\u{1b}[2J"));
    assert_eq!(
        run(
            &lake,
            &words("scan t --limit 1 --format csv --escape-formulas")
        ),
        "id,note\n1,'=cmd()\n"
    );
}

#[test]
fn every_format_reads_back() {
    let lake = loaded();
    for format in ["csv", "json", "parquet", "arrow"] {
        run(&lake, &words(&format!("scan t --output rows.{format}")));
        run(&lake, &["write", format, &format!("rows.{format}")]);
        assert_eq!(
            run(&lake, &["scan", format]),
            run(&lake, &["scan", "t"]),
            "{format}"
        );
    }
    assert!(run(&lake, &words("scan t --where false --format arrow")).contains("note"));
}

#[test]
fn changes_are_followed_until_the_pipe_closes() {
    let lake = loaded();
    let mut child = command(&lake, &words("changes t --from 0 --follow --format json"))
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert_eq!(lines.by_ref().take(3).count(), 3);
    run(&lake, &words("delete t --where id=1"));
    assert!(
        lines
            .next()
            .unwrap()
            .unwrap()
            .contains(r#""_change_type":"delete""#)
    );
    drop(lines);
    run(&lake, &words("delete t --where id=2"));
    let ended = child.wait_with_output().unwrap();
    assert!(ended.status.success() && ended.stderr.is_empty());
}

#[test]
fn errors_and_warnings_name_the_flags_that_help() {
    let lake = Lake::empty();
    let (code, _, errors) = attempt(&lake, &words("write t -"), "id,day\n1,03/04/2024\n");
    assert_eq!(code, 6);
    assert!(
        errors.contains("--date-order dmy or --date-order mdy"),
        "{errors}"
    );

    let (_, out, errors) = attempt(&lake, &words("write t - --json"), "id,note\n1,a \n");
    let report: Value = serde_json::from_str(&out).unwrap();
    let warning = report["warnings"][0].as_str().unwrap();
    assert!(warning.ends_with("; --trim removes them"), "{warning}");
    let said: Value = serde_json::from_str(&errors).unwrap();
    assert_eq!(said["message"], warning);

    std::fs::write(lake.path("../wider.csv"), "id,extra\n2,b\n").unwrap();
    let cases = [
        ("write t wider.csv", "--schema-mode merge"),
        ("vacuum t --retain 0s", "--force"),
        ("cache t", "--cache-dir"),
    ];
    for (line, flag) in cases {
        let (_, _, errors) = attempt(&lake, &words(line), "");
        assert!(errors.contains(flag), "{line}: {errors}");
    }
}

#[test]
fn sql_names_its_own_options_in_place_of_flags() {
    let lake = loaded();
    std::fs::write(lake.path("../ragged.csv"), "id,note\n4,d\n5,e,f\n6,g\n").unwrap();
    let copy = "COPY INTO x FROM 'ragged.csv'";
    for script in [copy, &format!("DESCRIBE DETAIL x; {copy}")] {
        let (code, _, errors) = attempt(&lake, &["sql", "--table", "x=t", script], "");
        assert_eq!(code, 6);
        assert!(
            errors.contains("'skipRows'") && !errors.contains("--"),
            "{errors}"
        );
    }
}

#[test]
fn wrong_usage_that_clap_cannot_see_exits_as_clap_does() {
    let lake = loaded();
    let lines = [
        "restore t",
        "write t t --replace-where true --mode append",
        "scan t --output rows.xlsx",
        "count t --storage-option secret",
    ];
    for line in lines {
        let (code, _, errors) = attempt(&lake, &words(line), "");
        assert_eq!(code, 2, "{line}: {errors}");
        assert!(
            errors.contains("Usage:") && !errors.contains("secret"),
            "{errors}"
        );
    }
}

#[test]
fn any_command_takes_a_number_of_threads() {
    let lake = loaded();
    run(&lake, &words("write t t --threads 1"));
    run(&lake, &words("--threads 1 optimize t --zorder-by id"));
    assert_eq!(run(&lake, &words("count t --threads 3")), "6\n");
    assert_eq!(attempt(&lake, &words("count t --threads 0"), "").0, 6);
}

#[test]
fn overwriting_partitions_keeps_those_without_new_rows() {
    let lake = Lake::empty();
    let write =
        |flags: &str, rows: &str| attempt(&lake, &words(&format!("write t - {flags}")), rows).0;
    assert_eq!(write("--partition-by day", "id,day\n1,mon\n2,tue\n"), 0);
    assert_eq!(write("--overwrite-partitions", "id,day\n3,tue\n"), 0);
    assert_eq!(run(&lake, &words("count t")), "2\n");
    assert_eq!(run(&lake, &words("count t --where id=2")), "0\n");
    assert_eq!(write("--overwrite-partitions --mode append", ""), 2);
    assert_eq!(write("--overwrite-partitions --replace-where true", ""), 2);
}

#[test]
fn a_setting_leaves_the_stream_of_rows_clean() {
    let lake = Lake::empty();
    let script = "SET TIME ZONE 'UTC'; USE default";
    assert_eq!(run(&lake, &["sql", "--format", "csv", script]), "");
    assert_eq!(run(&lake, &["sql", script]).lines().count(), 2);
}
