//! Our own page codec, for top-level columns of numbers and strings.

pub mod decode;
pub mod encode;
