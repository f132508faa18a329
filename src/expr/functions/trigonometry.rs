//! Trigonometric and hyperbolic functions. Angles are in radians.

use std::f64::consts::PI;

use super::scalar::Parameter::Float;
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::Exact;
use crate::protocol::schema::DataType;

pub(super) static FUNCTIONS: &[ScalarFunction] = &[
    ScalarFunction {
        names: &["pi"],
        signature: Exact(&[]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|_| Some(PI)),
    },
    ScalarFunction {
        names: &["sin"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(libm::sin(row.float(0)))),
    },
    ScalarFunction {
        names: &["cos"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(libm::cos(row.float(0)))),
    },
    ScalarFunction {
        names: &["tan"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(libm::tan(row.float(0)))),
    },
    ScalarFunction {
        names: &["asin"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(libm::asin(row.float(0)))),
    },
    ScalarFunction {
        names: &["acos"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(libm::acos(row.float(0)))),
    },
    ScalarFunction {
        names: &["atan"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(libm::atan(row.float(0)))),
    },
    ScalarFunction {
        names: &["sinh"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(libm::sinh(row.float(0)))),
    },
    ScalarFunction {
        names: &["cosh"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(libm::cosh(row.float(0)))),
    },
    ScalarFunction {
        names: &["tanh"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(libm::tanh(row.float(0)))),
    },
    ScalarFunction {
        names: &["cot"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(1.0 / libm::tan(row.float(0)))),
    },
    ScalarFunction {
        names: &["sec"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(1.0 / libm::cos(row.float(0)))),
    },
    ScalarFunction {
        names: &["csc"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(1.0 / libm::sin(row.float(0)))),
    },
    ScalarFunction {
        names: &["degrees"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(row.float(0).to_degrees())),
    },
    ScalarFunction {
        names: &["radians"],
        signature: Exact(&[Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(row.float(0).to_radians())),
    },
    ScalarFunction {
        names: &["atan2"],
        signature: Exact(&[Float, Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| {
            // Adding zero drops the sign of a negative zero, as in Spark.
            call.doubles(|row| Some(libm::atan2(row.float(0) + 0.0, row.float(1) + 0.0)))
        },
    },
    ScalarFunction {
        names: &["hypot"],
        signature: Exact(&[Float, Float]),
        returns: Fixed(DataType::Double),
        kernel: |call| call.doubles(|row| Some(libm::hypot(row.float(0), row.float(1)))),
    },
];
