//! Our evaluator as a DataFusion function, so that an expression means in a query what it means in
//! a scan. Each expression is a function of its own, whose arguments are the columns that it reads.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::DataType as ArrowType;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature,
    Volatility,
};

use super::error::{DataFusionResult, from_datafusion, to_datafusion};
use crate::batch::rows::Rows;
use crate::error::Result;
use crate::expr::bind::Scope;
use crate::expr::bound::BoundExpr;
use crate::expr::conform::{CastMode, conform};
use crate::expr::parse::{Ast, Syntax};
use crate::protocol::schema::Field;
use crate::protocol::time_zone::TimeZone;

/// What qualifies a parameter's name, so that no lambda's variable can hide it.
const PARAMETER_QUALIFIER: &str = "$";
const MAX_NAME_CHARS: usize = 200;

/// An expression whose only names are its parameters.
#[derive(Debug, Clone, PartialEq)]
pub struct Template {
    pub ast: Ast,
    pub parameters: Vec<Field>,
    pub time_zone: TimeZone,
}

/// The node that reads the parameter of this name.
pub fn parameter(name: &str) -> Ast {
    Ast::leaf(Syntax::Name(vec![PARAMETER_QUALIFIER.into(), name.into()]))
}

/// The name of the parameter that `ast` is, if it is one.
pub fn as_parameter(ast: &Ast) -> Option<&str> {
    match &ast.syntax {
        Syntax::Name(parts) if parts.len() == 2 && parts[0] == PARAMETER_QUALIFIER => {
            Some(&parts[1])
        }
        _ => None,
    }
}

pub fn bind_template(ast: &Ast, parameters: &[Field], zone: TimeZone) -> Result<BoundExpr> {
    let mut scope = Scope::from_fields(parameters, zone);
    scope.relations[0].aliases.push(PARAMETER_QUALIFIER);
    scope.bind(ast)
}

impl Template {
    pub fn into_udf(self) -> Result<Arc<ScalarUDF>> {
        let expr = bind_template(&self.ast, &self.parameters, self.time_zone)?;
        let volatility = if expr.is_volatile() {
            Volatility::Volatile
        } else {
            Volatility::Immutable
        };
        let any_arguments = vec![TypeSignature::Nullary, TypeSignature::VariadicAny];
        Ok(Arc::new(ScalarUDF::new_from_impl(ExpressionUdf {
            name: self.name(),
            signature: Signature::one_of(any_arguments, volatility),
            template: self,
            expr,
        })))
    }

    /// The template of a function, if that is one of ours.
    pub fn of(function: &ScalarUDF) -> Option<&Self> {
        let ours: &ExpressionUdf = function.inner().downcast_ref()?;
        Some(&ours.template)
    }

    /// The expression with `arguments` in place of its parameters.
    pub fn substitute(&self, arguments: &[Ast]) -> Ast {
        self.ast.replaced(&mut |node| {
            let name = as_parameter(node)?;
            let index = self.parameters.iter().position(|it| it.name == name)?;
            arguments.get(index).cloned()
        })
    }

    /// What plans show. DataFusion tells some expressions apart only by it.
    fn name(&self) -> String {
        let text = self.ast.to_string().replace("$.", "");
        if text.len() <= MAX_NAME_CHARS {
            return format!("[{text}]");
        }
        let hash = xxhash_rust::xxh64::xxh64(text.as_bytes(), 0);
        format!("[{text:.MAX_NAME_CHARS$}...{hash:x}]")
    }
}

#[derive(Debug)]
struct ExpressionUdf {
    name: String,
    signature: Signature,
    template: Template,
    expr: BoundExpr,
}

impl ExpressionUdf {
    fn evaluate(&self, call: &ScalarFunctionArgs) -> Result<ColumnarValue> {
        let len = call.number_rows;
        let mut rows = Rows::without_columns(len);
        let arguments = call.args.iter().zip(&self.template.parameters);
        for (index, (argument, parameter)) in arguments.enumerate() {
            let array = argument.to_array(len).map_err(from_datafusion)?;
            rows.set(
                index,
                conform(&array, &parameter.data_type, CastMode::Cast)?,
            );
        }
        self.expr.evaluate(&rows).map(ColumnarValue::Array)
    }
}

impl ScalarUDFImpl for ExpressionUdf {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[ArrowType]) -> DataFusionResult<ArrowType> {
        Ok(self.expr.data_type.to_arrow())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DataFusionResult<ColumnarValue> {
        self.evaluate(&call).map_err(to_datafusion)
    }
}

impl PartialEq for ExpressionUdf {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.template == other.template
    }
}

impl Eq for ExpressionUdf {}

impl Hash for ExpressionUdf {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
