//! The table of docs/types.md: each type is kept, refused by name, or loaded as a declared type.

use alluvium::ErrorKind::InvalidInput;
use alluvium::arrow::array::*;
use alluvium::arrow::compute::cast;
use alluvium::arrow::datatypes::{
    DataType, Int32Type, IntervalDayTime, IntervalMonthDayNano, TimeUnit, UnionFields, i256,
};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::arrow::encode_arrow_schema;
use parquet::column::writer::ColumnWriter;
use parquet::data_type::{ByteArray, Int96};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;
use serde_json::json;

use super::*;

fn sample(values: impl Array + 'static) -> Sample {
    Sample::new(Arc::new(values))
}

fn cast_from(values: impl Array, to: DataType) -> Sample {
    Sample::new(cast(&values, &to).unwrap())
}

fn wide_decimal(digits: &str, precision: u8, scale: i8) -> Sample {
    let values = Decimal256Array::from(vec![i256::from_string(digits).unwrap()]);
    sample(values.with_precision_and_scale(precision, scale).unwrap())
}

fn as_stream(sample: &Sample) -> Vec<u8> {
    arrow_stream(&[sample.rows()], IpcWriteOptions::default())
}

/// A Parquet file of one row, written without Arrow. `values` has the plain encoding of each leaf.
fn raw_parquet(columns: &str, values: &[&[u8]], footer: &[(&str, &str)]) -> Vec<u8> {
    let schema = parse_message_type(&format!("message m {{ {columns} }}")).unwrap();
    let entries = footer
        .iter()
        .map(|(key, value)| KeyValue::new((*key).to_owned(), (*value).to_owned()));
    let properties = WriterProperties::builder().set_key_value_metadata(Some(entries.collect()));
    let mut file =
        SerializedFileWriter::new(Vec::new(), schema.into(), properties.build().into()).unwrap();
    let mut group = file.next_row_group().unwrap();
    for &value in values {
        let mut column = group.next_column().unwrap().unwrap();
        let bytes = ByteArray::from(value.to_vec());
        match column.untyped() {
            ColumnWriter::Int32ColumnWriter(leaf) => {
                leaf.write_batch(&[i32::from_le_bytes(value.try_into().unwrap())], None, None)
            }
            ColumnWriter::Int64ColumnWriter(leaf) => {
                leaf.write_batch(&[i64::from_le_bytes(value.try_into().unwrap())], None, None)
            }
            ColumnWriter::Int96ColumnWriter(leaf) => {
                let words = value.as_chunks().0.iter().copied().map(u32::from_le_bytes);
                leaf.write_batch(&[Int96::from(words.collect::<Vec<_>>())], None, None)
            }
            ColumnWriter::ByteArrayColumnWriter(leaf) => leaf.write_batch(&[bytes], None, None),
            ColumnWriter::FixedLenByteArrayColumnWriter(leaf) => {
                leaf.write_batch(&[bytes.into()], None, None)
            }
            _ => panic!("no value for this leaf"),
        }
        .unwrap();
        column.close().unwrap();
    }
    group.close().unwrap();
    file.into_inner().unwrap()
}

fn words(words: [u32; 3]) -> Vec<u8> {
    words.map(u32::to_le_bytes).concat()
}

fn spark_file(columns: &str, values: &[&[u8]], spark_type: &str) -> Vec<u8> {
    let schema = json!({"type": "struct", "fields": [{"name": "a", "type": spark_type}]});
    let key = "org.apache.spark.sql.parquet.row.metadata";
    raw_parquet(columns, values, &[(key, &schema.to_string())])
}

async fn assert_loads(bytes: &[u8], column: &str, rows: &str) {
    let lake = Lake::empty();
    load(&lake, "input", bytes).await.unwrap();
    assert_eq!(columns(&lake).await, column);
    assert_eq!(lake.rows().await, rows);
}

async fn assert_loads_as(bytes: &[u8], column: &str, rows: &str) {
    let lake = Lake::empty();
    let source = Source::new([saved(&lake, "input", bytes)]).schema(column);
    lake.table.load(source).await.unwrap();
    assert_eq!(lake.rows().await, rows, "{column}");
}

async fn assert_load_refuses(bytes: &[u8], cause: &str) {
    let lake = Lake::empty();
    assert_fails(load(&lake, "input", bytes).await, InvalidInput, cause);
    assert!(lake.files(".").is_empty());
}

