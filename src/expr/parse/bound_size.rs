//! How large a syntax tree becomes when it is bound. Binding repeats some operands, so nesting them
//! would take exponential time and memory.

use super::ast::{Ast, Syntax};
use crate::expr::recurse;

pub(super) struct BoundSize {
    pub terms: usize,
    /// A constant is folded, and so costs nothing to repeat.
    is_constant: bool,
}

impl BoundSize {
    pub fn of(ast: &Ast) -> Self {
        let args: Vec<Self> = ast
            .args
            .iter()
            .map(|arg| recurse(|| Self::of(arg)))
            .collect();
        let mut terms = args
            .iter()
            .map(|arg| arg.terms)
            .fold(1, usize::saturating_add);
        if let Some((first, rest)) = args.split_first()
            && !first.is_constant
        {
            let repeats = repeats_of_first(&ast.syntax, rest);
            terms = terms.saturating_add(first.terms.saturating_mul(repeats));
        }
        let is_name = matches!(ast.syntax, Syntax::Name(_));
        Self {
            terms,
            is_constant: !is_name && args.iter().all(|arg| arg.is_constant),
        }
    }
}

/// How many more times a node holds its first argument, once it is bound.
fn repeats_of_first(syntax: &Syntax, rest: &[BoundSize]) -> usize {
    match syntax {
        Syntax::In if rest.iter().any(|item| !item.is_constant) => rest.len() - 1,
        Syntax::Call(name) if name == "nullif" || name == "nanvl" => 1,
        Syntax::Call(name) if name == "decode" => (rest.len() / 2).saturating_sub(1),
        _ => 0,
    }
}
