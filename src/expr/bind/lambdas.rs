//! Binds the functions that take a lambda.
//!
//! While a body is bound, its parameters stand as columns beyond those of any table. It is then
//! closed: whatever else it reads becomes an argument of the call. So code that looks for the
//! columns of an expression finds them all among the arguments, and never sees a parameter.

use super::Scope;
use crate::error::{Result, bail};
use crate::expr::bound::{BoundExpr, HigherOrder, MAX_PARAMETERS, Op};
use crate::expr::functions::nested::{bind_zip, map_type, wrong_arguments};
use crate::expr::parse::{Ast, Syntax};
use crate::expr::{coerce, recurse};
use crate::protocol::schema::{DataType, same_name};

/// The column that stands for the first parameter of an outermost lambda.
const FIRST_PLACEHOLDER: usize = usize::MAX / 2;

impl Scope<'_> {
    /// A call to the function `name`, whose last arguments are lambdas.
    pub(super) fn bind_higher_order(&self, name: &str, call: &Ast) -> Result<BoundExpr> {
        use DataType::{Array, Boolean, Integer, Map};
        use HigherOrder::*;
        let Some(function) = HigherOrder::from_name(name) else {
            bail!(Unsupported, "{name}() with a lambda is not supported");
        };
        let input_count = call.args.iter().take_while(|arg| !is_lambda(arg)).count();
        let (inputs, lambdas) = call.args.split_at(input_count);
        let mut args = self.bind_all(inputs)?;
        // A parameter does not tell which column its values are from.
        self.check_collations(&call.syntax, &args)?;

        let types: Vec<_> = args.iter().map(|arg| arg.data_type.clone()).collect();
        let parameters = match (function, types.as_slice(), lambdas.len()) {
            (Transform | Filter, [Array { element, .. }], 1) => vec![&**element, &Integer],
            (Exists | ForAll, [Array { element, .. }], 1) => vec![&**element],
            (MapFilter | TransformKeys | TransformValues, [Map { key, value, .. }], 1) => {
                vec![&**key, &**value]
            }
            (Aggregate, [Array { element, .. }, state], 1 | 2) => vec![state, &**element],
            (ZipWith, [Array { element: left, .. }, Array { element, .. }], 1) => {
                args = vec![bind_zip(args, vec!["0".into(), "1".into()])?];
                vec![&**left, &**element]
            }
            _ => return Err(wrong_arguments(name, &args)),
        };
        let required = match function {
            Transform | Filter => 1,
            _ => parameters.len(),
        };
        let mut captured = Vec::new();
        let mut body = self.bind_lambda(&lambdas[0], &parameters, required, &mut captured)?;
        match function {
            Filter | MapFilter | Exists | ForAll => body = coerce::condition(body)?,
            Aggregate => body = as_state(body, parameters[0])?,
            _ => {}
        }
        let mut bodies = vec![body];
        if let Some(finish) = lambdas.get(1) {
            bodies.push(self.bind_lambda(finish, &parameters[..1], 1, &mut captured)?);
        }
        let value = bodies[bodies.len() - 1].data_type.clone();
        let result = match function {
            Transform | ZipWith => DataType::array(value),
            Filter | MapFilter => types[0].clone(),
            Exists | ForAll => Boolean,
            Aggregate => value,
            TransformKeys => map_type(&value, parameters[1])?,
            TransformValues => DataType::map(parameters[0].clone(), value),
        };
        args.extend(captured);
        let op = Op::HigherOrder(function, bodies);
        Ok(BoundExpr::new(op, args, result))
    }

    /// The closed body of a lambda, which names at least `required` of the parameters.
    fn bind_lambda(
        &self,
        lambda: &Ast,
        types: &[&DataType],
        required: usize,
        captured: &mut Vec<BoundExpr>,
    ) -> Result<BoundExpr> {
        let Syntax::Lambda(names) = &lambda.syntax else {
            bail!(InvalidInput, "only a lambda can follow a lambda");
        };
        if !(required..=types.len()).contains(&names.len()) {
            let count = names.len();
            bail!(InvalidInput, "this lambda cannot have {count} parameters");
        }
        if let [first, second] = names.as_slice()
            && same_name(first, second)
        {
            bail!(InvalidInput, "a lambda has two parameters named `{first}`");
        }
        let mut body = lambda.args[0].clone();
        let first = next_placeholder(&body);
        for (index, (name, &data_type)) in names.iter().zip(types).enumerate() {
            let column = BoundExpr::column(vec![first + index], data_type.clone(), self.time_zone);
            substitute(&mut body, name, &column);
        }
        let mut body = self.bind(&body)?;
        close(&mut body, first, captured);
        Ok(body)
    }
}

pub(super) fn is_lambda(ast: &Ast) -> bool {
    matches!(ast.syntax, Syntax::Lambda(_))
}

/// The result of `aggregate`'s merge, in the type of its state.
fn as_state(merged: BoundExpr, state: &DataType) -> Result<BoundExpr> {
    let merged = merged.with_field_names_of(state);
    let common = coerce::common_type([state, &merged.data_type])?;
    if common.to_arrow() != state.to_arrow() {
        bail!(
            InvalidInput,
            "the lambda gives a {}, but the start is a {state}; cast the start",
            merged.data_type
        );
    }
    merged.cast_to(state)
}

/// The first placeholder after those of the enclosing lambdas that `ast` reads.
fn next_placeholder(ast: &Ast) -> usize {
    let own = match &ast.syntax {
        Syntax::Literal(value) => value.as_column().map_or(0, |path| path[0] + 1),
        _ => 0,
    };
    let inner = ast.args.iter().map(|arg| recurse(|| next_placeholder(arg)));
    inner.fold(own.max(FIRST_PLACEHOLDER), usize::max)
}

/// Puts `placeholder` wherever `name` means the parameter.
fn substitute(ast: &mut Ast, name: &str, placeholder: &BoundExpr) {
    match &ast.syntax {
        Syntax::Lambda(inner) if inner.iter().any(|inner| same_name(inner, name)) => {}
        Syntax::Name(parts) if same_name(&parts[0], name) => {
            let root = Ast::literal(placeholder.clone());
            *ast = parts[1..].iter().fold(root, |parent, field| {
                Ast::new(Syntax::Field(field.clone()), vec![parent])
            });
        }
        _ => {
            for arg in &mut ast.args {
                recurse(|| substitute(arg, name, placeholder));
            }
        }
    }
}

/// Renumbers a body's columns as [`Op::HigherOrder`] describes. Its own parameters start at `first`.
fn close(node: &mut BoundExpr, first: usize, captured: &mut Vec<BoundExpr>) {
    match &mut node.op {
        Op::Column(path) if path[0] >= first => path[0] -= first,
        Op::Column(_) => {
            let known = captured.iter().position(|known| known == node);
            let position = known.unwrap_or_else(|| {
                captured.push(node.clone());
                captured.len() - 1
            });
            node.op = Op::Column(vec![MAX_PARAMETERS + position]);
        }
        _ => {
            for arg in &mut node.args {
                recurse(|| close(arg, first, captured));
            }
        }
    }
}
