//! The one path by which operations write and change rows.
//!
//! - New rows are checked by `admit`, or computed by `assign`, and go to files through a `sink`.
//! - To change old rows, `find` gives their positions as one `file_change` for each data file.
//!   `apply` turns those into actions: by `deletion_vectors` where the table enables them, and
//!   otherwise by `copy_on_write`. A dry run has `preview` count them instead.

pub mod admit;
pub mod apply;
pub mod assign;
mod copy_on_write;
mod deletion_vectors;
pub mod file_change;
pub mod find;
pub mod preview;
pub mod row_count;
pub mod sink;
