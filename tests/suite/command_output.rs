//! Output that could mislead: bad destinations, cut results, missing tables, zones and help.

use serde_json::Value;

use crate::cli::{attempt, command, run, words};
use crate::lake::*;

const TWO_ROWS: &str = "(id long); INSERT INTO t VALUES (1), (2)";

fn sql(lake: &Lake, flags: &str, script: &str) -> (i32, String, String) {
    let line = format!("sql --warehouse . {flags}");
    attempt(lake, &[words(line.trim()), vec![script]].concat(), "")
}

#[tokio::test]
async fn a_second_parquet_result_is_refused_before_any_statement_runs() {
    let lake = Lake::with(TWO_ROWS).await;
    for second in [
        "DESCRIBE HISTORY t",
        "SET spark.sql.session.timeZone",
        "VACUUM t DRY RUN",
        "(SELECT 1)",
        "WITH a AS (SELECT 1) SELECT * FROM a",
    ] {
        for flags in ["--format parquet", "--format parquet -o -"] {
            let script = format!("DELETE FROM t; SHOW TABLES; {second}");
            let (code, out, errors) = sql(&lake, flags, &script);
            assert_eq!((code, out.as_str()), (2, ""), "{second}: {errors}");
        }
    }
    assert_eq!(lake.version().await, 1);
    let script = "SET TIME ZONE LOCAL; SET a = b; VACUUM t; SHOW TABLES";
    let (code, out, errors) = sql(&lake, "--format parquet", script);
    assert_eq!((code, out.matches("PAR1").count()), (0, 2), "{errors}");
    let errors = sql(&lake, "--format arrow", "SHOW TABLES; DESCRIBE t").2;
    assert!(errors.contains("stop after one"), "{errors}");
}

#[tokio::test]
async fn a_bad_output_file_is_found_before_any_work() {
    let lake = Lake::with(TWO_ROWS).await;
    for (file, expected) in [("x.xlsx", 2), ("no/x.csv", 9), ("t", 9), ("new/", 9)] {
        let (code, _, errors) = sql(&lake, &format!("-o {file}"), "DELETE FROM t; SHOW TABLES");
        assert_eq!(code, expected, "{file}: {errors}");
    }
    assert_eq!(lake.version().await, 1);
    assert_eq!(std::fs::read_dir(lake.folder.path()).unwrap().count(), 1);
}

#[tokio::test]
async fn a_dash_is_standard_output() {
    let lake = Lake::with(TWO_ROWS).await;
    assert_eq!(run(&lake, &words("scan t --format csv -o -")), "id\n1\n2\n");
    assert!(!lake.path("../-").exists());
}

#[cfg(unix)]
#[tokio::test]
async fn a_stream_that_the_shell_opened_is_not_emptied() {
    let lake = Lake::with(TWO_ROWS).await;
    let path = lake.path("../log");
    for name in ["/dev/stdout", "/dev/fd/1", "/dev/stderr", "/dev/fd/2"] {
        std::fs::write(&path, "earlier\n").unwrap();
        let log = || std::fs::File::options().append(true).open(&path).unwrap();
        let mut scan = command(&lake, &["scan", "t", "--format", "csv", "-o", name]);
        assert!(scan.stdout(log()).stderr(log()).status().unwrap().success());
        let written = std::fs::read_to_string(&path).unwrap();
        assert_eq!(written, "earlier\nid\n1\n2\n", "{name}");
    }
}

#[tokio::test]
async fn json_that_is_cut_short_does_not_parse() {
    let lake = Lake::with(TWO_ROWS).await;
    lake.run("INSERT INTO t VALUES (3)").await;
    let files = run(&lake, &words("files t"));
    let last = files.lines().last().unwrap();
    std::fs::write(lake.path(last), "damaged").unwrap();
    let (code, out, errors) = attempt(&lake, &words("scan t --json --threads 1"), "");
    assert_eq!(code, 8, "{errors}");
    assert!(
        out.starts_with('[') && errors.contains("cut short"),
        "{out}{errors}"
    );
    assert!(serde_json::from_str::<Value>(&out).is_err());
}

#[tokio::test]
async fn a_script_that_fails_between_results_closes_its_array() {
    let lake = Lake::with(TWO_ROWS).await;
    let mut cases = vec![("", "DESCRIBE gone")];
    if cfg!(target_os = "linux") {
        cases.push(("-o /dev/full", "SHOW TABLES"));
    }
    if cfg!(feature = "datafusion") {
        cases.push(("", "SELECT 1 DIV (id - id) FROM t"));
    }
    for (flags, failing) in cases {
        let script = format!("OPTIMIZE t; {failing}");
        let (code, out, errors) = sql(&lake, &format!("--json {flags}"), &script);
        assert!(code != 0 && errors.contains("statement 2"), "{errors}");
        assert_eq!(serde_json::from_str::<Vec<Value>>(&out).unwrap().len(), 1);
    }
}

