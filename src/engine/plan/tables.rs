//! One item of a FROM clause: a table, a subquery or a table function.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{
    DataType as ArrowType, Field as ArrowField, Schema, TimestampMicrosecondType,
};
use chrono::DateTime;
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::functions_table::generate_series::{GenSeriesArgs, GenerateSeriesTable};
use datafusion::logical_expr::{JoinType, LogicalPlan, LogicalPlanBuilder};
use sqlparser::ast::{
    Expr as SqlExpr, FunctionArg, FunctionArgExpr, TableFactor, TableFunctionArgs, TableSample,
    TableSampleKind, TableSampleQuantity, TableSampleUnit, TableVersion,
};

use super::calls::positional;
use super::generators::is_generator;
use super::names::{ClauseScope, ColumnBinding, NamedPlan, Visibility, name_parts};
use super::stage::Stage;
use super::{Planner, refuse, unsupported};
use crate::engine::error::from_datafusion;
use crate::engine::inputs::{Input, Reference, ReferenceTarget};
use crate::engine::provider::DeltaTableProvider;
use crate::engine::statement::STATEMENT_FUNCTION;
use crate::error::{Context, Result, bail, err};
use crate::expr::arithmetic::Arithmetic;
use crate::expr::compare::Comparison;
use crate::expr::parse::{Ast, Syntax};
use crate::import::{FILE_METADATA, file_metadata_field};
use crate::protocol::schema::{self, DataType, Field};
use crate::snapshot::Snapshot;
use crate::transaction::time_travel::AsOf;

/// The input of a SELECT without FROM.
pub fn one_row() -> Result<LogicalPlan> {
    let has_row = true;
    LogicalPlanBuilder::empty(has_row)
        .build()
        .map_err(from_datafusion)
}

fn hide_last_column(mut relation: NamedPlan) -> NamedPlan {
    if let Some(last) = relation.columns.last_mut() {
        last.visibility = Visibility::Hidden;
    }
    relation
}

