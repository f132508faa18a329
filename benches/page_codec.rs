//! Times this library's page codec against the `parquet` crate's, through appends and scans of
//! in-memory tables.
//!
//! `cargo bench --bench page_codec` prints Markdown. A ratio is the crate's median time over ours,
//! so above 1 ours is faster. It includes what both share, such as compression and statistics.
//! Everything runs on one thread.
//!
//! A part of our codec is kept only while its geometric mean is 1.25 or more. The cases that it
//! declines give about 1.

use std::sync::Arc;
use std::time::Instant;

use alluvium::arrow::array::{
    ArrayRef, Decimal128Array, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray,
    TimestampMicrosecondArray,
};
use alluvium::object_store::memory::InMemory;
use alluvium::{Options, PageCodec, Result, Table};
use futures::TryStreamExt;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const BATCH_ROWS: u64 = 8192;
const FEW_DISTINCT: u64 = 1000;
/// One row in this many is NULL, in the cases that have NULLs.
const NULL_PERIOD: u64 = 10;
const ENCODE_RUNS: usize = 9;
const DECODE_RUNS: usize = 15;
const COMPRESSIONS: [&str; 2] = ["zstd", "snappy"];

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    Int,
    Long,
    Double,
    Decimal,
    Timestamp,
    ShortString,
    LongString,
}

const NUMBERS: [Kind; 5] = [
    Kind::Int,
    Kind::Long,
    Kind::Double,
    Kind::Decimal,
    Kind::Timestamp,
];
const STRINGS: [Kind; 2] = [Kind::ShortString, Kind::LongString];

/// Few distinct values are stored with a dictionary, and all distinct ones in plain pages.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Distinct {
    Few,
    All,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Nulls {
    None,
    Some,
}

#[derive(Clone, Copy)]
struct Case {
    kind: Kind,
    distinct: Distinct,
    nulls: Nulls,
}

/// A case's ratios, one for each of [`COMPRESSIONS`].
struct Measurement {
    case: Case,
    encode: Vec<f64>,
    decode: Vec<f64>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    alluvium::set_threads(1)?;
    println!(
        "| column | distinct | NULLs | encode, zstd | encode, snappy | decode, zstd | decode, snappy |"
    );
    println!("| --- | --- | --- | --- | --- | --- | --- |");
    let mut measurements = Vec::new();
    for case in cases() {
        let measurement = measure(case).await?;
        print!(
            "| {:?} | {:?} | {:?} |",
            case.kind, case.distinct, case.nulls
        );
        for ratio in measurement.encode.iter().chain(&measurement.decode) {
            print!(" {ratio:.2} |");
        }
        println!();
        measurements.push(measurement);
    }
    print_summary(&measurements);
    Ok(())
}

fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for kind in NUMBERS.into_iter().chain(STRINGS) {
        for distinct in [Distinct::Few, Distinct::All] {
            for nulls in [Nulls::None, Nulls::Some] {
                cases.push(Case {
                    kind,
                    distinct,
                    nulls,
                });
            }
        }
    }
    cases
}

fn print_summary(measurements: &[Measurement]) {
    println!("\n| geometric mean | distinct | NULLs | encode | decode |");
    println!("| --- | --- | --- | --- | --- |");
    for (family, kinds) in [
        ("numbers", &NUMBERS[..]),
        ("short strings", &[Kind::ShortString]),
        ("long strings", &[Kind::LongString]),
    ] {
        for distinct in [Distinct::Few, Distinct::All] {
            for nulls in [Nulls::None, Nulls::Some] {
                let part = measurements.iter().filter(|Measurement { case, .. }| {
                    kinds.contains(&case.kind) && case.distinct == distinct && case.nulls == nulls
                });
                let encode = geometric_mean(part.clone().flat_map(|measured| &measured.encode));
                let decode = geometric_mean(part.flat_map(|measured| &measured.decode));
                println!("| {family} | {distinct:?} | {nulls:?} | {encode:.2} | {decode:.2} |");
            }
        }
    }
}

