//! `explode` and its like, which give a row for each element of an array or map.

use datafusion::common::{Column, NullHandling, UnnestOptions};
use sqlparser::ast::{Expr as SqlExpr, LateralView};

use super::attribute_id::AttributeId;
use super::calls::{CallSyntax, function_name};
use super::names::{ClauseScope, ColumnBinding, NamedPlan, NamedValue, name_parts, rename_values};
use super::stage::Stage;
use super::{Planner, unsupported};
use crate::error::{Result, bail};
use crate::expr::for_queries::POSITIONS;
use crate::expr::parse::{Ast, is_plain_call};
use crate::protocol::schema::DataType;

pub struct Generator {
    /// Arrays of one length in each row, and the attribute for the elements of each.
    unnested: Vec<(AttributeId, Ast)>,
    /// Whether an empty or NULL array gives a row of NULLs.
    pub is_outer: bool,
    pub columns: Vec<NamedValue>,
}

pub fn is_generator(name: &str) -> bool {
    let name = name.strip_suffix("_outer").unwrap_or(name);
    matches!(name, "explode" | "posexplode" | "inline")
}

pub fn as_generator_call(expr: &SqlExpr) -> Result<Option<CallSyntax<'_>>> {
    match expr {
        SqlExpr::Function(function) if is_generator(&function_name(function)) => {
            if !is_plain_call(function) {
                return unsupported(expr);
            }
            CallSyntax::new(function).map(Some)
        }
        _ => Ok(None),
    }
}

impl Generator {
    pub fn empty() -> Self {
        Self {
            unnested: Vec::new(),
            is_outer: false,
            columns: Vec::new(),
        }
    }

    pub fn arrays(&self) -> impl Iterator<Item = &Ast> {
        self.unnested.iter().map(|(_, array)| array)
    }
}

impl Planner<'_> {
    pub(super) fn generator(
        &mut self,
        name: &str,
        args: &[&SqlExpr],
        scope: &ClauseScope<'_>,
    ) -> Result<Generator> {
        let [argument] = args else {
            bail!(InvalidInput, "{name}() takes one array or map");
        };
        let collection = self.expression(argument, scope)?;
        let collection = self.shareable(collection)?;
        let mut generator = Generator::empty();
        generator.is_outer = name.ends_with("_outer");
        if name.starts_with("pos") {
            let positions = Ast::call(POSITIONS, [Ast::call("size", [collection.clone()])]);
            self.add_elements(&mut generator, "pos", positions)?;
        }
        match (name.starts_with("inline"), self.type_of(&collection)?) {
            (false, DataType::Array { .. }) => {
                self.add_elements(&mut generator, "col", collection)?
            }
            (false, DataType::Map { .. }) => {
                self.add_elements(
                    &mut generator,
                    "key",
                    Ast::call("map_keys", [collection.clone()]),
                )?;
                self.add_elements(
                    &mut generator,
                    "value",
                    Ast::call("map_values", [collection]),
                )?;
            }
            (true, DataType::Array { ref element, .. })
                if let DataType::Struct(fields) = &**element =>
            {
                self.add_elements(&mut generator, "col", collection)?;
                let element = generator.columns.remove(0).value;
                for field in fields {
                    let value = element.clone().field(&field.name);
                    generator.columns.push(NamedValue {
                        name: field.name.clone(),
                        value,
                    });
                }
            }
            (_, other) => bail!(InvalidInput, "{name}() cannot take a {other}"),
        }
        Ok(generator)
    }

    /// Gives `generator` a column of the elements of `array`.
    pub(super) fn add_elements(
        &mut self,
        generator: &mut Generator,
        name: &str,
        array: Ast,
    ) -> Result<()> {
        let DataType::Array { element, .. } = self.type_of(&array)? else {
            bail!(Internal, "only an array has elements");
        };
        let id = self.add_computed(name, *element, [&array]);
        generator.unnested.push((id, array));
        generator.columns.push(NamedValue {
            name: name.to_owned(),
            value: self.read(id),
        });
        Ok(())
    }

    pub(super) fn generate(&mut self, stage: &mut Stage, generator: &Generator) -> Result<()> {
        // Each array takes the name of its elements, as unnesting replaces it with them.
        self.add_columns(stage, &generator.unnested)?;
        let ids = generator.unnested.iter().map(|(id, _)| *id);
        let columns = ids
            .map(|id| Column::new_unqualified(&self.field(id).name))
            .collect();
        let options = UnnestOptions::new().with_null_handling(if generator.is_outer {
            NullHandling::PreserveAndExpandEmpty
        } else {
            NullHandling::Drop
        });
        stage.extend(|builder| builder.unnest_columns_with_options(columns, options))
    }

    /// The rows of `input` with a generator's, and the generator's own columns.
    pub(super) fn generated_relation(
        &mut self,
        mut input: Stage,
        generator: &Generator,
    ) -> Result<NamedPlan> {
        self.generate(&mut input, generator)?;
        let ids = self.materialize(&mut input, generator.columns.iter().map(|it| &it.value))?;
        let columns = std::iter::zip(&generator.columns, ids)
            .map(|(column, id)| ColumnBinding::new(&column.name, id))
            .collect();
        Ok(NamedPlan {
            plan: input.plan,
            columns,
        })
    }

    pub(super) fn lateral_view(
        &mut self,
        input: NamedPlan,
        view: &LateralView,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        let LateralView {
            lateral_view,
            lateral_view_name,
            lateral_col_alias,
            outer: is_outer,
        } = view;
        let Some(call) = as_generator_call(lateral_view)? else {
            return unsupported(view);
        };
        let scope = ClauseScope::new("LATERAL VIEW", &input.columns, outer);
        let mut generator = self.generator(&call.name, &call.args, &scope)?;
        generator.is_outer |= is_outer;
        rename_values(&mut generator.columns, lateral_col_alias)?;
        let generated = self.generated_relation(input.plan.into(), &generator)?;
        let mut relation = self.name_relation(generated, &name_parts(lateral_view_name)?, None)?;
        relation.columns.splice(0..0, input.columns);
        Ok(relation)
    }
}
