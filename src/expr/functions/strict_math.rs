//! Logarithms, powers and roots with the bits of Java's `StrictMath`, which Spark uses.
//!
//! Spark computes a generated column again when it rewrites a row, and fails if the last bit
//! differs. Java prescribes fdlibm's algorithms. The `libm` crate keeps those for `exp` and `pow`,
//! but its logarithms and cube root differ, so they are here. The order of operations matters.

use std::f64::consts::{LN_2, LOG10_E};
use std::ops::RangeInclusive;

/// ln 2 and log10 2, each in two parts. The first times an exponent is exact.
const LN_2_HIGH: f64 = f64::from_bits(0x3fe6_2e42_fee0_0000);
const LN_2_LOW: f64 = f64::from_bits(0x3dea_39ef_3579_3c76);
const LOG10_2_HIGH: f64 = f64::from_bits(0x3fd3_4413_509f_6000);
const LOG10_2_LOW: f64 = f64::from_bits(0x3d59_fef3_11f1_2b36);

/// The coefficients of s², s⁴ and so on in the approximation of ln((1 + s) / (1 - s)) / s - 2.
const SERIES: [f64; 7] = [
    f64::from_bits(0x3fe5_5555_5555_5593),
    f64::from_bits(0x3fd9_9999_9997_fa04),
    f64::from_bits(0x3fd2_4924_9422_9359),
    f64::from_bits(0x3fcc_71c5_1d8e_78af),
    f64::from_bits(0x3fc7_4664_96cb_03de),
    f64::from_bits(0x3fc3_9a09_d078_c69f),
    f64::from_bits(0x3fc2_f112_df3e_5244),
];

/// The first 20 bits of a double's fraction, by which [`ln`] chooses its formula.
const LEADING_BITS: u64 = 0xf_ffff;
const SQRT_2_BITS: u64 = 0x6_a09c;
const AROUND_SQRT_2: RangeInclusive<u64> = 0x6_147a..=0x6_b851;
const AWAY_FROM_POWERS_OF_2: RangeInclusive<u64> = 1..=LEADING_BITS - 2;

/// What restores the bias of an exponent that has been divided by three, in the high word.
const CBRT_EXPONENT_BIAS: u64 = 715_094_163;

/// A number as `significand` times two to the `exponent`.
struct Scaled {
    significand: f64,
    exponent: f64,
}

impl Scaled {
    /// With a significand from 1 up to 2.
    fn new(value: f64) -> Self {
        let (half, exponent) = libm::frexp(value);
        Self {
            significand: half * 2.0,
            exponent: f64::from(exponent - 1),
        }
    }

    fn halve_significand(&mut self) {
        self.significand /= 2.0;
        self.exponent += 1.0;
    }
}

/// `value` is positive or NaN, here and in the other logarithms.
pub(super) fn ln(value: f64) -> f64 {
    if !value.is_finite() {
        return value;
    }
    let mut scaled = Scaled::new(value);
    let leading_bits = (scaled.significand.to_bits() >> 32) & LEADING_BITS;
    if leading_bits >= SQRT_2_BITS {
        scaled.halve_significand();
    }
    let excess = scaled.significand - 1.0;
    let low = scaled.exponent * LN_2_LOW;
    let ratio = excess / (2.0 + excess);
    let correction = if AROUND_SQRT_2.contains(&leading_bits) {
        let half_square = 0.5 * excess * excess;
        half_square - (ratio * (half_square + series(ratio)) + low)
    } else if AWAY_FROM_POWERS_OF_2.contains(&leading_bits) {
        ratio * (excess - series(ratio)) - low
    } else {
        excess * excess * (0.5 - (1.0 / 3.0) * excess) - low
    };
    scaled.exponent * LN_2_HIGH - (correction - excess)
}

fn series(ratio: f64) -> f64 {
    let [c2, c4, c6, c8, c10, c12, c14] = SERIES;
    let square = ratio * ratio;
    let fourth = square * square;
    square * (c2 + fourth * (c6 + fourth * (c10 + fourth * c14)))
        + fourth * (c4 + fourth * (c8 + fourth * c12))
}

pub(super) fn log10(value: f64) -> f64 {
    let mut scaled = Scaled::new(value);
    if scaled.exponent < 0.0 {
        scaled.halve_significand();
    }
    let small_terms = scaled.exponent * LOG10_2_LOW + LOG10_E * ln(scaled.significand);
    small_terms + scaled.exponent * LOG10_2_HIGH
}

pub(super) fn log2(value: f64) -> f64 {
    ln(value) / LN_2
}

pub(super) fn pow(base: f64, exponent: f64) -> f64 {
    // C answers 1 for these.
    if base.abs() == 1.0 && !exponent.is_finite() {
        return f64::NAN;
    }
    libm::pow(base, exponent)
}

/// A first guess from the exponent, a rational step to 23 bits, and one step of Newton's method.
pub(super) fn cbrt(value: f64) -> f64 {
    if value == 0.0 || !value.is_finite() {
        return value;
    }
    if value.is_subnormal() {
        return libm::scalbn(cbrt(libm::scalbn(value, 54)), -18);
    }
    let cube = value.abs();
    let with_high_word = |word: u64| f64::from_bits(word << 32);
    let guess = with_high_word((cube.to_bits() >> 32) / 3 + CBRT_EXPONENT_BIAS);
    let sum = 19.0 / 35.0 + guess * guess / cube * guess;
    let better = guess * (5.0 / 14.0 + 45.0 / 28.0 / (sum + 99.0 / 70.0 - 864.0 / 1225.0 / sum));
    // Rounded up to so few bits that its square is exact.
    let root = with_high_word((better.to_bits() >> 32) + 1);
    let quotient = cube / (root * root);
    (root + root * ((quotient - root) / (root + root + quotient))).copysign(value)
}
