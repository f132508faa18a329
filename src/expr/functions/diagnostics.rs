//! Functions that examine an expression or fail a statement: `typeof`, `raise_error` and
//! `assert_true`.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, NullArray};

use super::call::FunctionCall;
use super::scalar::Parameter::{Any, Text};
use super::scalar::ReturnType::Fixed;
use super::scalar::ScalarFunction;
use super::scalar::Signature::Exact;
use crate::batch::rows::is_true;
use crate::error::{Result, bail};
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::protocol::schema::DataType;

static ASSERT_TRUE: ScalarFunction = ScalarFunction {
    names: &["assert_true"],
    signature: Exact(&[Any, Text]),
    returns: Fixed(DataType::Void),
    kernel: |call| {
        let is_broken = !&is_true(call.args[0].as_boolean());
        fail_at(call, is_broken.set_indices().next(), &call.args[1])
    },
};

pub(super) static RAISE_ERROR: ScalarFunction = ScalarFunction {
    names: &["raise_error"],
    signature: Exact(&[Text]),
    returns: Fixed(DataType::Void),
    kernel: |call| fail_at(call, (0..call.len).next(), &call.args[0]),
};

/// Binds `assert_true(condition[, message])`.
pub(super) fn bind_assert_true(mut args: Vec<BoundExpr>) -> Result<BoundExpr> {
    let condition = coerce::condition(args.remove(0))?;
    let default = || BoundExpr::string("the condition is not true");
    ASSERT_TRUE.bind(vec![condition, args.pop().unwrap_or_else(default)])
}

/// Fails with the message of `row`, if there is such a row.
fn fail_at(call: &FunctionCall<'_>, row: Option<usize>, messages: &ArrayRef) -> Result<ArrayRef> {
    match row {
        Some(row) if messages.is_null(row) => bail!(InvalidInput, "NULL"),
        Some(row) => bail!(InvalidInput, "{}", messages.as_string::<i32>().value(row)),
        None => Ok(Arc::new(NullArray::new(call.len))),
    }
}

/// A type as `typeof` spells it.
pub(super) fn type_name(data_type: &DataType) -> String {
    match data_type {
        DataType::Byte => "tinyint".into(),
        DataType::Short => "smallint".into(),
        DataType::Integer => "int".into(),
        DataType::Long => "bigint".into(),
        DataType::Array { element, .. } => format!("array<{}>", type_name(element)),
        DataType::Map { key, value, .. } => format!("map<{},{}>", type_name(key), type_name(value)),
        DataType::Struct(fields) => {
            let fields: Vec<_> = fields
                .iter()
                .map(|field| format!("{}:{}", field.name, type_name(&field.data_type)))
                .collect();
            format!("struct<{}>", fields.join(","))
        }
        other => other.to_string(),
    }
}
