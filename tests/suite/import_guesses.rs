//! Text that can be read in two ways: the evidence decides, or the load stops, or it warns.

use alluvium::ErrorKind::InvalidInput;
use alluvium::Hint;
use alluvium::arrow::array::AsArray;
use alluvium::arrow::datatypes::{Date32Type, TimestampMicrosecondType};
use alluvium::import::{DecimalMark, Source};

use crate::import::{assert_refused_with, saved};
use crate::lake::*;

/// A table with these columns, or none if there are no columns.
async fn lake_with(columns: &str) -> Lake {
    match columns {
        "" => Lake::empty_remote(),
        _ => Lake::remote(&format!("({columns})")).await,
    }
}

/// The table's rows after the load, and the hints of its warnings.
async fn load(lake: &Lake, source: Source) -> (String, Vec<Option<Hint>>) {
    let report = lake.table.load(source).await.unwrap();
    let hints = report.write.warning_details.iter().map(|it| it.hint);
    (lake.rows().await, hints.collect())
}

async fn load_text(columns: &str, name: &str, text: &str) -> (String, Vec<Option<Hint>>) {
    let lake = lake_with(columns).await;
    load(&lake, saved(&lake, name, text)).await
}

async fn assert_text_refused(columns: &str, name: &str, text: &str, hint: Hint) {
    let lake = lake_with(columns).await;
    assert_refused_with(&lake, saved(&lake, name, text), hint).await;
}

const SIZES_AND_WEIGHTS: [(&str, &str); 3] = [
    ("a.csv", "sizes,kg\n\"1,2\",1.250\n\"3,4\",2.500\n"),
    ("a.csv", "sizes;kg\n1,2;1.250\n3,4;2.500\n"),
    (
        "a.json",
        r#"{"sizes":"1,2","kg":"1.250"} {"sizes":"3,4","kg":"2.500"}"#,
    ),
];

#[tokio::test]
async fn a_text_column_says_nothing_of_the_decimal_mark() {
    for (name, text) in SIZES_AND_WEIGHTS {
        let loaded = load_text("sizes string, kg double", name, text).await;
        assert_eq!(loaded, ("1,2,1.25 3,4,2.5".into(), vec![]), "{text}");
    }
}

