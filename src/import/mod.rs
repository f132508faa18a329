//! CSV, JSON, Parquet and Arrow files as rows, taken as people really save them.
//!
//! Text is read twice: once in full to settle types and spellings, then again to convert. Both
//! passes stream, on all cores. Nothing is changed silently: what is ambiguous is an error, and
//! each notable guess is a warning.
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

// How the parts fit:
// - `source` and `load` are the public builders, and `options` holds what they were told.
// - `discover` expands locations into `input`s, going by `file_names`. `unpack` settles each one's
//   format with `detect`, and copies the members of an `archive` and the sheet of a `workbook` to
//   the `spool`. `loaded` leaves out the inputs that were loaded before.
// - `read` drives the two passes. `examine` is the first, which settles the columns with the help
//   of `infer` for text, and of `schemas` and `unite` across inputs.
// - In either pass, `typed` reads Parquet, Delta tables and, with `ipc`, Arrow. `text_file` reads
//   text, which `decompress` and `text_reader` decode. `csv` or `json` parses each `chunk`.
// - A text file's syntax is guessed once, from its start. Its chunks give summaries that merge, and
//   `text_columns` plans from those alone. So a plan that is made from some chunks can be checked
//   against all of them, while they are converted.
// - In the second pass, `convert` makes arrays of texts, and `columns` adds declared types and
//   folder values. `file_metadata` adds the column `_metadata`.
// - `relation` gives the rows to a query.

mod archive;
mod chunk;
mod columns;
mod convert;
mod csv;
mod decompress;
mod detect;
mod discover;
mod encoding;
mod examine;
mod file_metadata;
mod file_names;
mod folder_columns;
mod infer;
mod input;
mod ipc;
mod json;
mod load;
mod loaded;
mod location;
mod options;
mod read;
mod relation;
mod schemas;
mod source;
mod spool;
mod text_columns;
mod text_file;
mod text_reader;
mod typed;
mod unite;
mod unpack;
mod utf32;
mod workbook;

#[cfg(feature = "datafusion")]
pub(crate) use self::file_metadata::describe_file;
pub(crate) use self::file_metadata::{FILE_METADATA, file_metadata_field};
pub use self::load::{Load, LoadReport};
pub(crate) use self::options::TextTyping;
pub use self::options::{DateOrder, DecimalMark, Format};
pub use self::source::{Imported, Source};
