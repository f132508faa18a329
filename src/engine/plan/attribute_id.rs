//! The numbers of attributes, which their names carry.

use std::collections::BTreeSet;

use crate::engine::udf::as_parameter;
use crate::expr::parse::Ast;

/// Attributes are numbered as they are made, so those of an outer query come before a subquery's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct AttributeId(pub usize);

impl AttributeId {
    pub fn of(ast: &Ast) -> Option<Self> {
        let (_, number) = as_parameter(ast)?.rsplit_once('#')?;
        number.parse().ok().map(Self)
    }

    /// Those that `asts` read.
    pub fn all_in<'a>(asts: impl IntoIterator<Item = &'a Ast>) -> BTreeSet<Self> {
        let mut found = BTreeSet::new();
        let mut pending: Vec<_> = asts.into_iter().collect();
        while let Some(ast) = pending.pop() {
            found.extend(Self::of(ast));
            pending.extend(&ast.args);
        }
        found
    }
}
