//! Inputs whose schemas differ.

use alluvium::ErrorKind::InvalidInput;
use alluvium::arrow::array::{
    Date32Array, Decimal128Array, Float32Array, Float64Array, Int32Array, MapArray, NullArray,
    StringArray, TimestampMicrosecondArray,
};
use alluvium::arrow::datatypes::DataType;

use super::*;

type Nesting = fn(Sample) -> Sample;

fn decimal(unscaled: i128, precision: u8, scale: i8) -> ArrayRef {
    let values = Decimal128Array::from(vec![unscaled]);
    Arc::new(values.with_precision_and_scale(precision, scale).unwrap())
}

fn double(value: f64) -> ArrayRef {
    Arc::new(Float64Array::from(vec![value]))
}

fn string(text: &str) -> ArrayRef {
    Arc::new(StringArray::from(vec![text]))
}

fn in_map(sample: Sample) -> Sample {
    let key = Arc::new(Field::new("key", DataType::Utf8, false));
    let value = Arc::new(sample.field.with_name("value"));
    let pairs = StructArray::from(vec![(key, string("k")), (value, sample.values)]);
    let entries = Field::new_struct("entries", pairs.fields().clone(), false);
    let offsets = OffsetBuffer::from_lengths([1]);
    let map = MapArray::new(entries.into(), offsets, pairs, None, false);
    Sample::new(Arc::new(map))
}

fn files(lake: &Lake, samples: &[Sample]) -> Source {
    Source::new(samples.iter().enumerate().map(|(index, sample)| {
        let name = format!("{index}.parquet");
        saved(lake, &name, parquet_file(&sample.rows()))
    }))
}

#[tokio::test]
async fn types_unite_in_any_order_and_at_any_depth() {
    let int: ArrayRef = Arc::new(Int32Array::from(vec![2]));
    let float: ArrayRef = Arc::new(Float32Array::from(vec![0.5]));
    let date: ArrayRef = Arc::new(Date32Array::from(vec![1]));
    let time = TimestampMicrosecondArray::from(vec![1_000_000]);
    let cases: [(Vec<ArrayRef>, &str, &[&str]); 7] = [
        (vec![longs([1]), double(1.5)], "double", &["1.0", "1.5"]),
        (vec![int.clone(), float], "double", &["0.5", "2.0"]),
        (
            vec![decimal(999, 3, 0), decimal(1, 3, 3), int.clone()],
            "decimal(13,3)",
            &["0.001", "2.000", "999.000"],
        ),
        (
            vec![decimal(15, 2, 1), longs([3]), double(0.25)],
            "double",
            &["0.25", "1.5", "3.0"],
        ),
        (
            vec![date.clone(), Arc::new(time.clone())],
            "timestamp_ntz",
            &["1970-01-01T00:00:01", "1970-01-02T00:00:00"],
        ),
        (
            vec![date, Arc::new(time.with_timezone("UTC"))],
            "timestamp",
            &["1970-01-01T00:00:01Z", "1970-01-02T00:00:00Z"],
        ),
        (
            vec![Arc::new(NullArray::new(1)), int],
            "integer",
            &["2", "NULL"],
        ),
    ];
    let depths: [(Nesting, &str, &str); 3] = [
        (|sample| sample, "a _", "_"),
        (Sample::nested, "a struct<a:array<_>>", "{a: [_]}"),
        (in_map, "a map<string,_>", "{k: _}"),
    ];
    for (arrays, united, values) in cases {
        for (wrap, column, row) in depths {
            let mut samples: Vec<_> = arrays.iter().cloned().map(Sample::new).map(wrap).collect();
            let mut rows: Vec<_> = values.iter().map(|value| row.replace('_', value)).collect();
            rows.sort();
            for _ in 0..samples.len() {
                samples.rotate_left(1);
                let lake = Lake::empty();
                lake.table.load(files(&lake, &samples)).await.unwrap();
                assert_eq!(columns(&lake).await, column.replace('_', united));
                assert_eq!(lake.rows().await, rows.join(" "));
            }
        }
    }
}

#[tokio::test]
async fn what_cannot_unite_names_both_files_and_the_column() {
    let cases = [
        (longs([1]), string("x")),
        (longs([(1 << 53) + 1]), double(1.5)),
        (decimal(10i128.pow(37), 38, 0), decimal(1, 10, 10)),
    ];
    for (first, second) in cases {
        let mut samples = [first, second].map(|values| Sample::new(values).nested());
        for _ in 0..2 {
            samples.reverse();
            let lake = Lake::empty();
            for cause in ["0.parquet", "1.parquet", "column `a"] {
                let loaded = lake.table.load(files(&lake, &samples)).await;
                assert_fails(loaded, InvalidInput, cause);
            }
            assert!(lake.files(".parquet").is_empty());
        }
    }
}

#[tokio::test]
async fn a_declared_type_or_the_tables_settles_it() {
    let lake = Lake::empty();
    let samples = [longs([1]), string("x")].map(Sample::new);
    let source = files(&lake, &samples).schema("a string");
    lake.table.load(source).await.unwrap();
    assert_eq!(lake.rows().await, "1 x");

    let lake = Lake::with("(a decimal(20,1))").await;
    let samples = [longs([(1 << 53) + 1]), double(1.5)].map(Sample::new);
    lake.table.load(files(&lake, &samples)).await.unwrap();
    assert_eq!(lake.rows().await, "1.5 9007199254740993.0");
}

#[tokio::test]
async fn parquet_unites_with_text() {
    let typed = batch([
        ("n", longs([1])),
        ("zip", string("N1")),
        ("rare", longs([5])),
        ("at", Arc::new(TimestampMicrosecondArray::from(vec![0]))),
    ]);
    let csv = "n,zip,rare,at\n1.5,10115,,2024-03-01 09:00:00\n";
    for (first, second) in [(0, 1), (1, 0)] {
        let lake = Lake::empty();
        let paths = [
            saved(&lake, "a.parquet", parquet_file(&typed)),
            saved(&lake, "b.csv", csv),
        ];
        let source = Source::new([&paths[first], &paths[second]]);
        lake.table.load(source).await.unwrap();
        assert_eq!(
            columns(&lake).await,
            "n double, zip string, rare long, at timestamp_ntz"
        );
        assert_eq!(
            lake.rows().await,
            "1.0,N1,5,1970-01-01T00:00:00 1.5,10115,NULL,2024-03-01T09:00:00"
        );
    }
}

#[tokio::test]
async fn convert_names_both_files_that_disagree() {
    let lake = Lake::empty();
    for (name, values) in [("t/0.parquet", longs([1])), ("t/1.parquet", double(1.5))] {
        saved(&lake, name, parquet_file(&Sample::new(values).rows()));
    }
    for cause in ["0.parquet", "1.parquet", "column `a`"] {
        assert_fails(lake.table.convert().await, InvalidInput, cause);
    }
}
