//! Our evaluator as one DataFusion function, so that an expression means in a query what it means
//! in a scan.
//!
//! Its first argument is a template: SQL text in which `` `$1` `` and so on stand for the other
//! arguments.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Mutex};

use arrow::datatypes::{DataType as ArrowType, Field as ArrowField, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};

use super::error::{DataFusionResult, from_datafusion, to_datafusion};
use crate::batch::rows::Rows;
use crate::error::{Result, err};
use crate::expr::bind::Scope;
use crate::expr::bound::BoundExpr;
use crate::expr::builder::string_literal;
use crate::expr::conform::{CastMode, conform};
use crate::protocol::arrow_types::{ArrowForm, ArrowSchemaOrigin, arrow_field, delta_fields};
use crate::protocol::schema::Field;
use crate::protocol::time_zone::TimeZone;
use crate::runtime::task;

/// The function's name, which plans show and by which they travel to a cluster.
pub const NAME: &str = "spark";

pub fn spark_udf() -> Arc<ScalarUDF> {
    Arc::new(ScalarUDF::new_from_impl(SparkUdf {
        signature: Signature::variadic_any(Volatility::Immutable),
        cache: Mutex::default(),
    }))
}

/// The name of a template's parameter. Index 0 is the argument after the template.
pub fn parameter_name(index: usize) -> String {
    format!("${}", index + 1)
}

/// A string literal for a template, in which nothing looks like a parameter.
pub fn escape_string(text: &str) -> String {
    string_literal(text).replace('`', "\\`")
}

/// The template with `arguments` in place of its parameters, or `None` if an argument is missing.
pub fn substitute(template: &str, arguments: &[String]) -> Option<String> {
    const PARAMETER_START: &str = "`$";
    let mut fragments = template.split(PARAMETER_START);
    let mut sql = fragments.next()?.to_owned();
    for fragment in fragments {
        if let Some((digits, rest)) = fragment.split_once('`')
            && let Ok(number) = digits.parse::<usize>()
        {
            sql.push_str(arguments.get(number.checked_sub(1)?)?);
            sql.push_str(rest);
        } else {
            sql.push_str(PARAMETER_START);
            sql.push_str(fragment);
        }
    }
    Some(sql)
}

#[derive(Debug)]
struct SparkUdf {
    signature: Signature,
    /// So that a template is bound once, and not for each batch.
    cache: Mutex<HashMap<TemplateKey, Arc<BoundTemplate>>>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct TemplateKey {
    sql: String,
    argument_types: Vec<ArrowType>,
}

#[derive(Debug)]
struct BoundTemplate {
    expr: BoundExpr,
    parameters: Vec<Field>,
}

impl SparkUdf {
    /// Binds a call's template to the types of its other arguments. `call_fields` describe all, the
    /// template first.
    fn bind(
        &self,
        template: Option<&ScalarValue>,
        call_fields: &[FieldRef],
    ) -> Result<Arc<BoundTemplate>> {
        let not_constant = || err!(InvalidInput, "{NAME}() takes a constant expression first");
        let sql = template
            .and_then(|value| value.try_as_str()?)
            .ok_or_else(not_constant)?;
        let arguments = call_fields.get(1..).ok_or_else(not_constant)?;
        let key = TemplateKey {
            sql: sql.to_owned(),
            argument_types: arguments
                .iter()
                .map(|field| field.data_type().clone())
                .collect(),
        };
        if let Some(cached) = task::lock(&self.cache).get(&key) {
            return Ok(cached.clone());
        }
        let parameter_fields = arguments
            .iter()
            .enumerate()
            .map(|(index, field)| ArrowField::clone(field).with_name(parameter_name(index)));
        let parameters = delta_fields(&parameter_fields.collect(), ArrowSchemaOrigin::Data)?;
        let expr = Scope::from_fields(&parameters, TimeZone::UTC).bind_value(sql)?;
        let bound = Arc::new(BoundTemplate { expr, parameters });
        Ok(task::lock(&self.cache).entry(key).or_insert(bound).clone())
    }

    fn evaluate(&self, call: &ScalarFunctionArgs) -> Result<ColumnarValue> {
        let template = match call.args.first() {
            Some(ColumnarValue::Scalar(template)) => Some(template),
            _ => None,
        };
        let bound = self.bind(template, &call.arg_fields)?;
        let mut rows = Rows::without_columns(call.number_rows);
        let arguments = call.args[1..].iter().zip(&bound.parameters);
        for (index, (argument, parameter)) in arguments.enumerate() {
            let array = argument
                .to_array(call.number_rows)
                .map_err(from_datafusion)?;
            rows.set(
                index,
                conform(&array, &parameter.data_type, CastMode::Cast)?,
            );
        }
        bound.expr.evaluate(&rows).map(ColumnarValue::Array)
    }
}

impl ScalarUDFImpl for SparkUdf {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[ArrowType]) -> DataFusionResult<ArrowType> {
        Err(to_datafusion(err!(
            InvalidInput,
            "the type of {NAME}() depends on its first argument's value"
        )))
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs<'_>) -> DataFusionResult<FieldRef> {
        let template = call.scalar_arguments.first().copied().flatten();
        let bound = self
            .bind(template, call.arg_fields)
            .map_err(to_datafusion)?;
        let field = Field::new(NAME, bound.expr.data_type.clone());
        Ok(Arc::new(arrow_field(&field, ArrowForm::Rows)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DataFusionResult<ColumnarValue> {
        self.evaluate(&call).map_err(to_datafusion)
    }
}

// All instances are the same function; their cache only saves work.
impl PartialEq for SparkUdf {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for SparkUdf {}

impl Hash for SparkUdf {
    fn hash<H: Hasher>(&self, state: &mut H) {
        NAME.hash(state);
    }
}