#[tokio::test]
async fn weak_evidence_scales_no_number() {
    for (columns, name, text) in [
        ("", "a.csv", SIZES_AND_WEIGHTS[0].1),
        ("", "a.tsv", "sizes\tkg\n1,2\t1.250\n3,4\t2.500\n"),
        ("", "a.csv", "kg;note\n1.250;1,5\n2.500;\n"),
        ("", "a.csv", "kg;id\n1.250;1\n2.500;2\n3,5;3\n"),
        ("", "a.csv", "price,note\n\"1,250\",\"1,5\"\n\"2,500\",\n"),
        ("", "a.csv", "a;b\n1.250;x\n1,250;y\n"),
        ("", "a.csv", "lat,price\n48.137,\"1.234,50\"\n"),
        ("n int", "a.csv", "n\n1.250\n"),
        ("kg double", "a.json", r#"{"kg":"1,250"}"#),
        ("kg double", "a.json", r#"{"kg":"1,250"} {"kg":2.5}"#),
        ("s struct<kg: double>", "a.json", r#"{"s":{"kg":"1,250"}}"#),
        ("v string, n long", "a.csv", "v,n\n1.2,\"1,250\"\n"),
    ] {
        assert_text_refused(columns, name, text, Hint::SetDecimalMark).await;
    }
    let lake = lake_with("a array<double>").await;
    let nested = saved(&lake, "a.tsv", "a\n\"[\"\"1,250\"\"]\"\n");
    assert_fails(lake.table.load(nested).await, InvalidInput, "'1,250'");

    let lake = Lake::empty_remote();
    let told = saved(&lake, "a.csv", SIZES_AND_WEIGHTS[0].1).decimal_mark(DecimalMark::Point);
    assert_eq!(load(&lake, told).await.0, "1,2,1.25 3,4,2.5");
}

#[tokio::test]
async fn strong_evidence_reads_thousands() {
    let reported = vec![Some(Hint::SetDecimalMark)];
    for (text, rows, hints) in [
        ("n;price\n1.250;1.234,5\n", "1250,1234.5", reported.clone()),
        ("n;x\n1.250;a\n1.234,5;b\n", "1234.5,b 1250.0,a", vec![]),
        ("n\tprice\n1,250\t1,234.5\n", "1250,1234.5", vec![]),
        ("n;x\n1,250;a\n2,5;b\n", "1.25,a 2.5,b", vec![]),
        (
            "n;price\n1.250;12,5\n2.500;3,75\n",
            "1250,12.5 2500,3.75",
            reported.clone(),
        ),
        ("n,price\n\"1,250\",12.5\n", "1250,12.5", reported.clone()),
    ] {
        assert_eq!(load_text("", "a.csv", text).await, (rows.into(), hints));
    }
    let json = r#"{"kg":"1.250"} {"kg":"1.234,5"}"#;
    let loaded = load_text("kg double", "a.json", json).await;
    assert_eq!(loaded.0, "1234.5 1250.0");
}

#[tokio::test]
async fn every_hint_counts_for_the_delimiter() {
    for columns in ["name string, amount double", ""] {
        let lake = lake_with(columns).await;
        let source = saved(&lake, "a.csv", "Ada;12,5\nBo;3,25\n").no_header();
        assert_eq!(load(&lake, source).await.0, "Ada,12.5 Bo,3.25");
    }
    let lake = lake_with("amount double").await;
    let source = saved(&lake, "a.csv", "12,5\n3,25\n").no_header();
    assert_eq!(load(&lake, source).await.0, "12.5 3.25");

    for (columns, name, text, rows) in [
        (
            "",
            "a.csv",
            "item;mass, kg;price, EUR\na;1,5;2,25\nb;3,5;4,75\n",
            "a,1.5,2.25 b,3.5,4.75",
        ),
        ("", "a.tsv", "a,b,c\td\nx,y,z\tw\n", "x,y,z,w"),
        ("", "a.psv", "a,b|c\nx,y|z\n", "x,y,z"),
        ("`a,b` string, c string", "a.csv", "a,b;c\nx,y;z\n", "x,y,z"),
        ("a string, `b;c` string", "a.csv", "a,b;c\nx,y;z\n", "x,y;z"),
        ("", "a.txt", "a\u{1}b\u{1}c\n1\u{1}2\u{1}3\n", "1,2,3"),
    ] {
        assert_eq!(load_text(columns, name, text).await.0, rows, "{text}");
    }
    for tie in ["a,b;c\nx,y;z\n", "a|b;c\n1|2;3\n", "a,b;c\n1,2;3\n"] {
        assert_text_refused("", "a.csv", tie, Hint::ChooseDelimiter).await;
    }
}

#[tokio::test]
async fn a_single_column_keeps_its_header() {
    let tags = "tags\nred;blue\ngreen;red\nblue;pink\n";
    let rows = "blue;pink green;red red;blue";
    assert_text_refused("", "a.csv", tags, Hint::SingleColumnOrTitle).await;
    assert_eq!(load_text("tags string", "a.csv", tags).await.0, rows);

    let names = "name\nSmith, Jo\nDoe, Al\n";
    assert_text_refused("", "a.csv", names, Hint::SingleColumnOrTitle).await;
    assert_text_refused("name string", "a.csv", names, Hint::SingleColumnOrTitle).await;
    assert_text_refused("", "a.csv", "name\nJo\nAl,\n", Hint::ChooseDelimiter).await;
    let lake = Lake::empty_remote();
    let source = saved(&lake, "a.csv", names).no_delimiter();
    assert_eq!(load(&lake, source).await.0, "Doe, Al Smith, Jo");

    let titled = load_text("", "a.csv", "Stock\nid;name\n1;a\n2;b\n").await;
    assert_eq!(titled, ("1,a 2,b".into(), vec![Some(Hint::SetDelimiter)]));
}

#[tokio::test]
async fn a_stray_quote_swallows_no_row_unsaid() {
    let songs = "id\ttitle\n1\t\"Heroes\n2\tLow\n3\tSingle 12\"\n";
    let rows = "1,\"Heroes 2,Low 3,Single 12\"";
    let warned = vec![Some(Hint::SetQuote)];
    let loaded = load_text("", "a.tsv", songs).await;
    assert_eq!(loaded, (rows.into(), warned.clone()));
    let unclosed = load_text("", "a.tsv", "id\ttitle\n1\t\"Heroes\n2\tLow\n").await;
    assert_eq!(unclosed, ("1,\"Heroes 2,Low".into(), warned.clone()));

    let with_commas = songs.replace('\t', ",");
    assert_eq!(load_text("", "a.csv", &with_commas).await.1, warned);
    let late = songs
        .replacen('\n', &"\n0\tx".repeat(300), 1)
        .replace("x1\t", "x\n1\t");
    assert_eq!(load_text("", "a.tsv", &late).await.1, warned);
    let lake = Lake::empty_remote();
    let source = saved(&lake, "a.csv", with_commas).no_quote();
    assert_eq!(load(&lake, source).await, (rows.into(), vec![]));

    let address = "id,address\n1,\"Elm Street\nOslo\"\n";
    let loaded = load_text("", "a.csv", address).await;
    assert_eq!(loaded, ("1,Elm Street\nOslo".into(), vec![]));
}

#[tokio::test]
async fn quotes_may_be_escaped_or_single() {
    for (text, rows) in [
        (r#"1,"say \"hi\"""#, r#"1,say "hi""#),
        (r#"1,"a\",b\\c""#, r#"1,a",b\c"#),
        (r#"1,"C:\data\""#, r"1,C:\data\"),
        (r#"1,"{""a"":""x\""y""}""#, r#"1,{"a":"x\"y"}"#),
    ] {
        for delimiter in [",", "\t"] {
            let text = format!("id{delimiter}s\n{}\n", text.replacen(',', delimiter, 1));
            assert_eq!(load_text("", "a.csv", &text).await.0, rows, "{text}");
        }
    }
    assert_text_refused("", "a.csv", "id,s\n1,\"a\\\\\"\n", Hint::SetEscape).await;
    let late = format!("id,s\n{}1,\"say \\\"hi\\\"\"\n", "0,x\n".repeat(600_000));
    assert_text_refused("", "a.csv", &late, Hint::SetEscape).await;

    let lake = Lake::empty_remote();
    let source = saved(&lake, "a.csv", "id,s\n1,a\\,b\\\nc\\d\n").escape('\\');
    assert_eq!(load(&lake, source).await.0, "1,a,b\nc\\d");
    let single = load_text("", "a.csv", "'id','s'\n1,'it''s, \"so\"'\n").await;
    let warned = vec![Some(Hint::SetQuote)];
    assert_eq!(single, ("1,it's, \"so\"".into(), warned));

    let lake = Lake::empty_remote();
    let clash = saved(&lake, "a.csv", "a\n").delimiter('|').quote('|');
    assert_fails(lake.table.load(clash).await, InvalidInput, "'|'");
}

#[tokio::test]
async fn empty_rows_are_counted_or_kept() {
    for (text, kept) in [
        ("q1,q2\n1,2\n,\n\n3,4\n,\n", "1,2 3,4 NULL,NULL NULL,NULL"),
        ("q\n1\n\n2\n\n", "1 2 NULL NULL"),
    ] {
        let lake = Lake::empty_remote();
        let report = lake.table.load(saved(&lake, "a.csv", text)).await.unwrap();
        let [warning] = &report.write.warning_details[..] else {
            panic!("{report:?}");
        };
        assert_eq!(warning.hint, Some(Hint::KeepEmptyRows));
        let counted = "line 3: left out an empty row (2 rows in all)";
        assert!(warning.message.contains(counted), "{warning}");

        let lake = Lake::empty_remote();
        let source = saved(&lake, "a.csv", text).keep_empty_rows();
        assert_eq!(load(&lake, source).await, (kept.into(), vec![]));
    }
}

#[tokio::test]
async fn codes_that_look_like_numbers_or_dates_stay_text() {
    for values in [
        ["12E10", "34E05"],
        ["0E12", "123456"],
        ["2024.3.1", "2024.4.12"],
        ["1234-5-6", "4711-1-2"],
        ["1.2.3456", "7.8.1011"],
        ["2024-03-01 09:00-11:00", "2024-03-02 22:00-06:00"],
        ["2024-03-01 09:00:00-17:00", "2024-03-02 09:00:00-10:00:00"],
        ["$12.50", "$3"],
    ] {
        let text = format!("a\n{}\n", values.join("\n"));
        let (rows, hints) = load_text("", "a.csv", &text).await;
        assert_eq!((rows, hints.len()), (values.join(" "), 1));
    }
    let hours = "2024-03-01 09:00-17:00";
    assert_eq!(
        load_text("", "a.csv", &format!("a\n{hours}")).await.0,
        hours
    );
    let lake = lake_with("a timestamp").await;
    let source = saved(&lake, "a.csv", format!("a\n{hours}"));
    assert_fails(lake.table.load(source).await, InvalidInput, hours);
}

#[tokio::test]
async fn what_may_be_a_code_is_read_with_a_warning() {
    for (value, read, warnings) in [
        ("1E5", "100000.0", 1),
        ("2024.03.01", "2024-03-01", 1),
        ("1234-05-06", "1234-05-06", 1),
        ("\"100,200,300\"", "100200300", 1),
        ("\"1,200,300\"", "1200300", 0),
        ("12 Main", "12 Main", 0),
        ("1e-05", "0.00001", 0),
        ("1.5E3", "1500.0", 0),
        ("9999-12-31", "9999-12-31", 0),
        ("2024-3-1", "2024-03-01", 0),
        ("2024-03-01T09:00-05:00", "2024-03-01T14:00:00Z", 0),
        ("2024-03-01 09:00:00-05:00", "2024-03-01T14:00:00Z", 0),
    ] {
        let (rows, hints) = load_text("", "a.csv", &format!("a\n{value}\n")).await;
        assert_eq!((rows.as_str(), hints.len()), (read, warnings), "{value}");
    }
    for (name, warnings) in [("due_date", 1), ("salary", 0)] {
        let (_, hints) = load_text("", "a.csv", &format!("{name}\n45376\n45377.5\n")).await;
        assert_eq!(hints.len(), warnings, "{name}");
    }
}

#[tokio::test]
async fn a_borrowed_date_order_and_lost_digits_are_reported() {
    let loaded = load_text("", "a.csv", "a,b\n03/04/2024,25/04/2024\n").await;
    let warned = vec![Some(Hint::SetDateOrder)];
    assert_eq!(loaded, ("2024-04-03,2024-04-25".into(), warned));
    for (column, value) in [
        ("a float", "0.123456789"),
        ("a double", "0.12345678901234567891"),
    ] {
        let (_, hints) = load_text(column, "a.csv", &format!("a\n{value}\n")).await;
        assert_eq!(hints, [None], "{column}");
    }
    let lake = lake_with("a double").await;
    let underflow = saved(&lake, "a.csv", "a\n1e-400\n");
    assert_fails(lake.table.load(underflow).await, InvalidInput, "1e-400");
    let joined = load_text("", "a.csv", "a,b\nx,y\n\u{feff}a,b\nz,w\n").await;
    assert_eq!(joined.1, [None]);
}

#[tokio::test]
async fn a_null_word_that_stays_text_is_reported() {
    let flights = "delay,tail\n4,N14228\nNA,NA\n";
    let warned = vec![Some(Hint::SetNullValue("NA"))];
    let loaded = load_text("", "a.csv", flights).await;
    assert_eq!(loaded, ("4,N14228 NULL,NA".into(), warned));
    let lake = Lake::empty_remote();
    let source = saved(&lake, "a.csv", flights).null_values(["NA"]);
    let loaded = load(&lake, source).await;
    assert_eq!(loaded, ("4,N14228 NULL,NULL".into(), vec![]));

    let namibia = load_text("", "a.csv", "n,country\n1,NA\n2,NO\n").await;
    assert_eq!(namibia.1, []);
    let dump = load_text("", "a.csv", "n,name\n1,\\N\n2,Bo\n").await;
    assert_eq!(dump.1, [Some(Hint::SetNullValue("\\N"))]);
}

#[tokio::test]
async fn a_control_character_may_separate_short_cells() {
    let lake = Lake::empty_remote();
    let text = format!("a\u{2}b\n{}", "1\u{2}2\n".repeat(50));
    let source = saved(&lake, "a.txt", text).delimiter('\u{2}');
    assert_eq!(load(&lake, source).await.0, ["1,2"; 50].join(" "));
}

#[tokio::test]
async fn an_empty_json_array_adds_no_rows() {
    let lake = Lake::remote("(id long not null, s string); INSERT INTO t VALUES (1, 'a')").await;
    let source = saved(&lake, "a.json", "[\n]\n");
    assert_eq!(load(&lake, source.clone()).await, ("1,a".into(), vec![]));
    let rows = source.read_for(&lake.table).await.unwrap().rows;
    lake.table.upsert(rows, ["id"]).await.unwrap();
    assert_eq!(lake.rows().await, "1,a");
    let failed_export = saved(&lake, "b.json", "");
    assert_fails(lake.table.load(failed_export).await, InvalidInput, "empty");

    assert_eq!(load_text("a long", "a.json", "{} {}").await.0, "NULL NULL");
    let new = Lake::empty_remote();
    assert_fails(new.table.load(source).await, InvalidInput, "no columns");
}

#[tokio::test]
async fn text_limits_refuse_in_their_own_names() {
    let nested = |levels: usize| format!("{{\"a\":{}1{}}}", "[".repeat(levels), "]".repeat(levels));
    let value = |levels: usize| format!("{}1{}", "[".repeat(levels), "]".repeat(levels));
    let lake = Lake::empty_remote();
    let too_deep = saved(&lake, "a.json", nested(33));
    let result = lake.table.load(too_deep.clone()).await;
    assert_fails(result, InvalidInput, "32 levels");
    assert_eq!(load(&lake, too_deep.schema("a string")).await.0, value(33));

    let names: Vec<_> = (0..10_001).map(|nth| format!("c{nth}")).collect();
    let keys: Vec<_> = names.iter().map(|name| format!("\"{name}\":1")).collect();
    for (name, text) in [
        ("a.csv", names.join(",")),
        ("a.json", format!("{{{}}}", keys.join(","))),
        ("a.json", format!("{{\"m\":{{{}}}}}", keys.join(","))),
    ] {
        let lake = Lake::empty_remote();
        let result = lake.table.load(saved(&lake, name, text)).await;
        assert_fails(result, InvalidInput, "limit of 10,000");
    }
}

#[tokio::test]
async fn a_header_may_lie_beyond_the_first_read() {
    let lake = Lake::empty_remote();
    let text = format!("{}a,b\n1,2\n", "a line of a preamble\n".repeat(60_000));
    let source = saved(&lake, "a.csv", text).skip_rows(60_000);
    assert_eq!(load(&lake, source).await.0, "1,2");
}

#[tokio::test]
async fn utf_32_is_read_in_either_order() {
    for order in [u32::to_le_bytes, u32::to_be_bytes] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}id,s\n1,Zoë 🦀\n");
            let bytes: Vec<_> = text.chars().map(u32::from).flat_map(order).collect();
            let lake = Lake::empty_remote();
            let cut = saved(&lake, "cut.csv", &bytes[..bytes.len() - 1]);
            assert_fails(lake.table.load(cut).await, InvalidInput, "UTF-32");
            let loaded = load(&lake, saved(&lake, "a.csv", bytes)).await;
            assert_eq!(loaded, ("1,Zoë 🦀".into(), vec![]));
        }
    }
}

#[tokio::test]
async fn a_cell_breaks_no_line_of_a_message() {
    let text = "\"a\nb\",c\n1,x\n2,x\n\"three\nerror: \u{1b}[2J\",x\n";
    let lake = Lake::empty_remote();
    let report = lake.table.load(saved(&lake, "a.csv", text)).await.unwrap();
    let lake = Lake::empty_remote();
    let typed = saved(&lake, "a.csv", text).schema("`a\nb` int");
    let error = lake.table.load(typed).await.unwrap_err().to_string();
    for message in [&report.write.warnings[0], &error] {
        assert!(message.contains(r"three\nerror"), "{message}");
        assert!(!message.contains(char::is_control), "{message}");
    }
}

#[tokio::test]
async fn the_file_that_leaves_the_mark_open_is_named() {
    let lake = Lake::empty_remote();
    saved(&lake, "in/a.csv", "n;m\n1.250;1.234,5\n");
    saved(&lake, "in/b.csv", "n;m\n2,500;7\n");
    let both = Source::new([lake.folder.path().join("in")]);
    assert_fails(lake.table.load(both).await, InvalidInput, "b.csv");
}

#[tokio::test]
async fn rows_that_end_before_the_columns_do_are_reported() {
    let lake = lake_with("id string, name string").await;
    let source = saved(&lake, "a.csv", "1 Ada\n2 Bo\n").no_header();
    assert_eq!(load(&lake, source).await.1, [Some(Hint::SetDelimiter)]);
}

#[tokio::test]
async fn the_escapes_of_a_database_dump_are_reported_or_read() {
    let dump = "id\ts\n1\ta\\tb\\nc\n2\tC:\\\\new\n";
    assert_eq!(load_text("", "a.tsv", dump).await.1, [Some(Hint::SetQuote)]);
    let lake = Lake::empty_remote();
    let source = saved(&lake, "a.tsv", dump).no_quote().escape('\\');
    let loaded = load(&lake, source).await;
    assert_eq!(loaded, ("1,a\tb\nc 2,C:\\new".into(), vec![]));
    let paths = load_text("", "a.tsv", "id\ts\n1\tC:\\temp\\data\n").await;
    assert_eq!(paths, ("1,C:\\temp\\data".into(), vec![]));
}

#[tokio::test]
async fn the_ends_of_the_calendar_load_as_they_are_printed() {
    let text = "d,t\n+5881580-07-11,+294247-01-10T04:00:54.775807Z\n\
                -5877641-06-23,-290308-12-21T19:59:05.224192Z\n";
    let lake = lake_with("d date, t timestamp").await;
    lake.table.load(saved(&lake, "a.csv", text)).await.unwrap();
    let batches = lake.table.scan().collect().await.unwrap();
    let dates = batches[0].column(0).as_primitive::<Date32Type>();
    let times = batches[0]
        .column(1)
        .as_primitive::<TimestampMicrosecondType>();
    assert_eq!(dates.values(), &[i32::MAX, i32::MIN]);
    assert_eq!(times.values(), &[i64::MAX, i64::MIN]);
    let beyond = saved(&lake, "b.csv", "t\n+5881580-07-11T00:00:00\n");
    assert_fails(lake.table.load(beyond).await, InvalidInput, "not a valid");
}
