//! A plan in the making, and the expressions that it has computed.

use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};

use super::attribute_id::AttributeId;
use super::extend;
use crate::engine::error::DataFusionResult;
use crate::error::Result;
use crate::expr::parse::Ast;

#[derive(Clone)]
pub struct Stage {
    pub plan: LogicalPlan,
    /// Expressions that the plan has computed, and what now stands for each.
    pub computed: Vec<(Ast, Ast)>,
    /// The clause that has grouped the rows, after which only its keys are left.
    pub grouped_by: Option<&'static str>,
}

impl From<LogicalPlan> for Stage {
    fn from(plan: LogicalPlan) -> Self {
        Self {
            plan,
            computed: Vec::new(),
            grouped_by: None,
        }
    }
}

impl Stage {
    pub fn extend(
        &mut self,
        step: impl FnOnce(LogicalPlanBuilder) -> DataFusionResult<LogicalPlanBuilder>,
    ) -> Result<()> {
        self.plan = extend(std::mem::take(&mut self.plan), step)?;
        Ok(())
    }

    pub fn columns(&self) -> Vec<Expr> {
        let columns = self.plan.schema().columns().into_iter();
        columns.map(Expr::Column).collect()
    }

    /// `ast`, reading whatever has been computed already.
    pub fn substitute(&self, ast: &Ast) -> Ast {
        ast.replaced(&mut |node| {
            let (_, stand_in) = self.computed.iter().find(|(value, _)| value == node)?;
            Some(stand_in.clone())
        })
    }

    /// Notes that `stand_in` holds `value`. A constant stays one, as some arguments must be.
    pub fn remember(&mut self, value: Ast, stand_in: Ast) {
        if !AttributeId::all_in([&value]).is_empty() {
            self.computed.insert(0, (value, stand_in));
        }
    }
}
