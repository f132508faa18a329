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
fn attempt(lake: &Lake, words: &[&str], input: &str) -> (i32, String, String) {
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

fn words(line: &str) -> Vec<&str> {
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
