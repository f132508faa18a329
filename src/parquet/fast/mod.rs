//! Our own page codec, for top-level dictionary-encoded columns: it encodes numbers and strings,
//! and decodes numbers and short strings.
//!
//! It works a page or a batch at a time, where the `parquet` crate goes value by value. It covers
//! only the cases in which `benches/page_codec.rs` shows it to be at least a quarter faster, and
//! declines the rest. [`PageCodec::ParquetCrate`](crate::storage::settings::PageCodec) turns it
//! off.

pub mod decode;
pub mod encode;
