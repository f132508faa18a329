//! The flags that commands share, and the variables that stand in for them.

use std::process::Output;

use serde_json::Value;

use crate::cli::command;
use crate::lake::*;

struct Outcome {
    code: i32,
    out: String,
    errors: String,
}

/// `line` has spaces between its words, and `~` for a space in one.
fn attempt(lake: &Lake, line: &str, variables: &[(&str, &str)]) -> Outcome {
    let words: Vec<_> = line.split(' ').map(|word| word.replace('~', " ")).collect();
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    let mut command = command(lake, &words);
    command.env_clear().envs(variables.iter().copied());
    let Output {
        status,
        stdout,
        stderr,
    } = command.output().unwrap();
    Outcome {
        code: status.code().unwrap(),
        out: String::from_utf8_lossy(&stdout).into(),
        errors: String::from_utf8(stderr).unwrap(),
    }
}

fn run(lake: &Lake, line: &str, variables: &[(&str, &str)]) -> Outcome {
    let outcome = attempt(lake, line, variables);
    assert_eq!(outcome.code, 0, "{line}: {}", outcome.errors);
    outcome
}

async fn three_rows() -> Lake {
    Lake::with("(id long); INSERT INTO t VALUES (1), (2), (3)").await
}

const VARIABLES: [&str; 12] = [
    "ALLUVIUM_JSON",
    "ALLUVIUM_QUIET",
    "ALLUVIUM_VERBOSE",
    "ALLUVIUM_STORAGE_OPTION",
    "ALLUVIUM_MEMORY_LIMIT",
    "ALLUVIUM_TIME_ZONE",
    "ALLUVIUM_THREADS",
    "ALLUVIUM_SPILL_DIR",
    "ALLUVIUM_CACHE_DIR",
    "ALLUVIUM_CACHE_LIMIT",
    "ALLUVIUM_COMMIT_TIMEOUT",
    "ALLUVIUM_WAREHOUSE",
];

#[tokio::test]
async fn an_empty_variable_is_unset() {
    let lake = three_rows().await;
    let outcome = run(
        &lake,
        "sql --table x=t DELETE~FROM~x",
        &VARIABLES.map(|name| (name, "")),
    );
    assert!(outcome.out.starts_with("Deleted 3 rows"), "{}", outcome.out);
    assert_eq!(outcome.errors, "");
    let help = run(&lake, "sql --help", &[]).out;
    for name in VARIABLES {
        assert!(help.contains(name), "{name}");
    }
}

#[tokio::test]
async fn a_bad_variable_is_named_unless_its_flag_overrules_it() {
    let lake = three_rows().await;
    let cases = [
        ("ALLUVIUM_JSON", "--json"),
        ("ALLUVIUM_QUIET", "-q"),
        ("ALLUVIUM_VERBOSE", "-v"),
        ("ALLUVIUM_MEMORY_LIMIT", "--memory-limit 1GiB"),
        ("ALLUVIUM_TIME_ZONE", "--time-zone UTC"),
        ("ALLUVIUM_THREADS", "--threads 1"),
        ("ALLUVIUM_CACHE_LIMIT", "--cache-limit 1GiB"),
        ("ALLUVIUM_COMMIT_TIMEOUT", "--commit-timeout 1m"),
    ];
    for (name, flag) in cases {
        let variables = [(name, "maybe")];
        let refused = attempt(&lake, "count t", &variables);
        assert_eq!(refused.code, 2, "{name}");
        assert!(refused.errors.contains(name), "{}", refused.errors);
        for line in [format!("{flag} count t"), format!("count t {flag}")] {
            assert_eq!(run(&lake, &line, &variables).out, "3\n");
        }
    }
}

#[tokio::test]
async fn variables_take_effect() {
    let lake = Lake::with("(at timestamp); INSERT INTO t VALUES ('2024-01-01 00:00:00')").await;
    for (value, is_json) in [("1", true), ("TRUE", true), ("0", false), ("false", false)] {
        let printed = run(&lake, "detail t", &[("ALLUVIUM_JSON", value)]).out;
        assert_eq!(serde_json::from_str::<Value>(&printed).is_ok(), is_json);
    }
    let tokyo = [("ALLUVIUM_TIME_ZONE", "Asia/Tokyo")];
    assert!(run(&lake, "scan t", &tokyo).out.contains("09:00:00+09:00"));
    let starved = attempt(&lake, "count t", &[("ALLUVIUM_MEMORY_LIMIT", "1KiB")]);
    assert!(starved.errors.contains("at least 64 KiB"));
    run(&lake, "cache t", &[("ALLUVIUM_CACHE_DIR", "cache")]);

    let here = [("ALLUVIUM_WAREHOUSE", ".")];
    run(&lake, "sql DELETE~FROM~t", &here);
    assert_eq!(lake.rows().await, "");
    assert_eq!(
        attempt(&lake, "sql --warehouse other DELETE~FROM~t", &here).code,
        3
    );
}