async fn measure(case: Case) -> Result<Measurement> {
    let batches = case.batches()?;
    let mut encode = Vec::new();
    let mut decode = Vec::new();
    for compression in COMPRESSIONS {
        let append = async |table: Table| {
            let write = table.append(batches.clone());
            write
                .property("delta.parquet.compression.codec", compression)
                .await?;
            Ok(())
        };
        let append_to_new_table = async |codec| append(open(Options::new(), codec)?).await;
        encode.push(ratio(ENCODE_RUNS, append_to_new_table).await?);

        // Both decoders read the same file.
        let shared = Options::new().store(Arc::new(InMemory::new()));
        append(open(shared.clone(), PageCodec::Auto)?).await?;
        let scan = async |codec| {
            let table = open(shared.clone(), codec)?;
            let mut scanned = table.scan().stream().await?;
            while let Some(batch) = scanned.try_next().await? {
                std::hint::black_box(batch);
            }
            Ok(())
        };
        decode.push(ratio(DECODE_RUNS, scan).await?);
    }
    Ok(Measurement {
        case,
        encode,
        decode,
    })
}

fn open(options: Options, codec: PageCodec) -> Result<Table> {
    options.page_codec(codec).table("memory:///page_codec")
}

/// The crate's median time over ours. The two take turns, so that a slow spell of the machine hits
/// both.
async fn ratio(runs: usize, work: impl AsyncFn(PageCodec) -> Result<()>) -> Result<f64> {
    let mut own_seconds = Vec::new();
    let mut crate_seconds = Vec::new();
    for _ in 0..runs {
        for (codec, seconds) in [
            (PageCodec::Auto, &mut own_seconds),
            (PageCodec::ParquetCrate, &mut crate_seconds),
        ] {
            let started = Instant::now();
            work(codec).await?;
            seconds.push(started.elapsed().as_secs_f64());
        }
    }
    Ok(median(crate_seconds) / median(own_seconds))
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn geometric_mean<'a>(ratios: impl Iterator<Item = &'a f64>) -> f64 {
    let logarithms: Vec<f64> = ratios.map(|ratio| ratio.ln()).collect();
    (logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp()
}

impl Case {
    /// One row group's worth of one column.
    fn batches(self) -> Result<Vec<RecordBatch>> {
        let count = match self.kind {
            Kind::LongString => 32,
            Kind::ShortString => 64,
            _ => 128,
        };
        let mut random = fastrand::Rng::with_seed(0);
        let mut batches = Vec::new();
        for batch in 0..count {
            let rows = batch * BATCH_ROWS..(batch + 1) * BATCH_ROWS;
            let array = self
                .kind
                .array(rows.map(|row| self.key(row, &mut random)))?;
            let nullable = true;
            let columns = [("value", array, nullable)];
            batches.push(RecordBatch::try_from_iter_with_nullable(columns)?);
        }
        Ok(batches)
    }

    /// The number that a row's value is made from.
    fn key(self, row: u64, random: &mut fastrand::Rng) -> Option<i64> {
        if self.nulls == Nulls::Some && random.u64(..NULL_PERIOD) == 0 {
            return None;
        }
        let ordinal = match self.distinct {
            Distinct::Few => random.u64(..FEW_DISTINCT),
            Distinct::All => row,
        };
        // An odd multiplier permutes the numbers below a power of two.
        Some((ordinal * 2_654_435_761 % (1 << 24)) as i64)
    }
}

impl Kind {
    fn array(self, keys: impl Iterator<Item = Option<i64>>) -> Result<ArrayRef> {
        const START_MICROS: i64 = 1_700_000_000_000_000;
        Ok(match self {
            Self::Int => Arc::new(Int32Array::from_iter(keys.map(|key| Some(key? as i32)))),
            Self::Long => Arc::new(Int64Array::from_iter(keys)),
            Self::Double => Arc::new(Float64Array::from_iter(
                keys.map(|key| Some(key? as f64 / 100.0)),
            )),
            Self::Decimal => Arc::new(
                Decimal128Array::from_iter(keys.map(|key| key.map(i128::from)))
                    .with_precision_and_scale(15, 2)?,
            ),
            Self::Timestamp => Arc::new(
                TimestampMicrosecondArray::from_iter(
                    keys.map(|key| Some(START_MICROS + key? * 1_000_000)),
                )
                .with_timezone("UTC"),
            ),
            Self::ShortString => Arc::new(StringArray::from_iter(
                keys.map(|key| Some(format!("N{:X}", key?))),
            )),
            Self::LongString => Arc::new(StringArray::from_iter(keys.map(|key| key.map(sentence)))),
        })
    }
}

/// About 55 bytes of text, which differs for each key.
fn sentence(key: i64) -> String {
    const WORDS: [&str; 8] = [
        "river", "gravel", "silt", "upstream", "flood", "basin", "channel", "sediment",
    ];
    let words: Vec<_> = (0..8)
        .map(|position| WORDS[(key >> (3 * position)) as usize % WORDS.len()])
        .collect();
    words.join(" ")
}
