//! CSV, JSON, Parquet and Arrow files as rows, taken as people really save them.
//!
//! Text is read twice: once in full to settle types and spellings, then again to convert. Both passes stream, on
//! all cores. Nothing is changed silently: what is ambiguous is an error, and each notable guess is a warning.
//!
//! ```
//! # #[tokio::main] async fn main() -> alluvium::Result<()> {
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("sales.csv");
//! use alluvium::import::Source;
//!
//! std::fs::write(&path, "day;zip;amount\n25.03.2024;01067;12,5\n")?;
//! let table = alluvium::Table::new("memory:///sales")?;
//! table.load(Source::new([path])).await?;
//! assert_eq!(table.scan().filter("day = '2024-03-25' AND zip = '01067' AND amount = 12.5").count().await?, 1);
//! # Ok(()) }
//! ```

mod convert;
mod csv;
mod infer;
mod input;
mod json;
mod load;
mod read;
mod source;
mod text_file;
mod text_reader;
mod typed;

pub use self::load::{Load, LoadReport};
pub use self::source::{DateOrder, DecimalMark, Format, Imported, Source};
