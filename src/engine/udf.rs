//! Our own expressions as one DataFusion function, so that they mean in a query what they mean in a scan.
//!
//! Its first argument is SQL text, in which `` `$1` `` and so on stand for the other arguments.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Mutex};

use arrow::datatypes::{DataType as Arrow, Field as ArrowField, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};

use super::{Outcome, theirs};
use crate::batch::rows::Rows;
use crate::error::{Result, bail, err};
use crate::expr::bind::Scope;
use crate::expr::bound::BoundExpr;
use crate::expr::builder::string_literal;
use crate::expr::conform::{CastMode, conform};
use crate::protocol::arrow_types::{ArrowForm, arrow_field, from_arrow};
use crate::protocol::schema::Field;
use crate::runtime::task;

pub const NAME: &str = "spark";

pub fn function() -> Arc<ScalarUDF> {
    let signature = Signature::variadic_any(Volatility::Immutable);
    Arc::new(ScalarUDF::new_from_impl(Evaluator {
        signature,
        bound: Mutex::default(),
    }))
}

/// The name of the `nth` argument after the text, counted from 0.
pub fn parameter(nth: usize) -> String {
    format!("${}", nth + 1)
}

/// A string constant in which nothing looks like a parameter.
pub fn literal(text: &str) -> String {
    string_literal(text).replace('`', "\\`")
}

/// The text with `arguments` in place of its parameters.
pub fn substitute(template: &str, arguments: &[String]) -> Option<String> {
    let mut pieces = template.split("`$");
    let mut sql = pieces.next()?.to_owned();
    for piece in pieces {
        match piece
            .split_once('`')
            .and_then(|(number, rest)| Some((number.parse::<usize>().ok()?, rest)))
        {
            Some((number, rest)) => sql.extend([arguments.get(number.checked_sub(1)?)?, rest]),
            None => sql.extend(["`$", piece]),
        }
    }
    Some(sql)
}

type Compiled = Arc<(BoundExpr, Vec<Field>)>;

#[derive(Debug)]
struct Evaluator {
    signature: Signature,
    bound: Mutex<HashMap<(String, Vec<Arrow>), Compiled>>,
}

impl Evaluator {
    fn compile(&self, template: Option<&ScalarValue>, arguments: &[FieldRef]) -> Result<Compiled> {
        let (Some(Some(Some(sql))), [_, arguments @ ..]) =
            (template.map(ScalarValue::try_as_str), arguments)
        else {
            bail!(InvalidInput, "{NAME}() takes a constant expression first");
        };
        let key = (
            sql.to_owned(),
            arguments.iter().map(|it| it.data_type().clone()).collect(),
        );
        if let Some(known) = task::lock(&self.bound).get(&key) {
            return Ok(known.clone());
        }
        let named = arguments
            .iter()
            .enumerate()
            .map(|(nth, it)| ArrowField::clone(it).with_name(parameter(nth)));
        let fields = from_arrow(&named.collect(), false)?;
        let compiled = Arc::new((Scope::of(&fields).value(sql)?, fields));
        Ok(task::lock(&self.bound)
            .entry(key)
            .or_insert(compiled)
            .clone())
    }

    fn evaluate(&self, call: &ScalarFunctionArgs) -> Result<ColumnarValue> {
        let template = if let Some(ColumnarValue::Scalar(text)) = call.args.first() {
            Some(text)
        } else {
            None
        };
        let compiled = self.compile(template, &call.arg_fields)?;
        let mut rows = Rows::without_columns(call.number_rows);
        for (at, (argument, field)) in call.args[1..].iter().zip(&compiled.1).enumerate() {
            rows.set(
                at,
                conform(
                    &argument.to_array(rows.len).map_err(super::ours)?,
                    &field.data_type,
                    CastMode::Cast,
                )?,
            );
        }
        compiled.0.evaluate(&rows).map(ColumnarValue::Array)
    }
}

impl ScalarUDFImpl for Evaluator {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[Arrow]) -> Outcome<Arrow> {
        Err(theirs(err!(
            InvalidInput,
            "the type of {NAME}() depends on its first argument's value"
        )))
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs<'_>) -> Outcome<FieldRef> {
        let compiled = self
            .compile(
                call.scalar_arguments.first().copied().flatten(),
                call.arg_fields,
            )
            .map_err(theirs)?;
        Ok(Arc::new(arrow_field(
            &Field::new(NAME, compiled.0.data_type.clone()),
            ArrowForm::Rows,
        )))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Outcome<ColumnarValue> {
        self.evaluate(&call).map_err(theirs)
    }
}

// All evaluators are the same function; what they hold only saves work.
impl PartialEq for Evaluator {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Evaluator {}

impl Hash for Evaluator {
    fn hash<H: Hasher>(&self, state: &mut H) {
        NAME.hash(state);
    }
}