#[tokio::test]
async fn traces_go_to_standard_error_when_asked_for() {
    let lake = three_rows().await;
    let update = "update t --set id=id+1";
    let traced = [
        (format!("-v {update}"), ("RUST_LOG", "off")),
        (format!("{update} --verbose -q"), ("RUST_LOG", "")),
        (
            "sql -v --table x=t UPDATE~x~SET~id=id+1".into(),
            ("RUST_LOG", ""),
        ),
        (update.into(), ("ALLUVIUM_VERBOSE", "true")),
        (update.into(), ("RUST_LOG", "debug")),
        (
            update.into(),
            ("RUST_LOG", "other[a=b]=info, alluvium=trace"),
        ),
    ];
    for (line, variable) in traced {
        let outcome = run(&lake, &format!("{line} --json"), &[variable]);
        let report: Value = serde_json::from_str(&outcome.out).unwrap();
        let committed = format!("committed version={}", report["version"]);
        for step in ["read the log", "pruned files", "wrote a file", &committed] {
            assert!(outcome.errors.contains(step), "{line}: {}", outcome.errors);
        }
    }
    for filter in ["", "warn", "other=trace", "a=b=c"] {
        assert_eq!(run(&lake, update, &[("RUST_LOG", filter)]).errors, "");
    }
}

#[test]
fn a_name_cannot_forge_a_trace() {
    let lake = Lake::empty();
    let errors = attempt(&lake, "-v vacuum a\nb\u{1b}[2J", &[]).errors;
    assert!(errors.contains("DEBUG"), "{errors}");
    let mut traces = errors.lines().filter(|line| line.contains("Vacuum"));
    assert!(traces.any(|line| line.contains(r"a\nb")), "{errors}");
    assert!(!errors.contains('\u{1b}'));
}

/// An S3 on 127.0.0.1 that refuses every request, and quotes it. Also gives the requests.
#[cfg(feature = "cloud")]
fn refusing_store() -> (String, std::sync::mpsc::Receiver<String>) {
    use std::io::{BufRead, BufReader, Write};

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    let (sender, requests) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        for mut connection in listener.incoming().flatten() {
            let lines = BufReader::new(&connection).lines().map_while(Result::ok);
            let request = Vec::from_iter(lines.take_while(|line| !line.is_empty())).join(" ");
            let length = request.len();
            let _ = sender.send(request.clone());
            let _ = write!(
                connection,
                "HTTP/1.1 403 Forbidden\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{request}"
            );
        }
    });
    (endpoint, requests)
}

#[cfg(feature = "cloud")]
#[test]
fn storage_options_come_from_their_variable_and_never_show() {
    let lake = Lake::empty();
    let (endpoint, requests) = refusing_store();
    let options = "aws_region=from-variable,aws_session_token=hush-token,x\n aws_allow_http=true";
    let variables = [
        ("AWS_ENDPOINT", endpoint.as_str()),
        ("AWS_ACCESS_KEY_ID", "hush-id"),
        ("AWS_SECRET_ACCESS_KEY", "hush-key"),
        ("ALLUVIUM_STORAGE_OPTION", options),
        ("RUST_LOG", "trace"),
    ];
    let cases = [
        ("", "/from-variable/"),
        (" --storage-option AWS_REGION=from-flag", "/from-flag/"),
    ];
    for (flag, region) in cases {
        let outcome = attempt(&lake, &format!("count s3://lake/t -vv{flag}"), &variables);
        assert_eq!(outcome.code, 9, "{}", outcome.errors);
        assert!(outcome.errors.contains("LIST s3://lake/t/_delta_log"));
        assert!(!outcome.errors.contains("hush"), "{}", outcome.errors);
        let request = requests.try_iter().last().unwrap();
        assert!(request.contains(region), "{request}");
        assert!(request.contains("hush-token,x"), "{request}");
    }
    assert!(!run(&lake, "count --help", &variables).out.contains("hush"));
    let malformed = attempt(&lake, "count t", &[("ALLUVIUM_STORAGE_OPTION", "hush")]);
    assert_eq!(malformed.code, 2);
    assert!(!malformed.errors.contains("hush"));
}

