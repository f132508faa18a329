//! Type inference.

pub mod number;
pub mod profile;
pub mod shape;
