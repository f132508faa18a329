//! Which of the files in a table's folder are the table's own, and so may be deleted by VACUUM or
//! DROP.
//!
//! A file is the table's own if no other table needs it, and either the log names it or it is an
//! orphan: it has the name and folder that Delta writers give their files, and was written after
//! the table was created.
//!
//! - `other_tables` finds the files of tables nested in this one, or around it.
//! - `actions` gives the files that a log action names.
//! - `orphans` decides on the rest, by the patterns in `names` and the record in `preexisting`.
//! - `kept` reports the files that are not deleted, with the reason.

mod actions;
mod kept;
mod names;
mod orphans;
mod other_tables;
mod preexisting;

pub use self::actions::{deletion_vector_uri, referenced_uris};
pub use self::kept::{KeepReason, KeptFiles};
pub use self::names::{PartitionFolders, is_folder_marker, is_writer_file_name};
pub use self::orphans::OrphanRules;
pub use self::other_tables::{
    keep_other_tables_files, leave_out_nested_tables, partitioned_outer_table,
    take_outer_tables_files,
};
pub use self::preexisting::record_preexisting_files;