#[tokio::test]
async fn an_unusable_folder_is_found_before_any_work() {
    let lake = three_rows().await;
    std::fs::write(lake.path("../file"), "").unwrap();
    let mut cases = vec![
        ("--spill-dir", "missing"),
        ("--spill-dir", "file"),
        ("--cache-dir", "file"),
        ("--cache-dir", "file/below"),
    ];
    if cfg!(target_os = "linux") {
        // Not even root can make a file there.
        cases.extend([("--spill-dir", "/proc"), ("--cache-dir", "/proc/cache")]);
    }
    for (flag, folder) in cases {
        let refused = attempt(
            &lake,
            &format!("delete t --where true {flag} {folder}"),
            &[],
        );
        assert_eq!(refused.code, 6, "{flag} {folder}");
        assert!(refused.errors.contains(&format!("{flag} {folder}")));
    }
    let missing = [("ALLUVIUM_SPILL_DIR", "missing")];
    assert_eq!(attempt(&lake, "delete t --where true", &missing).code, 6);
    let line = "count t --spill-dir . --cache-dir not/yet";
    assert_eq!(run(&lake, line, &missing).out, "3\n");
    assert_eq!(std::fs::read_dir(lake.folder.path()).unwrap().count(), 2);
}

#[tokio::test]
async fn every_command_that_commits_stores_a_note() {
    let lake = Lake::empty();
    std::fs::write(lake.folder.path().join("a.csv"), "id\n1\n2\n").unwrap();
    let commits_with_notes = async |table: &str, line: &str| {
        let table = lake.options.table(lake.folder.path().join(table)).unwrap();
        let known = table.history().await.map_or(0, |entries| entries.len());
        run(&lake, &format!("{line} --user-metadata -run~7"), &[]);
        let entries = table.history().await.unwrap();
        assert!(entries.len() > known, "{line}");
        for entry in &entries[..entries.len() - known] {
            assert_eq!(entry.user_metadata.as_deref(), Some("-run 7"), "{line}");
        }
    };
    let lines = [
        "create t --schema id~long",
        "write t a.csv",
        "merge t a.csv --on id",
        "write t a.csv",
        "optimize t",
        "delete t --where id=1",
        "update t --set id=3",
        "alter t --set-property delta.enableDeletionVectors=true",
        "drop-feature t deletionVectors",
        "index create t --columns id",
        "index drop t",
        "restore t --version 1",
        "sql --table x=t INSERT~INTO~x~VALUES~(4);DELETE~FROM~x~WHERE~id=1",
        "vacuum t --retain 0s --force",
    ];
    for line in lines {
        commits_with_notes("t", line).await;
    }
    commits_with_notes("shallow", "clone t shallow").await;
    commits_with_notes("deep", "clone t deep --deep").await;
    std::fs::remove_dir_all(lake.path("../deep/_delta_log")).unwrap();
    commits_with_notes("deep", "convert deep").await;
    std::fs::remove_file(&lake.files("part-")[0]).unwrap();
    commits_with_notes("t", "repair t").await;
}

#[tokio::test]
async fn an_operations_own_note_beats_that_of_its_options() {
    let mut lake = Lake::empty();
    lake.options = lake.options.clone().user_metadata("general");
    let append = lake.reopened().append(ids([1]));
    append.user_metadata("own").await.unwrap();
    assert_eq!(lake.action(0, "commitInfo")["userMetadata"], "own");
}

#[tokio::test]
async fn a_dry_run_says_what_it_would_do() {
    let lake = three_rows().await;
    let deleted = run(&lake, "delete t --where id>1 --dry-run", &[]).out;
    assert!(
        deleted.starts_with("Would delete 2 rows in 1 file."),
        "{deleted}"
    );
    let updated = run(&lake, "update t --set id=0 --dry-run --json", &[]).out;
    let report: Value = serde_json::from_str(&updated).unwrap();
    assert_eq!(report["rows"], 3);
    assert_eq!(report["dryRun"], true);
    assert_eq!(lake.version().await, 1);
}