async fn assert_converts(bytes: &[u8], column: &str, rows: &str) {
    let lake = Lake::empty();
    saved(&lake, "t/a.parquet", bytes);
    lake.table.convert().await.unwrap();
    assert_eq!(columns(&lake).await, column);
    assert_eq!(lake.matching("a IS NOT NULL").await, rows);
}

async fn assert_convert_refuses(bytes: &[u8], cause: &str) {
    let lake = Lake::empty();
    saved(&lake, "t/a.parquet", bytes);
    assert_fails(lake.table.convert().await, InvalidInput, cause);
    assert!(lake.files("_delta_log").is_empty());
}

#[tokio::test]
async fn kept_types_are_the_same_from_files_and_from_batches() {
    let numbers = || ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1), Some(2)])]);
    let item = Arc::new(Field::new_list_field(DataType::Int32, true));
    let hundreds = Decimal128Array::from(vec![12]).with_precision_and_scale(2, -2);
    let half = || Float64Array::from(vec![1.5]);
    let cases = [
        (cast_from(half(), DataType::Float16), "float", "1.5"),
        (
            cast_from(half(), DataType::Decimal32(4, 2)),
            "decimal(4,2)",
            "1.50",
        ),
        (
            cast_from(half(), DataType::Decimal64(12, 2)),
            "decimal(12,2)",
            "1.50",
        ),
        (wide_decimal("150", 50, 2), "decimal(38,2)", "1.50"),
        (sample(hundreds.unwrap()), "decimal(4,0)", "1200"),
        (
            sample(UInt64Array::from(vec![u64::MAX])),
            "decimal(20,0)",
            "18446744073709551615",
        ),
        (
            sample(Date64Array::from(vec![-86_400_000])),
            "date",
            "1969-12-31",
        ),
        (
            sample(TimestampSecondArray::from(vec![1])),
            "timestamp_ntz",
            "1970-01-01T00:00:01",
        ),
        (
            sample(TimestampNanosecondArray::from(vec![1000])),
            "timestamp_ntz",
            "1970-01-01T00:00:00.000001",
        ),
        (
            sample(Int8Array::from(vec![2])).extension("arrow.bool8", ""),
            "boolean",
            "true",
        ),
        (
            sample(RunArray::<Int32Type>::from_iter(["x"])),
            "string",
            "x",
        ),
        (
            sample(ListViewArray::from(numbers())),
            "array<integer>",
            "[1, 2]",
        ),
        (
            cast_from(numbers(), DataType::FixedSizeList(item, 2)),
            "array<integer>",
            "[1, 2]",
        ),
        (sample(NullArray::new(1)), "string", "NULL"),
    ];
    for (flat, kept, value) in cases {
        for (sample, column, row) in [
            (flat.clone(), format!("a {kept}"), value.to_owned()),
            (
                flat.nested(),
                format!("a struct<a:array<{kept}>>"),
                format!("{{a: [{value}]}}"),
            ),
        ] {
            assert_loads(&as_stream(&sample), &column, &row).await;
            // Parquet has no negative scale.
            if value != "1200" {
                assert_loads(&parquet_file(&sample.rows()), &column, &row).await;
            }
            let lake = Lake::empty();
            lake.table.append(sample.rows()).await.unwrap();
            assert_eq!(columns(&lake).await, column);
            assert_eq!(lake.rows().await, row);
        }
    }
}

