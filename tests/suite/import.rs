//! Files as people save them.

use std::io::Write;

use alluvium::ErrorKind::InvalidInput;
use alluvium::import::{DateOrder, Source};
use alluvium::{Hint, WarningKind};

use crate::lake::*;

const CLEAN: &str =
    "id,first_name,zip,amount,day\n1,Zoë,01067,12.5,2024-03-25\n2,NA,10115,3.25,2024-04-01\n";
const ROWS: &str = "1,Zoë,01067,12.5,2024-03-25 2,NA,10115,3.25,2024-04-01";
const JSON: [&str; 2] = [
    r#"{"id":1,"first_name":"Zoë","zip":"01067","amount":12.5,"day":"2024-03-25"}"#,
    r#"{"id":2,"first_name":"NA","zip":"10115","amount":3.25,"day":"2024-04-01"}"#,
];

pub fn saved(lake: &Lake, name: &str, bytes: impl AsRef<[u8]>) -> Source {
    let path = lake.folder.path().join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(&path, bytes).unwrap();
    Source::new([path])
}

fn variants() -> Vec<(&'static str, Vec<u8>)> {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(CLEAN.as_bytes()).unwrap();
    let dates = |first: &str, second: &str| {
        CLEAN
            .replace("2024-03-25", first)
            .replace("2024-04-01", second)
            .into()
    };
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{CLEAN}")
            .encode_utf16()
            .flat_map(order)
            .collect()
    };
    vec![
        ("clean.csv", CLEAN.into()),
        ("bom.csv", format!("\u{feff}{CLEAN}").into()),
        ("utf-16le.csv", utf16(u16::to_le_bytes)),
        ("utf-16be.csv", utf16(u16::to_be_bytes)),
        (
            "windows-1252.csv",
            encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(),
        ),
        ("tabs.tsv", CLEAN.replace(',', "\t").into()),
        (
            "decimal-commas.csv",
            CLEAN.replace(',', ";").replace('.', ",").into(),
        ),
        ("crlf.csv", CLEAN.replace('\n', "\r\n").into()),
        ("blank-rows.csv", CLEAN.replace("\n2", "\n\n,,,,\n2").into()),
        ("title.csv", format!("Sales report\n\n{CLEAN}").into()),
        ("dotted-dates.csv", dates("25.03.2024", "01.04.2024")),
        ("dashed-dates.csv", dates("25-03-2024", "01-04-2024")),
        ("american-dates.csv", dates("3/25/2024", "4/1/2024")),
        ("packed.csv.gz", gzip.finish().unwrap()),
        (
            "packed.csv.zst",
            zstd::encode_all(CLEAN.as_bytes(), 1).unwrap(),
        ),
        ("no-extension", CLEAN.into()),
        (
            "fenced.jsonl",
            format!("```json\n{}\n```\n", JSON.join("\n")).into(),
        ),
        ("lines.jsonl", JSON.join("\r\n\r\n").into()),
        (
            "array.json",
            format!("\u{feff}[\n  {}\n]", JSON.join(",\n  ")).into(),
        ),
    ]
}

#[tokio::test]
async fn every_variant_gives_the_clean_table() {
    for (name, bytes) in variants() {
        let lake = Lake::empty_remote();
        lake.table
            .load(saved(&lake, name, bytes))
            .await
            .unwrap_or_else(|error| panic!("{name}: {error}"));
        assert_eq!(lake.rows().await, ROWS, "{name}");
        let columns = lake.table.detail().await.unwrap().columns.join(", ");
        assert_eq!(
            columns, "id long, first_name string, zip string, amount double, day date",
            "{name}"
        );
    }
}

#[tokio::test]
async fn headers_match_in_any_case_order_and_spacing() {
    let lake = Lake::remote("(id long, first_name string)").await;
    lake.table
        .load(saved(&lake, "a.csv", " First Name ,ID\nZoë,1\n"))
        .await
        .unwrap();
    assert_eq!(lake.rows().await, "1,Zoë");
}

pub async fn assert_refused_with(lake: &Lake, source: Source, hint: Hint) {
    let error = lake.table.load(source).await.unwrap_err();
    assert_eq!(error.kind(), InvalidInput, "{error}");
    assert_eq!(error.hint(), Some(hint), "{error}");
    assert!(!error.to_string().contains("--"), "{error}");
}

#[tokio::test]
async fn what_is_ambiguous_hints_at_its_setting() {
    let lake = Lake::empty_remote();
    let source = saved(&lake, "a.csv", "id,day\n1,03/04/2024\n");
    assert_refused_with(&lake, source.clone(), Hint::SetDateOrder).await;
    let settled = source.date_order(DateOrder::DayFirst).schema("id string");
    lake.table.load(settled).await.unwrap();
    assert_eq!(lake.rows().await, "1,2024-04-03");
    assert_eq!(lake.table.detail().await.unwrap().columns[0], "id string");

    let lake = Lake::empty_remote();
    saved(&lake, "in/us.csv", "k,v\na,1.234\n");
    saved(&lake, "in/de.csv", "k;v\nb;2,5\n");
    let both = Source::new([lake.folder.path().join("in")]);
    assert_refused_with(&lake, both, Hint::SetDecimalMark).await;
}

