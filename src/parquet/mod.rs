//! Reading and writing Parquet, on top of the `parquet` crate.
//!
//! To read, [`file`](mod@file) opens a footer, which `thrift` checks first. [`statistics`] and
//! [`bloom`] say which row groups and pages can be pruned. The rest are fetched as [`part`]s, and
//! `decode` turns those into batches, whose dates [`calendar`] makes Gregorian. [`logical`] reads
//! a file that is no table's, in the types that its writer meant, and [`joined`] checks that it is
//! only one.
//!
//! To write, [`encode`] turns one column of a row group into a `chunk` for each leaf, as the
//! caller's [`options`] say, and [`writer`] makes a whole file of batches. Both use the crate's
//! `column_writers`. Every page gets a `checksum`, which the crate's page reader checks.
//!
//! Both directions offer each flat column to `fast`, our own page codec, and leave what it declines
//! to the crate.

pub mod bloom;
pub mod calendar;
mod checksum;
mod chunk;
mod column_writers;
mod decode;
pub mod encode;
mod fast;
pub mod file;
pub mod joined;
pub mod logical;
pub mod options;
pub mod part;
pub mod statistics;
mod thrift;
pub mod writer;
