//! Reading and writing Parquet, on top of the `parquet` crate.
//!
//! To read, [`file`](mod@file) opens a footer, which `thrift` checks first. [`statistics`] and
//! [`bloom`] say which row groups and pages can be pruned. The rest are fetched as [`part`]s, and
//! `decode` turns those into batches, whose dates [`calendar`] makes Gregorian. [`logical`] reads
//! a file that is no table's, in the types that its writer meant.
//!
//! To write, [`encode`] turns one column of a row group into column chunks, as the caller's
//! [`options`] say.
//!
//! Both directions offer each flat column to `fast`, our own page codec, and leave what it declines
//! to the crate.

pub mod bloom;
pub mod calendar;
mod decode;
pub mod encode;
mod fast;
pub mod file;
pub mod logical;
pub mod options;
pub mod part;
pub mod statistics;
mod thrift;
