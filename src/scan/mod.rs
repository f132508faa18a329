//! Files to Arrow batches, reading as little as the predicate allows.

pub mod builder;
pub mod changes;
pub mod decode;
pub mod origin;
pub mod plan;
pub mod read;
mod row_groups;
pub mod vectors;
