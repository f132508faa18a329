//! Attributes: the columns of a plan's steps, and the types of the expressions over them.

use std::collections::BTreeSet;

use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::Expr;

use super::attribute_id::AttributeId;
use super::derivations::Derivation;
use super::{BlockId, Planner};
use crate::batch::rows::Rows;
use crate::engine::error::from_datafusion;
use crate::engine::udf::{Template, bind_template, parameter};
use crate::error::{Result, bail};
use crate::expr::bound::BoundExpr;
use crate::expr::for_queries::NORMALIZE_FLOATS;
use crate::expr::parse::Ast;
use crate::protocol::schema::{COLLATIONS, DataType, Field};

pub struct Attribute {
    /// Its name ends in `#` and its number.
    pub field: Field,
    /// The item of a FROM clause that it belongs to, if any.
    pub source: Option<BlockId>,
    /// How to compute it in a plan that lacks it.
    pub derivation: Option<Derivation>,
}

impl Planner<'_> {
    pub(super) fn next_attribute(&self) -> AttributeId {
        AttributeId(self.attributes.len())
    }

    pub(super) fn add_attribute(&mut self, mut field: Field) -> AttributeId {
        let id = self.next_attribute();
        let label = field.name.split('#').next().unwrap_or_default();
        field.name = format!("{label:.40}#{}", id.0);
        self.attributes.push(Attribute {
            field,
            source: None,
            derivation: None,
        });
        id
    }

    /// A new attribute of this type. It has a collation if its strings may come from one of
    /// `operands` that has.
    pub(super) fn add_computed<'a>(
        &mut self,
        label: &str,
        data_type: DataType,
        operands: impl IntoIterator<Item = &'a Ast>,
    ) -> AttributeId {
        let mut field = Field::new(label, data_type);
        if has_strings(&field.data_type) && self.has_collation(operands) {
            let collations = serde_json::json!({ label: "derived" });
            field.metadata.insert(COLLATIONS.into(), collations);
        }
        self.add_attribute(field)
    }

    /// A new attribute for the value of `ast`.
    pub(super) fn add_like(&mut self, label: &str, ast: &Ast) -> Result<AttributeId> {
        if let Some(id) = AttributeId::of(ast) {
            return Ok(self.add_attribute(self.field(id).clone()));
        }
        let data_type = self.type_of(ast)?;
        Ok(self.add_computed(label, data_type, [ast]))
    }

    /// Says how to compute an attribute, and gives the node that reads it.
    pub(super) fn derive_by(&mut self, id: AttributeId, derivation: Derivation) -> Ast {
        self.attributes[id.0].derivation = Some(derivation);
        self.read(id)
    }

    /// The value that `ast` holds, if it is an attribute that shares one.
    pub(super) fn shared_value(&self, ast: &Ast) -> Option<&Ast> {
        match self.attribute(AttributeId::of(ast)?).derivation.as_ref()? {
            Derivation::Shared(value) => Some(value),
            _ => None,
        }
    }

    /// Makes an attribute a plain column, for the queries that read the one that has computed it.
    pub(super) fn settle(&mut self, id: AttributeId) {
        self.attributes[id.0].derivation = None;
    }

    pub(super) fn attribute(&self, id: AttributeId) -> &Attribute {
        &self.attributes[id.0]
    }

    pub(super) fn set_source(&mut self, id: AttributeId, source: BlockId) {
        self.attributes[id.0].source = Some(source);
    }

    pub(super) fn field(&self, id: AttributeId) -> &Field {
        &self.attribute(id).field
    }

    /// The node that reads an attribute.
    pub(super) fn read(&self, id: AttributeId) -> Ast {
        parameter(&self.field(id).name)
    }

    /// Whether planning has made this node, as a query's text could spell one like it.
    pub(super) fn is_attribute(&self, ast: &Ast) -> bool {
        AttributeId::of(ast).is_some_and(|id| id < self.next_attribute() && *ast == self.read(id))
    }

    pub(super) fn column(&self, id: AttributeId) -> Expr {
        Expr::Column(Column::new_unqualified(&self.field(id).name))
    }

    /// The attributes that `asts` read, and those from which these are derived.
    pub(super) fn dependencies<'a>(
        &self,
        asts: impl IntoIterator<Item = &'a Ast>,
    ) -> BTreeSet<AttributeId> {
        let mut found = BTreeSet::new();
        let mut pending = AttributeId::all_in(asts);
        while let Some(id) = pending.pop_last() {
            if found.insert(id)
                && let Some(derivation) = &self.attribute(id).derivation
            {
                pending.extend(AttributeId::all_in(derivation.operands()));
            }
        }
        found
    }

    fn fields_in(&self, ast: &Ast) -> Vec<Field> {
        let ids = AttributeId::all_in([ast]).into_iter();
        ids.map(|id| self.field(id).clone()).collect()
    }

    pub(super) fn bind(&self, ast: &Ast) -> Result<BoundExpr> {
        bind_template(ast, &self.fields_in(ast), self.environment.time_zone)
    }

    pub(super) fn type_of(&self, ast: &Ast) -> Result<DataType> {
        match AttributeId::of(ast) {
            Some(id) => Ok(self.field(id).data_type.clone()),
            None => Ok(self.bind(ast)?.data_type),
        }
    }

    /// The value of an expression that reads no column, as a constant of this type.
    pub(super) fn constant(&self, ast: &Ast, to: &DataType, what: &str) -> Result<BoundExpr> {
        if !AttributeId::all_in([ast]).is_empty() {
            bail!(InvalidInput, "{what} must be a constant");
        }
        let cast = self.bind(&ast.clone().cast_to(to.clone()))?;
        let value = cast.evaluate(&Rows::without_columns(1))?;
        Ok(BoundExpr::literal(value, to.clone()))
    }

    pub(super) fn integer_constant(&self, ast: &Ast, what: &str) -> Result<i64> {
        let value = self.constant(ast, &DataType::Long, what)?.as_long();
        match value {
            Some(value) if self.type_of(ast)?.is_integer() => Ok(value),
            _ => bail!(InvalidInput, "{what} must be an integer"),
        }
    }

    fn has_collation<'a>(&self, asts: impl IntoIterator<Item = &'a Ast>) -> bool {
        let mut ids = AttributeId::all_in(asts).into_iter();
        ids.any(|id| self.field(id).has_collation())
    }

    /// `ast` in a form whose bytes DataFusion may hash and order, for the clause `purpose`.
    pub(super) fn key(&self, ast: Ast, purpose: &str) -> Result<Ast> {
        let data_type = self.type_of(&ast)?;
        if data_type.any(&|inner| matches!(inner, DataType::Map { .. } | DataType::Variant)) {
            bail!(InvalidInput, "{purpose} cannot compare a {data_type}");
        }
        if has_strings(&data_type) && self.has_collation([&ast]) {
            bail!(
                Unsupported,
                "{purpose} would compare strings by a collation, which is not supported"
            );
        }
        if data_type.any(&DataType::is_float) {
            return Ok(Ast::call(NORMALIZE_FLOATS, [ast]));
        }
        Ok(ast)
    }

    /// `ast` for a plan that has all its attributes.
    pub(super) fn lower(&self, ast: &Ast) -> Result<Expr> {
        if let Some(id) = AttributeId::of(ast) {
            return Ok(self.column(id));
        }
        let ids = AttributeId::all_in([ast]);
        if ids.is_empty()
            && let bound = self.bind(ast)?
            && bound.data_type.is_primitive()
            && let Some(value) = bound.as_literal()
        {
            let value = ScalarValue::try_from_array(value, 0).map_err(from_datafusion)?;
            return Ok(Expr::Literal(value, None));
        }
        self.call_evaluator(ast, ids.into_iter().map(|id| self.column(id)).collect())
    }

    /// `ast`, with `arguments` for its attributes in the order of their numbers.
    pub(super) fn call_evaluator(&self, ast: &Ast, arguments: Vec<Expr>) -> Result<Expr> {
        let template = Template {
            ast: ast.clone(),
            parameters: self.fields_in(ast),
            time_zone: self.environment.time_zone,
        };
        Ok(template.into_udf()?.call(arguments))
    }
}

fn has_strings(data_type: &DataType) -> bool {
    data_type.any(&|inner| *inner == DataType::String)
}