impl Planner<'_> {
    pub(super) fn table(
        &mut self,
        factor: &TableFactor,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        match factor {
            TableFactor::Table {
                name,
                alias,
                args,
                with_hints,
                version,
                with_ordinality,
                partitions,
                json_path,
                sample,
                index_hints,
            } => {
                refuse([
                    (
                        "a table hint",
                        !with_hints.is_empty() || !index_hints.is_empty(),
                    ),
                    ("WITH ORDINALITY", *with_ordinality),
                    ("PARTITION", !partitions.is_empty()),
                    ("a JSON path after a table", json_path.is_some()),
                    (
                        "AS OF on a table function",
                        args.is_some() && version.is_some(),
                    ),
                ])?;
                let parts = name_parts(name)?;
                let relation = match args {
                    Some(TableFunctionArgs {
                        args,
                        settings: None,
                    }) => {
                        let function = parts.join(".").to_ascii_lowercase();
                        self.table_function(&function, args, outer)?
                    }
                    Some(_) => return unsupported(factor),
                    None => {
                        let as_of = version
                            .as_ref()
                            .map(|it| self.time_travel(it))
                            .transpose()?;
                        self.named_table(parts.clone(), as_of)?
                    }
                };
                let relation = self.name_relation(relation, &parts, alias.as_ref())?;
                self.sample(relation, sample.as_ref())
            }
            TableFactor::Derived {
                lateral,
                subquery,
                alias,
                sample,
            } => {
                refuse([("a LATERAL subquery", *lateral)])?;
                let relation = self.query(subquery, outer)?;
                let relation = self.name_relation(relation, &[], alias.as_ref())?;
                self.sample(relation, sample.as_ref())
            }
            TableFactor::NestedJoin {
                table_with_joins,
                alias,
            } => {
                let relation = self.joined_tables(table_with_joins, outer)?;
                match alias {
                    Some(alias) => self.name_relation(relation, &[], Some(alias)),
                    None => Ok(relation),
                }
            }
            TableFactor::Function { .. } => {
                let nothing = NamedPlan {
                    plan: one_row()?,
                    columns: Vec::new(),
                };
                self.lateral_function(nothing, factor, JoinType::Inner, outer)
            }
            TableFactor::Pivot { .. } => self.pivot(factor, outer),
            TableFactor::Unpivot { .. } => self.unpivot(factor, outer),
            other => unsupported(other),
        }
    }

    /// `left, LATERAL explode(..)`.
    pub(super) fn lateral_function(
        &mut self,
        left: NamedPlan,
        factor: &TableFactor,
        join_type: JoinType,
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        let TableFactor::Function {
            lateral: _,
            name,
            args,
            with_ordinality: false,
            alias,
        } = factor
        else {
            return unsupported(factor);
        };
        let name = name.to_string().to_ascii_lowercase();
        if !is_generator(&name) {
            return unsupported(factor);
        }
        let scope = ClauseScope::new("FROM", &left.columns, outer);
        let mut generator = self.generator(&name, &positional(args)?, &scope)?;
        generator.is_outer |= join_type == JoinType::Left;
        let generated = self.generated_relation(left.plan.into(), &generator)?;
        let mut relation = self.name_relation(generated, &[], alias.as_ref())?;
        relation.columns.splice(0..0, left.columns);
        Ok(relation)
    }

    pub(super) fn named_table(
        &mut self,
        parts: Vec<String>,
        as_of: Option<AsOf>,
    ) -> Result<NamedPlan> {
        if let [name] = parts.as_slice()
            && let Some(relation) = self.common_table(name)?
        {
            if as_of.is_some() {
                bail!(
                    InvalidInput,
                    "`{name}` is a WITH query, which has no versions"
                );
            }
            return Ok(relation);
        }
        let label = parts.join(".");
        self.input(&label, ReferenceTarget::Name { parts, as_of })
    }

    fn input(&mut self, label: &str, target: ReferenceTarget) -> Result<NamedPlan> {
        let reference = Reference {
            target,
            database: self.database.clone(),
            wants_file_metadata: self.names_file_metadata,
        };
        let inputs = self.environment.inputs;
        let Some((_, input)) = inputs.iter().find(|(known, _)| *known == reference) else {
            self.missing_input = Some(reference);
            bail!(Internal, "{label} is not open");
        };
        match input {
            Input::Table(snapshot) => self.scan_snapshot(label, snapshot),
            Input::Rows(source) => {
                self.scan_local(label, Arc::new(source.to_table()?), &source.fields)
            }
            Input::RowsWithFileMetadata(source) => self
                .scan_local(label, Arc::new(source.to_table()?), &source.fields)
                .map(hide_last_column),
            Input::View(view) => {
                // An error deep in a chain of views names only the outermost.
                let is_outermost = self.database.is_none();
                let planned = self.view(view);
                if is_outermost {
                    planned.context(|| format!("in the view {label}"))
                } else {
                    planned
                }
            }
        }
    }

    fn scan_snapshot(&mut self, label: &str, snapshot: &Snapshot) -> Result<NamedPlan> {
        let mut fields = snapshot.config().fields.clone();
        let has_metadata =
            self.names_file_metadata && schema::position(&fields, FILE_METADATA).is_none();
        if has_metadata {
            fields.push(file_metadata_field());
        }
        let provider = DeltaTableProvider::with_fields(snapshot, &fields);
        self.reads_table = true;
        self.reads_local_rows |= provider.url.starts_with("memory:");
        let relation = self.scan(label, Arc::new(provider), &fields)?;
        Ok(if has_metadata {
            hide_last_column(relation)
        } else {
            relation
        })
    }

    /// A scan of rows that only this process has.
    pub(super) fn scan_local(
        &mut self,
        label: &str,
        provider: Arc<dyn TableProvider>,
        fields: &[Field],
    ) -> Result<NamedPlan> {
        self.reads_local_rows = true;
        self.scan(label, provider, fields)
    }

    fn scan(
        &mut self,
        label: &str,
        provider: Arc<dyn TableProvider>,
        fields: &[Field],
    ) -> Result<NamedPlan> {
        let scan = LogicalPlanBuilder::scan(
            TableReference::bare(label),
            provider_as_source(provider),
            None,
        );
        let mut stage = Stage::from(
            scan.and_then(LogicalPlanBuilder::build)
                .map_err(from_datafusion)?,
        );
        let mut columns = Vec::new();
        let mut renamed = Vec::new();
        for (field, stored) in fields.iter().zip(stage.columns()) {
            let id = self.add_attribute(field.clone());
            columns.push(ColumnBinding::new(&field.name, id));
            renamed.push(stored.alias(&self.field(id).name));
        }
        stage.extend(|builder| builder.project(renamed))?;
        Ok(NamedPlan {
            plan: stage.plan,
            columns,
        })
    }

    fn table_function(
        &mut self,
        name: &str,
        args: &[FunctionArg],
        outer: Option<&ClauseScope<'_>>,
    ) -> Result<NamedPlan> {
        let scope = ClauseScope::new("FROM", &[], outer);
        if name == "read_files" {
            return self.read_files(args);
        }
        let args = positional(args)?;
        let target = match (name, args.as_slice()) {
            _ if is_generator(name) => {
                let generator = self.generator(name, &args, &scope)?;
                return self.generated_relation(one_row()?.into(), &generator);
            }
            ("range" | "generate_series", _) => return self.series(name, &args),
            ("table_changes", [table, from, to @ ..]) if to.len() <= 1 => {
                ReferenceTarget::Changes {
                    table: self.text_argument(table)?,
                    from: self.version_or_time(from)?,
                    to: to.first().map(|to| self.version_or_time(to)).transpose()?,
                }
            }
            ("table_changes", _) => bail!(
                InvalidInput,
                "table_changes takes a table's name in quotes, a first version or time, and maybe a last"
            ),
            (STATEMENT_FUNCTION, [text]) => ReferenceTarget::Statement(self.text_argument(text)?),
            _ => bail!(Unsupported, "the table function {name}() is not supported"),
        };
        self.input(name, target)
    }

    fn argument(&mut self, expr: &SqlExpr) -> Result<Ast> {
        let value = self.expression(expr, &ClauseScope::new("FROM", &[], None))?;
        // The query is planned again for each input, and must name the same ones each time.
        refuse([("a random value in FROM", self.bind(&value)?.is_volatile())])?;
        Ok(value)
    }

    fn text_argument(&mut self, expr: &SqlExpr) -> Result<String> {
        let value = self.argument(expr)?;
        let text = self.constant(&value, &DataType::String, "a table function's argument")?;
        let text = text.as_text().map(str::to_owned);
        text.ok_or_else(|| err!(InvalidInput, "a table function's argument must not be NULL"))
    }

    fn read_files(&mut self, args: &[FunctionArg]) -> Result<NamedPlan> {
        let [
            FunctionArg::Unnamed(FunctionArgExpr::Expr(path)),
            named @ ..,
        ] = args
        else {
            bail!(InvalidInput, "read_files takes a path first");
        };
        let mut options = Vec::new();
        for arg in named {
            let FunctionArg::Named {
                name,
                arg: FunctionArgExpr::Expr(value),
                operator: _,
            } = arg
            else {
                bail!(
                    InvalidInput,
                    "read_files takes options as name => value, not {arg}"
                );
            };
            options.push((name.value.clone(), self.text_argument(value)?));
        }
        let path = self.text_argument(path)?;
        self.input("read_files", ReferenceTarget::Files { path, options })
    }

    /// Spark's `range`, or `generate_series`, which includes its end.
    fn series(&mut self, name: &str, args: &[&SqlExpr]) -> Result<NamedPlan> {
        let mut numbers = Vec::new();
        for arg in args {
            let number = self.argument(arg)?;
            numbers.push(self.integer_constant(&number, "a bound or step")?);
        }
        let (start, end, step) = match numbers[..] {
            [end] => (0, end, 1),
            [start, end] => (start, end, 1),
            // The fourth is a number of partitions.
            [start, end, step] | [start, end, step, _] if step != 0 => (start, end, step),
            _ => bail!(
                InvalidInput,
                "{name}() takes an end, or a start, an end and a step that is not 0"
            ),
        };
        let include_end = name == "generate_series";
        let series = GenSeriesArgs::Int64Args {
            start,
            end,
            step,
            include_end,
            name: "range",
        };
        let schema = Schema::new(vec![ArrowField::new("value", ArrowType::Int64, false)]);
        let table = GenerateSeriesTable::new(Arc::new(schema), series);
        let mut relation = self.scan_local(
            name,
            Arc::new(table),
            &[Field::new("value", DataType::Long)],
        )?;
        if !include_end {
            // Release 0.1.0 knew the column as `value`.
            let column = &mut relation.columns[0];
            column.visibility = Visibility::Hidden;
            let id = ColumnBinding::new("id", column.attribute);
            relation.columns.push(id);
        }
        Ok(relation)
    }

    fn time_travel(&mut self, version: &TableVersion) -> Result<AsOf> {
        match version {
            TableVersion::VersionAsOf(number) => match self.text_argument(number)?.parse() {
                Ok(version) => Ok(AsOf::Version(version)),
                Err(_) => bail!(InvalidInput, "{number} is not a version"),
            },
            TableVersion::TimestampAsOf(time) | TableVersion::ForSystemTimeAsOf(time) => {
                self.time(time)
            }
            other => bail!(
                Unsupported,
                "{other} is not supported; write VERSION AS OF or TIMESTAMP AS OF"
            ),
        }
    }

    fn version_or_time(&mut self, expr: &SqlExpr) -> Result<AsOf> {
        let value = self.argument(expr)?;
        if self.type_of(&value)?.is_integer() {
            return self.time_travel(&TableVersion::VersionAsOf(expr.clone()));
        }
        self.time(expr)
    }

    fn time(&mut self, expr: &SqlExpr) -> Result<AsOf> {
        let value = self.argument(expr)?;
        let time = self.constant(&value, &DataType::Timestamp, "a time")?;
        time.as_literal()
            .and_then(|time| {
                time.as_primitive_opt::<TimestampMicrosecondType>()?
                    .iter()
                    .next()?
            })
            .and_then(DateTime::from_timestamp_micros)
            .map(AsOf::Timestamp)
            .ok_or_else(|| err!(InvalidInput, "{expr} is not a time"))
    }

    fn sample(
        &mut self,
        relation: NamedPlan,
        sample: Option<&TableSampleKind>,
    ) -> Result<NamedPlan> {
        let Some(
            TableSampleKind::BeforeTableAlias(sample) | TableSampleKind::AfterTableAlias(sample),
        ) = sample
        else {
            return Ok(relation);
        };
        let TableSample {
            modifier: _,
            name: None,
            quantity:
                Some(TableSampleQuantity {
                    parenthesized: _,
                    value,
                    unit: Some(unit),
                }),
            seed: None,
            bucket: None,
            offset: None,
        } = &**sample
        else {
            return unsupported(sample);
        };
        let mut stage = Stage::from(relation.plan);
        match unit {
            TableSampleUnit::Rows => {
                let count = self.row_count(value, "TABLESAMPLE")?;
                stage.extend(|builder| builder.limit(0, Some(count)))?;
            }
            TableSampleUnit::Percent => {
                let percent = self.argument(value)?;
                let percent =
                    Ast::literal(self.constant(&percent, &DataType::Double, "PERCENT")?);
                let bounds =
                    [(Comparison::GtEq, 0), (Comparison::LtEq, 100)].map(|(comparison, bound)| {
                        percent.clone().compare(comparison, Ast::long(bound))
                    });
                if !self.bind(&Ast::new(Syntax::And, bounds.into()))?.is_true() {
                    bail!(InvalidInput, "TABLESAMPLE takes from 0 to 100 PERCENT");
                }
                let draw = Ast::call("rand", []).arithmetic(Arithmetic::Multiply, Ast::long(100));
                self.filter(&mut stage, &[draw.compare(Comparison::Lt, percent)])?;
            }
        }
        Ok(NamedPlan {
            plan: stage.plan,
            columns: relation.columns,
        })
    }
}
