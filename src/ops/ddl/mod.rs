//! The verbs that create, redefine and drop tables: `create`, `clone`, `convert`, `alter`,
//! `drop_feature` and `drop`.
//!
//! A table is defined by its `columns` and its `table_options`, which a write takes too;
//! `clustering` checks the columns that it is ordered by. `new_table` has what the verbs that make
//! a version 0 share.

pub mod alter;
pub mod clone;
pub mod clustering;
pub mod columns;
pub mod convert;
pub mod create;
pub mod drop;
pub mod drop_feature;
pub mod new_table;
pub mod table_options;
