//! One query, from its text to its rows.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::error::DataFusionError;
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{
    SendableRecordBatchStream, SessionState, SessionStateBuilder, SessionStateDefaults,
};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::ExprPlanner;
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
use futures::{StreamExt, TryStreamExt, stream};

use super::changes::Feed;
use super::provider::{Provider, in_lower_case};
use super::statement::{self, Reference, Rewriter};
use super::{Outcome, ours, planners, udf};
use crate::batch::rows::batch_of;
use crate::error::Result;
use crate::{AsOf, Batches, Options, Snapshot, Table};

/// The most keys of a join's smaller side that are each looked for. Beyond that, only their range skips files.
const JOIN_KEYS: usize = 20_000;
/// Below this, DataFusion's operators cannot get their working memory.
const MIN_MEMORY: usize = 64 << 20;

pub enum Input {
    Snapshot(Snapshot),
    Changes(Table, AsOf, AsOf),
}

pub struct Query {
    statement: Statement,
    rewritten: Rewriter,
    context: SessionContext,
    /// The tables' column names, by their lower case.
    columns: HashMap<String, String>,
    /// Whether every input can be read in another process.
    is_portable: bool,
    /// Where the plan runs, if not where it is made.
    runner: Option<SessionState>,
}

fn state(options: &Options) -> Outcome<SessionState> {
    let mut config = SessionConfig::new();
    let settings = config.options_mut();
    settings.sql_parser.parse_float_as_decimal = true;
    settings.sql_parser.map_string_types_to_utf8view = false;
    settings.sql_parser.default_null_ordering = "nulls_min".into();
    settings.execution.time_zone = Some("UTC".into());
    settings
        .optimizer
        .hash_join_inlist_pushdown_max_distinct_values = JOIN_KEYS;
    settings.optimizer.hash_join_inlist_pushdown_max_size = JOIN_KEYS * 64;
    let pool = FairSpillPool::new(options.settings.memory.limit().max(MIN_MEMORY));
    let runtime = RuntimeEnvBuilder::new().with_memory_pool(Arc::new(pool));
    let runtime = options
        .settings
        .spill_dir
        .iter()
        .fold(runtime, RuntimeEnvBuilder::with_temp_file_path);
    let spark: Arc<dyn ExprPlanner> = Arc::new(planners::Spark);
    let builder = SessionStateBuilder::new()
        .with_default_features()
        .with_config(config)
        .with_runtime_env(runtime.build_arc()?)
        .with_type_planner(Arc::new(planners::Spark))
        .with_expr_planners([vec![spark], SessionStateDefaults::default_expr_planners()].concat())
        .with_scalar_functions(
            [
                SessionStateDefaults::default_scalar_functions(),
                vec![udf::function()],
            ]
            .concat(),
        );
    Ok(builder.build())
}

impl Query {
    pub fn parse(sql: &str, options: &Options) -> Result<Self> {
        let (statement, rewritten) = statement::parse(sql)?;
        Ok(Self {
            statement: Statement::Statement(Box::new(statement)),
            rewritten,
            context: SessionContext::new_with_state(state(options).map_err(ours)?),
            columns: HashMap::new(),
            is_portable: true,
            runner: None,
        })
    }

    /// What the query reads, each with the label under which to provide it.
    pub fn references(&self) -> Result<Vec<(String, Reference)>> {
        let (state, mut all) = (self.context.state(), self.rewritten.references.clone());
        for name in state
            .resolve_table_references(&self.statement)
            .map_err(ours)?
        {
            let name = name.table().to_owned();
            if !state.table_functions().contains_key(&name)
                && all.iter().all(|(label, _)| *label != name)
            {
                all.push((name.clone(), Reference::Table(vec![name], None)));
            }
        }
        Ok(all)
    }

