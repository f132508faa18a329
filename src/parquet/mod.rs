//! Reading and writing Parquet. `fast` holds our own page codec.

pub mod bloom;
pub mod decode;
pub mod fast;
pub mod file;
pub mod options;
pub mod statistics;
pub mod thrift;
