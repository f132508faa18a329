//! Binds a call by checking and casting its arguments to the function's signature.

use super::scalar::{Parameter, ReturnType, ScalarFunction, Signature};
use crate::error::{Result, bail};
use crate::expr::bound::{BoundExpr, Op};
use crate::expr::coerce;
use crate::protocol::schema::DataType;

impl ScalarFunction {
    /// A call with `args` cast to the signature.
    pub(super) fn bind(&'static self, args: Vec<BoundExpr>) -> Result<BoundExpr> {
        let args = self.cast_arguments(args)?;
        let result = match (&self.returns, args.first()) {
            (ReturnType::Fixed(data_type), _) => data_type.clone(),
            (ReturnType::Derived, Some(first)) => first.data_type.clone(),
            (ReturnType::Derived, None) => DataType::Void,
        };
        Ok(self.call_with_type(args, result))
    }

    pub(super) fn cast_arguments(&self, args: Vec<BoundExpr>) -> Result<Vec<BoundExpr>> {
        if !self.signature.accepts_count(args.len()) {
            bail!(
                InvalidInput,
                "{} is the wrong number of arguments",
                args.len()
            );
        }
        args.into_iter()
            .enumerate()
            .map(|(index, arg)| self.signature.cast_argument(index, arg))
            .collect()
    }

    /// Whether the signature takes these `args`, with a binary value wherever it takes bytes.
    pub(super) fn takes_as_binary(&self, args: &[BoundExpr]) -> bool {
        self.signature.accepts_count(args.len())
            && args.iter().enumerate().all(|(index, arg)| {
                !matches!(self.signature.parameter(index), Parameter::Bytes)
                    || arg.data_type == DataType::Binary
            })
    }

    /// A call with `args` cast to their common type, which is also that of the result.
    pub(super) fn bind_unified(&'static self, args: Vec<BoundExpr>) -> Result<BoundExpr> {
        let unified = coerce::unify(args)?;
        Ok(self.call_with_type(unified.values, unified.data_type))
    }

    /// A call whose types the caller has settled. The signature is not checked.
    pub(super) fn call_with_type(
        &'static self,
        args: Vec<BoundExpr>,
        result: DataType,
    ) -> BoundExpr {
        BoundExpr::new(Op::Call(self), args, result)
    }
}

impl Signature {
    fn accepts_count(self, count: usize) -> bool {
        match self {
            Self::Exact(parameters) => count == parameters.len(),
            Self::LastOptional(parameters) => {
                count == parameters.len() || count + 1 == parameters.len()
            }
            Self::AtLeast(required, parameters) => (required..=parameters.len()).contains(&count),
            Self::Variadic(_) => count >= 1,
        }
    }

    fn parameter(self, index: usize) -> Parameter {
        match self {
            Self::Exact(parameters)
            | Self::LastOptional(parameters)
            | Self::AtLeast(_, parameters) => parameters[index],
            Self::Variadic(parameter) => parameter,
        }
    }

    fn cast_argument(self, index: usize, arg: BoundExpr) -> Result<BoundExpr> {
        let from = &arg.data_type;
        let (to, is_accepted) = match self.parameter(index) {
            Parameter::Text => (DataType::String, from.is_primitive()),
            Parameter::Bytes => (DataType::Binary, *from == DataType::Binary),
            Parameter::Integer => (DataType::Long, from.is_integer()),
            Parameter::Truncated => (DataType::Long, from.is_numeric()),
            Parameter::Float => (DataType::Double, from.is_numeric()),
            Parameter::Date => (DataType::Date, from.is_temporal()),
            Parameter::AnyTimestamp if *from == DataType::TimestampNtz => return Ok(arg),
            Parameter::Timestamp | Parameter::AnyTimestamp => {
                (DataType::Timestamp, from.is_temporal())
            }
            Parameter::Any => return Ok(arg),
        };
        if !is_accepted && !matches!(from, DataType::String | DataType::Void) {
            bail!(
                InvalidInput,
                "argument {} must be a {to}, not a {from}",
                index + 1
            );
        }
        arg.cast_to(&to)
    }
}