    pub async fn provide(&mut self, label: &str, input: Input) -> Result<()> {
        let (spelled, table): (_, Arc<dyn TableProvider>) = match input {
            Input::Snapshot(snapshot) => {
                let provider = Provider::new(&snapshot);
                self.is_portable &= !provider.url.starts_with("memory:");
                (
                    provider.schema.clone(),
                    Arc::new(Provider {
                        schema: in_lower_case(&provider.schema),
                        ..provider
                    }),
                )
            }
            Input::Changes(table, from, to) => {
                let spelled = table.changes(from).to(to).await?.schema();
                self.is_portable = false;
                (
                    spelled.clone(),
                    Arc::new(
                        Feed {
                            table,
                            from,
                            to,
                            schema: in_lower_case(&spelled),
                        }
                        .into_table()?,
                    ),
                )
            }
        };
        for name in spelled
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .chain(
                spelled
                    .flattened_fields()
                    .into_iter()
                    .map(|it| it.name().as_str()),
            )
        {
            self.columns
                .entry(name.to_lowercase())
                .or_insert_with(|| name.to_owned());
        }
        self.context
            .register_table(TableReference::bare(label), table)
            .map(drop)
            .map_err(ours)
    }

    /// Runs the query on `cluster`, unless it reads nothing that the cluster could.
    #[cfg(feature = "ballista")]
    pub fn distribute(&mut self, cluster: &super::cluster::Cluster) -> Result<()> {
        if self.is_portable && !self.columns.is_empty() {
            self.runner = Some(cluster.client(self.context.state())?);
        }
        Ok(())
    }

    pub async fn run(self) -> Result<Batches> {
        let local = self.context.state();
        let plan = local
            .statement_to_plan(self.statement)
            .await
            .map_err(ours)?;
        let mut state = self.runner.unwrap_or(local);
        let (first, rest) = match start(&state, &plan).await {
            // A hash join cannot spill, and a sort-merge join can.
            Err(error) if matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)) => {
                state.config_mut().options_mut().optimizer.prefer_hash_join = false;
                start(&state, &plan).await
            }
            started => started,
        }
        .map_err(ours)?;

        let respell = |field: &Field| {
            // The field `a.b` comes as `t.a[b]`, and is named `b`.
            let nested = field
                .name()
                .strip_suffix(']')
                .and_then(|it| it.rsplit_once('['))
                .map(|(_, child)| child);
            let name = nested.filter(|child| {
                self.columns.contains_key(&child.to_lowercase())
                    && !self.columns.contains_key(field.name())
            });
            let name = name.unwrap_or(field.name());

            let spelled = self
                .rewritten
                .spellings
                .get(name)
                .or(self.columns.get(name));
            field
                .clone()
                .with_name(spelled.map_or(name, String::as_str))
                .with_nullable(true)
        };
        let fields = first
            .as_ref()
            .map_or_else(|| rest.schema(), RecordBatch::schema);
        let schema = Arc::new(Schema::new(
            fields
                .fields()
                .iter()
                .map(|field| respell(field))
                .collect::<Vec<_>>(),
        ));
        let shape = schema.clone();
        let rename = move |batch: RecordBatch| {
            std::future::ready(batch_of(&shape, batch.columns().to_vec(), batch.num_rows()))
        };
        Ok(Batches::from_stream(
            schema,
            stream::iter(first.map(Ok))
                .chain(rest)
                .map_err(ours)
                .and_then(rename),
        ))
    }
}

/// Runs a plan as far as its first batch.
async fn start(
    state: &SessionState,
    plan: &LogicalPlan,
) -> Outcome<(Option<RecordBatch>, SendableRecordBatchStream)> {
    let mut rows = execute_stream(state.create_physical_plan(plan).await?, state.task_ctx())?;
    Ok(match rows.try_next().await? {
        Some(first) => (Some(first), rows),
        None => (
            None,
            Box::pin(datafusion::physical_plan::EmptyRecordBatchStream::new(
                rows.schema(),
            )),
        ),
    })
}