#[tokio::test]
async fn refused_types_are_named_and_load_as_declared() {
    let nines = "9".repeat(40);
    let one_and_a_half = format!("15{}", "0".repeat(37));
    let months = Sample::new(longs([601])).extension("pandas.period", r#"{"freq": "M"}"#);
    let cases = [
        (
            sample(DurationNanosecondArray::from(vec![90_000_000_000])),
            "a duration",
            "string",
            "PT90S",
        ),
        (
            sample(DurationMicrosecondArray::from(vec![90_000_000])),
            "a duration",
            "string",
            "PT90S",
        ),
        (
            sample(Time32SecondArray::from(vec![61])),
            "a time of day",
            "string",
            "00:01:01",
        ),
        (
            sample(Time64NanosecondArray::from(vec![1])),
            "a time of day",
            "string",
            "00:00:00.000000001",
        ),
        (
            sample(IntervalDayTimeArray::from(vec![IntervalDayTime::new(2, 0)])),
            "an interval",
            "string",
            "2 days",
        ),
        (
            sample(TimestampNanosecondArray::from(vec![1])),
            "nanosecond",
            "string",
            "1970-01-01T00:00:00.000000001",
        ),
        (
            sample(Date64Array::from(vec![1000])),
            "date",
            "timestamp_ntz",
            "1970-01-01T00:00:01",
        ),
        (months, "a pandas period", "string", "2020-02"),
        (
            wide_decimal(&one_and_a_half, 76, 38),
            "38 digits",
            "decimal(20,4)",
            "1.5000",
        ),
        (
            wide_decimal(&nines, 40, 0),
            "38 digits",
            "string",
            nines.as_str(),
        ),
    ];
    for (flat, cause, declared, value) in cases {
        for (sample, column, row) in [
            (flat.clone(), format!("a {declared}"), value.to_owned()),
            (
                flat.nested(),
                format!("a struct<a:array<{declared}>>"),
                format!("{{a: [{value}]}}"),
            ),
        ] {
            let parquet = parquet_file(&sample.rows());
            assert_convert_refuses(&parquet, cause).await;
            for bytes in [parquet, as_stream(&sample)] {
                assert_load_refuses(&bytes, cause).await;
                assert_loads_as(&bytes, &column, &row).await;
            }
            let appended = Lake::empty().table.append(sample.rows()).await;
            assert_fails(appended, InvalidInput, cause);

            let lake = Lake::with(&format!("({column})")).await;
            let merge = lake.table.merge(sample.rows(), "false");
            merge.when_not_matched_insert_all().await.unwrap();
            lake.table.append(sample.rows()).await.unwrap();
            load(&lake, "input", as_stream(&sample)).await.unwrap();
            assert_eq!(lake.rows().await, [&row[..]; 3].join(" "));
        }
    }
}

#[tokio::test]
async fn durations_are_numbers_only_when_declared_and_then_seconds() {
    let lake = Lake::with("(a long)").await;
    let mut paths = Vec::new();
    for (unit, ticks) in [
        (TimeUnit::Nanosecond, 90_000_000_000),
        (TimeUnit::Second, 90),
    ] {
        let rows = cast_from(Int64Array::from(vec![ticks]), DataType::Duration(unit)).rows();
        paths.push(saved(
            &lake,
            &format!("{ticks}.parquet"),
            parquet_file(&rows),
        ));
    }
    let source = Source::new(paths);
    assert_fails(
        lake.table.load(source.clone()).await,
        InvalidInput,
        "a duration",
    );
    let report = lake.table.load(source.schema("a long")).await.unwrap();
    assert!(report.write.warnings[0].contains("seconds"));
    assert_eq!(lake.rows().await, "90 90");
}

#[tokio::test]
async fn durations_as_text_are_iso_8601() {
    let millis = sample(DurationMillisecondArray::from(vec![-1500, 0, 100_000]));
    assert_loads_as(&as_stream(&millis), "a string", "-PT1.5S P0D PT100S").await;
    let longest = sample(DurationSecondArray::from(vec![i64::MAX]));
    assert_loads_as(&as_stream(&longest), "a string", "PT9223372036854775807S").await;
}

#[tokio::test]
async fn a_wide_decimal_is_never_rounded() {
    let lake = Lake::with("(a decimal(20,4))").await;
    let rows = wide_decimal("-100001", 76, 5).rows();
    assert_fails(lake.table.append(rows).await, InvalidInput, "-1.00001");
}

#[tokio::test]
async fn types_that_only_parquet_or_its_metadata_has_keep_every_part() {
    let int64 = "required int64 a;";
    let ticks = 90_000_000i64.to_le_bytes();
    let frame = json!({"columns": [{"name": "a", "numpy_type": "timedelta64[us]"}]}).to_string();
    let interval = "required fixed_len_byte_array(12) a (INTERVAL);";
    let int96 = "required group a { required int96 at; }";
    let cases = [
        (
            raw_parquet(interval, &[&words([14, 2, 0])], &[]),
            "an interval",
            "a string",
            "14 mons 2 days",
        ),
        (
            raw_parquet(interval, &[&words([0, 0, 2_520_000_000])], &[]),
            "an interval",
            "a string",
            "700 hours",
        ),
        (
            raw_parquet(int96, &[&words([1, 0, 2_440_588])], &[]),
            "nanoseconds",
            "a struct<at:string>",
            "{at: 1970-01-01T00:00:00.000000001Z}",
        ),
        (
            raw_parquet(int64, &[&ticks], &[("pandas", &frame)]),
            "a duration",
            "a decimal(5,1)",
            "90.0",
        ),
        (
            spark_file(int64, &[&ticks], "interval day to second"),
            "a duration",
            "a string",
            "PT90S",
        ),
        (
            spark_file(
                "required int32 a;",
                &[&14i32.to_le_bytes()],
                "interval year to month",
            ),
            "an interval",
            "a string",
            "1 years 2 mons",
        ),
    ];
    for (bytes, cause, declared, row) in cases {
        assert_load_refuses(&bytes, cause).await;
        assert_convert_refuses(&bytes, cause).await;
        assert_loads_as(&bytes, declared, row).await;
    }
    let mixed = IntervalMonthDayNanoArray::from(vec![IntervalMonthDayNano::new(14, 2, 0)]);
    assert_loads_as(&as_stream(&sample(mixed)), "a string", "14 mons 2 days").await;
}

#[tokio::test]
async fn annotated_bytes_load_and_convert_alike() {
    let uuid = raw_parquet(
        "required fixed_len_byte_array(16) a (UUID);",
        &[&[0xab; 16]],
        &[],
    );
    assert_loads_as(&uuid, "a string", "abababab-abab-abab-abab-abababababab").await;
    let bytes =
        |annotation| raw_parquet(&format!("required binary a ({annotation});"), &[b"12"], &[]);
    for (file, column, row) in [
        (uuid, "a binary", &"ab".repeat(16)[..]),
        (bytes("ENUM"), "a string", "12"),
        (bytes("JSON"), "a string", "12"),
        (bytes("BSON"), "a binary", "3132"),
    ] {
        assert_loads(&file, column, row).await;
        assert_converts(&file, column, row).await;
    }
}

#[tokio::test]
async fn int96_keeps_its_year_and_sparks_legacy_calendar() {
    let year_one = words([0, 0, 1_721_426]);
    let file = |footer| raw_parquet("required int96 a;", &[&year_one], footer);
    assert_loads(&file(&[]), "a timestamp", "0001-01-01T00:00:00Z").await;
    let spark_2 = ("org.apache.spark.version", "2.4.8");
    let footers = [spark_2, ("org.apache.spark.timeZone", "Asia/Tokyo")];
    assert_loads(&file(&footers[..1]), "a timestamp", "0001-01-03T00:00:00Z").await;
    assert_converts(&file(&footers[..1]), "a timestamp", "0001-01-03T00:00:00Z").await;

    let lake = Lake::empty();
    saved(&lake, "t/a.parquet", file(&footers));
    let converted = lake.table.convert().await;
    assert_fails(
        converted,
        alluvium::ErrorKind::Unsupported,
        "legacy calendar",
    );
}

#[tokio::test]
async fn variants_stay_variants() {
    // No keys; and the 8-bit integer 7.
    let metadata = [1, 0, 0];
    let value = [0x0c, 7];
    let plain = "{ required binary metadata; required binary value; }";
    let shredded = "{ required binary metadata; required int64 typed_value; }";
    let shredded = format!("required group a (VARIANT) {shredded}");
    let shredded = raw_parquet(&shredded, &[&metadata, &7i64.to_le_bytes()], &[]);
    assert_convert_refuses(&shredded, "a shredded variant").await;
    let annotated = format!("required group a (VARIANT) {plain}");
    let annotated = raw_parquet(&annotated, &[&metadata, &value], &[]);
    let sparks = spark_file(
        &format!("required group a {plain}"),
        &[&metadata, &value],
        "variant",
    );

    let mut lakes = Vec::new();
    for file in [&shredded, &annotated, &sparks] {
        let lake = Lake::empty();
        load(&lake, "a.parquet", file).await.unwrap();
        lakes.push(lake);
    }
    for file in [&annotated, &sparks] {
        let lake = Lake::empty();
        saved(&lake, "t/a.parquet", file);
        lake.table.convert().await.unwrap();
        lakes.push(lake);
    }
    for lake in lakes {
        assert_eq!(columns(&lake).await, "a variant");
        let sevens = lake.table.scan().filter("CAST(a AS int) = 7");
        assert_eq!(sevens.count().await.unwrap(), 1);
    }
}

#[tokio::test]
async fn integers_of_128_bits_are_decimals() {
    // Arrow for Rust cannot describe them, so this widens a 64-bit integer in the encoded schema.
    let narrow = Schema::new(vec![Field::new("a", DataType::Int64, false)]);
    let mut schema = STANDARD.decode(encode_arrow_schema(&narrow)).unwrap();
    let width = schema
        .windows(8)
        .position(|bytes| bytes == [64, 0, 0, 0, 0, 0, 0, 1]);
    schema[width.unwrap()] = 128;
    let schema = STANDARD.encode(schema);
    let file = |value: i128| {
        let column = "required fixed_len_byte_array(16) a;";
        raw_parquet(
            column,
            &[&value.to_le_bytes()],
            &[("ARROW:schema", &schema)],
        )
    };
    assert_loads(
        &file(-1 << 70),
        "a decimal(38,0)",
        "-1180591620717411303424",
    )
    .await;
    assert_convert_refuses(&file(1), "128-bit").await;
    assert_load_refuses(&file(i128::MAX), "38 digits").await;
    assert_loads_as(&file(i128::MAX), "a string", &i128::MAX.to_string()).await;
}

#[tokio::test]
async fn a_union_loads_as_a_declared_struct() {
    let members = [("n", DataType::Int64), ("s", DataType::Utf8)];
    let fields = UnionFields::from_fields(members.map(|(name, kind)| Field::new(name, kind, true)));
    let children = vec![longs([5]), Arc::new(StringArray::from(vec!["x"])) as _];
    let union = UnionArray::try_new(fields, vec![0, 1].into(), Some(vec![0, 0].into()), children);
    let bytes = as_stream(&sample(union.unwrap()));
    assert_load_refuses(&bytes, "a union").await;
    let rows = "{n: 5, s: NULL} {n: NULL, s: x}";
    assert_loads_as(&bytes, "a struct<n:long,s:string>", rows).await;
}

#[tokio::test]
async fn an_unknown_extension_type_is_kept_with_a_warning() {
    let rows = Sample::new(longs([5]))
        .extension("acme.cents", "")
        .nested()
        .rows();
    let lakes = [Lake::empty(), Lake::empty(), Lake::empty()];
    saved(&lakes[2], "t/a.parquet", parquet_file(&rows));
    let loaded = load(&lakes[0], "a.parquet", parquet_file(&rows)).await;
    let merge = lakes[0].table.merge(rows.clone(), "false");
    for warnings in [
        loaded.unwrap().write.warnings,
        merge.when_not_matched_insert_all().await.unwrap().warnings,
        lakes[1].table.append(rows).await.unwrap().warnings,
        lakes[2].table.convert().await.unwrap().warnings,
    ] {
        assert!(warnings[0].contains("acme.cents"), "{warnings:?}");
    }
}

#[tokio::test]
async fn a_named_range_index_becomes_a_column() {
    let frame = |name: Option<&str>, stop: i64| {
        let index = json!({"kind": "range", "name": name, "start": 10, "stop": stop, "step": -3});
        json!({"index_columns": [index]}).to_string()
    };
    let parquet = |frame: String| {
        let entry = KeyValue::new("pandas".to_owned(), frame);
        let properties = WriterProperties::builder()
            .set_max_row_group_row_count(Some(2))
            .set_key_value_metadata(Some(vec![entry]));
        let options = ArrowWriterOptions::new().with_properties(properties.build());
        let rows = ids([1, 2, 3]);
        let mut file =
            ArrowWriter::try_new_with_options(Vec::new(), rows.schema(), options).unwrap();
        file.write(&rows).unwrap();
        file.into_inner().unwrap()
    };
    let metadata = [("pandas".to_owned(), frame(Some("k"), 3))].into();
    let schema = Arc::new(Schema::clone(&ids([]).schema()).with_metadata(metadata));
    let batches = [ids([1]), ids([2, 3])].map(|rows| rows.with_schema(schema.clone()).unwrap());
    let feather = arrow_file(&batches, IpcWriteOptions::default());
    for bytes in [parquet(frame(Some("k"), 3)), feather] {
        assert_loads(&bytes, "id long, k long", "1,10 2,7 3,4").await;
    }
    assert_convert_refuses(&parquet(frame(Some("k"), 3)), "pandas index `k`").await;
    let numbering = json!({"kind": "range", "name": null, "start": 0, "stop": 3, "step": 1});
    let numbered = json!({"index_columns": [numbering]}).to_string();
    for (unnamed, count) in [(frame(None, 3), 1), (frame(None, -20), 0), (numbered, 0)] {
        let lake = Lake::empty();
        let files =
            ["t/a.parquet", "t/b.parquet"].map(|name| saved(&lake, name, parquet(unnamed.clone())));
        let converted = lake.table.convert().await.unwrap();
        let loaded = lake.table.load(Source::new(files)).await.unwrap();
        for warnings in [converted.warnings, loaded.write.warnings] {
            assert_eq!(warnings.len(), count, "{warnings:?}");
            assert!(
                warnings
                    .iter()
                    .all(|it| it.contains("from 10 in steps of -3"))
            );
        }
        assert_eq!(columns(&lake).await, "id long");
    }

    let lake = Lake::empty();
    let stale = load(&lake, "a.parquet", parquet(frame(Some("k"), -20))).await;
    assert!(stale.unwrap().write.warnings[0].contains("10 values for 3 rows"));
    assert_eq!(lake.rows().await, "1 2 3");
}

#[tokio::test]
async fn a_struct_of_unnamed_fields_is_refused_by_its_column() {
    let tuple = StructArray::from(batch([("", longs([1])), ("", longs([2]))]));
    let bytes = parquet_file(&sample(tuple).rows());
    assert_load_refuses(&bytes, "column `a`: several fields have no name").await;
}

#[tokio::test]
async fn a_decimal_beyond_its_own_type_is_refused_with_a_way_out() {
    let values = Decimal128Array::from(vec![10i128.pow(38)]).with_precision_and_scale(38, 0);
    let lake = Lake::empty();
    let path = saved(
        &lake,
        "a.parquet",
        parquet_file(&sample(values.unwrap()).rows()),
    );
    let error = lake.table.load(Source::new([&path])).await.unwrap_err();
    assert!(
        error.message().contains("`a`: a value has 39 digits"),
        "{error}"
    );
    assert_eq!(error.hint(), Some(alluvium::Hint::SetColumnType));
    lake.table
        .load(Source::new([path]).schema("a string"))
        .await
        .unwrap();
    assert_eq!(lake.rows().await, format!("1{}", "0".repeat(38)));
}

#[tokio::test]
async fn two_columns_of_one_name_are_refused() {
    let twins = batch([("x", longs([1])), ("X", longs([2]))]);
    let nested = sample(StructArray::from(twins.clone())).nested();
    for rows in [twins, nested.rows()] {
        assert_load_refuses(&parquet_file(&rows), "`X` is used twice").await;
        assert_convert_refuses(&parquet_file(&rows), "`X` is used twice").await;
    }
}

#[tokio::test]
async fn convert_refuses_what_another_engine_cannot_read() {
    let geometry = sample(BinaryArray::from(vec![&[1][..]])).extension("geoarrow.wkb", "{}");
    for (flat, cause) in [
        (
            cast_from(Float64Array::from(vec![1.5]), DataType::Float16),
            "half floats",
        ),
        (
            sample(TimestampNanosecondArray::from(vec![1000])),
            "nanosecond timestamps",
        ),
        (sample(TimestampSecondArray::from(vec![1])), "plain numbers"),
        (sample(NullArray::new(1)), "NULLs of no type"),
        (wide_decimal("150", 50, 2), "38 digits"),
        (geometry, "geometries"),
    ] {
        for sample in [flat.clone(), flat.nested()] {
            assert_convert_refuses(&parquet_file(&sample.rows()), cause).await;
        }
    }
}

#[tokio::test]
async fn infinities_keep_their_numbers_and_their_order() {
    let days = Date32Array::from(vec![i32::MAX, -i32::MAX]);
    let micros = TimestampMicrosecondArray::from(vec![i64::MAX, -i64::MAX]);
    for sample in [sample(days), sample(micros)] {
        let lake = Lake::empty();
        load(&lake, "a.parquet", parquet_file(&sample.rows()))
            .await
            .unwrap();
        let stored = lake.table.scan().collect().await.unwrap();
        assert_eq!(stored[0].column(0), &sample.values);
        for filter in ["a > '9999-12-31'", "a < '0001-01-01'"] {
            assert_eq!(lake.table.scan().filter(filter).count().await.unwrap(), 1);
        }
    }
}