#[tokio::test]
async fn what_is_malformed_hints_at_its_setting() {
    let cases: [(&[u8], Hint); 5] = [
        (b"a,b\n1,2\n3,4,5\n6,7\n", Hint::SetDelimiter),
        (b"a,A\n1,2\n", Hint::NoHeader),
        (b"\"a,b\n1,2\n", Hint::SkipRows),
        (b"\x01\x02\x03\x04\x05\x06", Hint::SetFormat),
        (b"a,b\n1,\xff\n", Hint::SetEncoding),
    ];
    for (bytes, hint) in cases {
        let lake = Lake::empty_remote();
        let source = saved(&lake, "a.csv", bytes).encoding("utf-8");
        assert_refused_with(&lake, source, hint).await;
    }
}

#[tokio::test]
async fn a_guess_is_a_warning_with_a_hint() {
    let lake = Lake::empty_remote();
    let source = saved(&lake, "a.csv", "Sales report\n\nid,name,gap\n1,a ,\n");
    let warnings = lake.table.load(source).await.unwrap().write.warning_details;
    let hints: Vec<_> = warnings.iter().filter_map(|warning| warning.hint).collect();
    assert_eq!(hints, [Hint::SkipRows, Hint::Trim, Hint::SetColumnType]);
    assert!(
        warnings
            .iter()
            .all(|warning| warning.kind == WarningKind::InputGuess)
    );
}

#[tokio::test]
async fn long_integers_keep_their_digits_and_a_late_fraction_widens() {
    let lake = Lake::empty_remote();
    let text = format!(
        "n,big,gap\n{}0.5,12345678901234567890123,NA\n",
        "1,2,3\n".repeat(300_000)
    );
    lake.table.load(saved(&lake, "a.csv", text)).await.unwrap();
    assert_eq!(
        rows(lake.table.scan().filter("gap IS NULL")).await,
        "0.5,12345678901234567890123,NULL"
    );
}

#[tokio::test]
async fn a_value_that_does_not_fit_is_placed() {
    let lake = Lake::remote("(id int, note string)").await;
    let error = lake
        .table
        .load(saved(
            &lake,
            "bad.csv",
            "id,note\n1,\"two\nlines\"\nseven,x\n",
        ))
        .await
        .unwrap_err()
        .to_string();
    assert!(
        ["bad.csv", "line 4", "`id`", "seven"]
            .iter()
            .all(|part| error.contains(part)),
        "{error}"
    );
    assert_eq!(lake.version().await, 0);
}

#[tokio::test]
async fn json_nests() {
    let lake = Lake::empty_remote();
    lake.table
        .load(saved(
            &lake,
            "a.json",
            r#"{"a":{"b":[1,2]}} {"a":{"c":"x"},"d":true}"#,
        ))
        .await
        .unwrap();
    assert_eq!(
        lake.rows().await,
        "{b: NULL, c: x},true {b: [1, 2], c: NULL},NULL"
    );
}

#[tokio::test]
async fn loaded_files_are_skipped_after_a_checkpoint_too() {
    let lake = Lake::empty_remote();
    let load = async || {
        lake.reopened()
            .load(Source::new([lake.folder.path().join("in/*/*.csv")]))
            .skip_loaded()
            .await
            .unwrap()
    };
    saved(&lake, "in/year=2023/a.csv", "id\n1\n");
    assert_eq!(load().await.files_loaded, 1);
    lake.table.checkpoint().await.unwrap();
    saved(&lake, "in/year=2024/a.csv", "id\n1\n");
    let second = load().await;
    assert_eq!(
        (
            second.files_loaded,
            second.files_skipped,
            load().await.write.committed
        ),
        (1, 1, false)
    );
    assert_eq!(lake.rows().await, "1,2023 1,2024");
}

#[tokio::test]
async fn a_json_number_does_not_change_how_the_strings_beside_it_are_read() {
    let lake = Lake::with("(a double)").await;
    let source = saved(
        &lake,
        "a.jsonl",
        "{\"a\":\"1.234\"}\n{\"a\":5.5}\n{\"a\":\"2,5\"}\n{}\n",
    );
    let source = source.decimal_mark(alluvium::import::DecimalMark::Comma);
    lake.table.load(source).await.unwrap();
    assert_eq!(lake.rows().await, "1234.0 2.5 5.5 NULL");
}
