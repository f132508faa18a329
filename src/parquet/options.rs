//! How a caller wants data files written.

use serde::{Deserialize, Serialize};

/// How data files are encoded.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ParquetOptions {}