#[tokio::test]
async fn string_views_change_only_the_arrow_types() {
    let lake = Lake::with(
        "(s string, b binary, tags map<string, array<string>>, v variant);
         INSERT INTO t VALUES ('=a', X'01', map('k', array('x', NULL)), parse_json('[1]'))",
    )
    .await;
    for format in ["table", "json", "csv --escape-formulas"] {
        let line = format!("scan t --format {format}");
        let with_views = run(&lake, &format!("{line} --string-views"), &[]);
        assert_eq!(with_views.out, run(&lake, &line, &[]).out);
    }
    run(&lake, "scan t --string-views -o out.arrow", &[]);
    let file = std::fs::File::open(lake.path("../out.arrow")).unwrap();
    let reader = alluvium::arrow::ipc::reader::StreamReader::try_new(file, None).unwrap();
    assert_eq!(reader.schema().field(0).data_type().to_string(), "Utf8View");
}

/// The number of files in each line of an explanation.
fn explained(lake: &Lake, line: &str) -> Vec<(String, u64)> {
    let errors = run(lake, &format!("{line} --explain"), &[]).errors;
    let count = |line: &str| {
        let (label, rest) = line.split_once(": ")?;
        let (files, _) = rest.split_once(" file")?;
        Some((label.to_owned(), files.parse().unwrap()))
    };
    errors.lines().filter_map(count).collect()
}

#[tokio::test]
async fn an_explanation_accounts_for_every_file() {
    // Each of 2 partitions has 20 files of 10 rows. A file's keys span nearly all the others'.
    let lake = Lake::with("(id long, key long, p long) PARTITIONED BY (p)").await;
    let rows = batch([
        ("id", longs(0..400)),
        ("key", longs((0..400).map(|id| id % 10 * 1000 + id / 10))),
        ("p", longs((0..400).map(|id| id / 200))),
    ]);
    lake.table.append(rows).max_rows_per_file(10).await.unwrap();
    lake.table.create_index(["key"]).fpp(1e-7).await.unwrap();
    lake.table.checkpoint().await.unwrap();
    lake.run("INSERT INTO t VALUES (400, -1, 2)").await;

    let filters = [
        "true",
        "false",
        "p=1",
        "id<25",
        "p=0~AND~id>=55",
        "key=5007",
        "id%2=0",
    ];
    let commands = [
        "count",
        "files",
        "scan",
        "scan --limit 0",
        "scan --limit 1",
        "cache --cache-dir c",
    ];
    for filter in filters {
        for command in commands {
            let line = format!("{command} t --where {filter}");
            let counts = explained(&lake, &line);
            let total: u64 = counts.iter().map(|(_, files)| files).sum();
            assert_eq!(total, 41, "{line}: {counts:?}");
            let is_cut_short = counts.iter().any(|(label, _)| label.contains("limit"));
            assert!(!is_cut_short || command.contains("limit"), "{line}");
        }
    }
    let files = |line| Vec::from_iter(explained(&lake, line).into_iter().map(|(_, files)| files));
    assert_eq!(files("count t --where p=0~AND~id>=55"), [21, 5, 0, 14, 1]);
    assert_eq!(files("count t --where key=5007"), [0, 1, 39, 1]);
    assert_eq!(files("count t --version 1"), [0, 0, 0, 40, 0]);
    assert_eq!(files("scan t --limit 0"), [0, 0, 0, 0, 41]);
}

#[tokio::test]
async fn an_explanation_names_only_what_happened() {
    let lake = Lake::with("(id long); INSERT INTO t VALUES (1)").await;
    let impossible = explained(&lake, "count t --where false");
    assert_eq!(
        impossible[0],
        ("skipped as the filter is never true".into(), 1)
    );
    let counted = explained(&lake, "count t");
    assert_eq!(counted.last(), Some(&("left to read".into(), 0)));
}

#[tokio::test]
async fn a_merge_with_an_extra_column_names_the_flag_that_adds_it() {
    let lake = Lake::with("(id long)").await;
    std::fs::write(lake.path("../more.csv"), "id,note\n1,a\n").unwrap();
    let line = "merge t more.csv --on id";
    let (_, _, errors) = crate::cli::attempt(&lake, &crate::cli::words(line), "");
    assert!(errors.contains("--schema-mode merge"), "{errors}");
    run(&lake, &format!("{line} --schema-mode merge"), &[]);
    assert_eq!(lake.rows().await, "1,a");
}
