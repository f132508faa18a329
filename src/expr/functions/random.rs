//! Functions that give another value on each call.

use std::f64::consts::TAU;

use arrow::datatypes::Float64Type;
use uuid::Uuid;

use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::Exact;
use crate::protocol::schema::DataType;

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["rand", "random"],
        signature: Exact(&[]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.primitives::<Float64Type>(|_| Ok(Some(fastrand::f64()))),
    },
    ScalarFunction {
        names: &["randn"],
        signature: Exact(&[]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.primitives::<Float64Type>(|_| Ok(Some(standard_normal()))),
    },
    ScalarFunction {
        names: &["uuid"],
        signature: Exact(&[]),
        returns: Fixed(DataType::String),
        kernel: |call| call.strings(|_| Ok(Uuid::new_v4().to_string())),
    },
];

/// By the Box-Muller transform.
fn standard_normal() -> f64 {
    let radius = (-2.0 * (1.0 - fastrand::f64()).ln()).sqrt();
    radius * (TAU * fastrand::f64()).cos()
}
