//! Files to Arrow batches, reading as little as the predicate allows.
//!
//! [`builder`] has the public `Scan`. It asks [`plan`] for the files that may match, which
//! partition values, statistics and the bloom filter index decide. [`files`] and [`files_arrow`]
//! list those files; [`read`] reads them:
//!
//! 1. it opens each as a [`scan_file`], and loads its deletion vector ([`deletion_vectors`]);
//! 2. it prunes the file's [`row_groups`], and then their [`pages`];
//! 3. it fetches what is left, and has [`decode`] turn that into the table's columns.
//!
//! The batches have the [`string_layout`] that the caller chose.
//!
//! [`changes`] feeds the same reader with the files of the change data feed, and [`row_matching`]
//! narrows those to the changed rows where no feed was stored. A stream's [`origin`] records what
//! it read, in case its rows are written back to the table.

pub mod builder;
pub mod changes;
pub mod decode;
pub mod deletion_vectors;
pub mod files;
mod files_arrow;
pub mod origin;
mod pages;
pub mod plan;
pub mod read;
mod row_groups;
pub mod row_matching;
mod scan_file;
pub mod string_layout;
