//! Grows a stage until it can evaluate an expression.

use datafusion::logical_expr::Expr;

use super::Planner;
use super::attribute_id::AttributeId;
use super::derivations::Derivation;
use super::stage::Stage;
use crate::error::{Result, bail};
use crate::expr::parse::Ast;
use crate::protocol::schema::DataType;

impl Planner<'_> {
    pub(super) fn has(&self, stage: &Stage, id: AttributeId) -> bool {
        let schema = stage.plan.schema();
        schema.has_column_with_unqualified_name(&self.field(id).name)
    }

    /// Extends the stage so that it can evaluate `ast`, and gives the form in which it can.
    pub(super) fn provide(&mut self, stage: &mut Stage, ast: &Ast) -> Result<Ast> {
        let ast = stage.substitute(ast);
        for id in AttributeId::all_in([&ast]) {
            self.provide_attribute(stage, id)?;
        }
        Ok(ast)
    }

    pub(super) fn provide_attribute(&mut self, stage: &mut Stage, id: AttributeId) -> Result<()> {
        if self.has(stage, id) {
            return Ok(());
        }
        match self.attribute(id).derivation.clone() {
            Some(Derivation::Window(call)) => self.add_window(stage, id, &call),
            Some(Derivation::Exists(subquery)) => self.add_exists(stage, id, &subquery),
            Some(Derivation::SubqueryAggregate(subquery)) => {
                self.add_subquery_aggregates(stage, &subquery)
            }
            Some(Derivation::Shared(value) | Derivation::Membership { value, .. }) => {
                self.add_columns(stage, &[(id, Ast::clone(&value))])
            }
            Some(Derivation::Aggregate(_) | Derivation::GroupingId(_)) => bail!(
                InvalidInput,
                "an aggregate can stand only in the SELECT list, HAVING and ORDER BY of its query, \
                 and with DISTINCT, ORDER BY takes only what is selected"
            ),
            None => {
                let name = self.field(id).name.split('#').next().unwrap_or_default();
                match stage.grouped_by {
                    Some(clause) => bail!(
                        InvalidInput,
                        "`{name}` is neither in {clause} nor inside an aggregate"
                    ),
                    None => bail!(
                        Unsupported,
                        "`{name}` cannot be used here: a subquery may name the columns of the query \
                         just around it, in its own WHERE, and in an outer join those of one side only"
                    ),
                }
            }
        }
    }

    /// Adds these attributes to the stage, each with its value.
    pub(super) fn add_columns(
        &mut self,
        stage: &mut Stage,
        columns: &[(AttributeId, Ast)],
    ) -> Result<()> {
        let mut added = Vec::new();
        for (id, value) in columns {
            let value = self.provide(stage, value)?;
            added.push(self.lower(&value)?.alias(&self.field(*id).name));
        }
        if added.is_empty() {
            return Ok(());
        }
        let all = [stage.columns(), added].concat();
        stage.extend(|builder| builder.project(all))
    }

    /// An attribute of the stage for each of `values`. No two are the same.
    pub(super) fn materialize<'a>(
        &mut self,
        stage: &mut Stage,
        values: impl IntoIterator<Item = &'a Ast>,
    ) -> Result<Vec<AttributeId>> {
        let mut ids = Vec::new();
        let mut added = Vec::new();
        for value in values {
            let provided = self.provide(stage, value)?;
            match AttributeId::of(&provided) {
                Some(id) if !ids.contains(&id) => ids.push(id),
                _ => {
                    let id = self.add_like("value", &provided)?;
                    added.push((id, provided));
                    ids.push(id);
                }
            }
        }
        self.add_columns(stage, &added)?;
        Ok(ids)
    }

    /// `values` as arguments for DataFusion's functions. Constants stay constants.
    pub(super) fn arguments(&mut self, stage: &mut Stage, values: &[Ast]) -> Result<Vec<Expr>> {
        let mut arguments = Vec::new();
        for value in values {
            let provided = self.provide(stage, value)?;
            arguments.push(self.lower(&provided)?);
        }
        Ok(arguments)
    }

    /// Leaves the stage only these attributes, in this order.
    pub(super) fn keep_only(&self, stage: &mut Stage, ids: &[AttributeId]) -> Result<()> {
        let columns: Vec<_> = ids.iter().map(|&id| self.column(id)).collect();
        stage.extend(|builder| builder.project(columns))
    }

    /// The name under which one of DataFusion's functions computes an attribute, in a type of its
    /// own choice.
    pub(super) fn raw_name(&self, id: AttributeId) -> String {
        format!("raw {}", self.field(id).name)
    }

    /// Turns the stage's columns of these names into attributes, in the attributes' types.
    pub(super) fn adopt(&self, stage: &mut Stage, raw: &[(String, AttributeId)]) -> Result<()> {
        let mut columns = stage.columns();
        for (column, stored) in columns.iter_mut().zip(stage.plan.schema().fields()) {
            let Some((_, id)) = raw.iter().find(|(name, _)| name == stored.name()) else {
                continue;
            };
            let field = self.field(*id);
            // The optimizer may widen a sum of decimals.
            let is_decimal = matches!(field.data_type, DataType::Decimal(..));
            if is_decimal || field.data_type.to_arrow() != *stored.data_type() {
                *column = self.call_evaluator(&self.read(*id), vec![column.clone()])?;
            }
            *column = column.clone().alias(&field.name);
        }
        stage.extend(|builder| builder.project(columns))
    }
}