#[tokio::test]
async fn a_key_that_json_would_have_twice_gets_a_warning() {
    let lake = Lake::with(TWO_ROWS).await;
    for (flag, warns) in [
        ("--json", true),
        ("--format=json", true),
        ("--format=csv", false),
    ] {
        let (code, _, errors) = attempt(&lake, &["scan", "t", "--columns", "id,id", flag], "");
        assert_eq!(code, 0, "{errors}");
        assert_eq!(errors.contains("`id` is a key twice"), warns, "{errors}");
    }
}

#[tokio::test]
async fn a_name_without_its_table_is_listed_with_a_warning() {
    let lake = Lake::with(TWO_ROWS).await;
    assert_eq!(
        sql(&lake, "", "CREATE TABLE lost (a int) LOCATION 'far/away'").0,
        0
    );
    assert_eq!(sql(&lake, "", "SHOW TABLES").2, "");
    std::fs::remove_dir_all(lake.path("../far")).unwrap();
    let (code, out, errors) = sql(&lake, "--table gone=nowhere --format csv", "SHOW TABLES");
    assert_eq!((code, errors.lines().count()), (0, 2), "{errors}");
    for name in ["gone", "lost"] {
        assert!(out.contains(&format!("\n{name},")), "{out}");
        assert!(errors.contains(&format!("cannot open {name}")), "{errors}");
    }
    assert_eq!(sql(&lake, "", "SHOW TABLES LIKE 't'").2, "");
    for statement in ["SHOW TABLES", "SHOW VIEWS", "SHOW DATABASES"] {
        let (code, _, errors) = attempt(&lake, &["sql", "--warehouse", "typo", statement], "");
        assert!(code == 0 && errors.contains("does not exist"), "{errors}");
    }
}

#[tokio::test]
async fn history_and_detail_print_times_in_the_zone() {
    let lake = Lake::with("(id long)").await;
    let in_tokyo = |line: &str| run(&lake, &words(&format!("{line} --time-zone Asia/Tokyo")));
    assert_eq!(
        in_tokyo("history t --json"),
        run(&lake, &words("history t --json"))
    );
    let committed = lake.table.history().await.unwrap()[0].timestamp;
    let wall_clock = committed + alluvium::chrono::TimeDelta::hours(9);
    let expected = wall_clock.format("%FT%T").to_string();
    let script = "SET TIME ZONE 'Asia/Tokyo'; DESCRIBE HISTORY t";
    for text in [
        in_tokyo("history t"),
        in_tokyo("detail t"),
        sql(&lake, "", script).1,
        sql(&lake, "--format csv", script).1,
    ] {
        assert!(
            text.contains(&expected) && text.contains("+09:00"),
            "{text}"
        );
    }
}

#[test]
fn every_example_and_usage_line_fits_80_columns() {
    let lake = Lake::empty();
    let help = |name: &str| {
        // On so wide a screen clap wraps nothing, so each line is as it would be copied.
        let mut help = command(&lake, &words(format!("{name} --help").trim()));
        String::from_utf8(help.env("COLUMNS", "1000").output().unwrap().stdout).unwrap()
    };
    let overview = help("");
    let list = overview.split("Commands:\n").nth(1).unwrap();
    let lines = list.lines().take_while(|line| !line.is_empty());
    let names: Vec<_> = lines
        .filter_map(|it| it.strip_prefix("  ")?.split(' ').next())
        .collect();
    assert!(names.contains(&"completions"));
    for name in names.into_iter().filter(|name| *name != "help") {
        let text = help(name);
        let example = text.split_once("Example:\n").unwrap().1;
        let usage = text.lines().filter(|line| line.starts_with("Usage:"));
        assert!(
            example.lines().chain(usage).all(|line| line.len() <= 80),
            "{text}"
        );
        for command in example.replace("\\\n", "").lines() {
            assert!(command.starts_with("  alluvium "), "{example}");
        }
    }
}

#[tokio::test]
async fn a_message_names_its_cause() {
    let lake = Lake::with(TWO_ROWS).await;
    let (code, _, errors) = attempt(&lake, &words("alter t"), "");
    assert!(
        code == 2 && errors.contains("<CHANGE>") && errors.len() < 200,
        "{errors}"
    );

    let (_, out, errors) = attempt(&lake, &words("cache t --cache-dir c"), "");
    assert_eq!(out, "Read 1 file.\n");
    assert!(errors.contains("not cached"), "{errors}");

    for (statement, format) in [
        ("CREATE TABLE a (text string) USING orc", "orc"),
        ("CONVERT TO DELTA avro.`x`", "avro"),
    ] {
        let errors = sql(&lake, "", statement).2;
        assert!(
            errors.contains(&format!("format {format} is not")),
            "{errors}"
        );
    }

    let mut count = command(&lake, &words("count t"));
    let errors = count.env("ALLUVIUM_THREADS", "0").output().unwrap().stderr;
    assert!(String::from_utf8_lossy(&errors).contains("ALLUVIUM_THREADS"));
}
