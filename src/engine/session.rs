//! Sets up the DataFusion session of one query, with a bound on its memory.

use std::sync::Arc;

use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::prelude::SessionConfig;

use super::error::DataFusionResult;
use super::yielding::YieldAfterJoins;
use crate::runtime::memory::Reservation;
use crate::table::Options;

/// Up to this many keys of a join's build side are each looked for. Beyond that, only their range
/// skips files.
const MAX_JOIN_KEYS: usize = 20_000;
/// The average size of those keys, at most.
const MAX_JOIN_KEY_BYTES: usize = 64;
/// Below this, DataFusion's operators cannot get their working memory.
const MIN_POOL_BYTES: usize = 64 << 20;

/// Reserves the memory for one query's operators.
pub fn reserve_query_memory(options: &Options) -> Reservation {
    let memory = &options.settings.memory;
    memory.reserve(memory.limit().max(MIN_POOL_BYTES))
}

/// A session whose operators spill beyond `reservation`, or beyond [`MIN_POOL_BYTES`] if less was
/// granted.
pub fn session_state(
    options: &Options,
    reservation: &Reservation,
) -> DataFusionResult<SessionState> {
    let pool = FairSpillPool::new(reservation.bytes().max(MIN_POOL_BYTES));
    let mut runtime = RuntimeEnvBuilder::new().with_memory_pool(Arc::new(pool));
    if let Some(spill_dir) = &options.settings.spill_dir {
        runtime = runtime.with_temp_file_path(spill_dir);
    }

    Ok(SessionStateBuilder::new()
        .with_default_features()
        .with_physical_optimizer_rule(Arc::new(YieldAfterJoins))
        .with_config(session_config(options))
        .with_runtime_env(runtime.build_arc()?)
        .build())
}

fn session_config(options: &Options) -> SessionConfig {
    let prunes_dynamically = options.settings.dynamic_file_pruning;
    let mut config = SessionConfig::new();
    let options = config.options_mut();
    // Only the marks of variants, and whether a column may be NULL, can differ.
    options.execution.skip_physical_aggregate_schema_check = true;
    let optimizer = &mut options.optimizer;
    optimizer.enable_join_dynamic_filter_pushdown = prunes_dynamically;
    optimizer.hash_join_inlist_pushdown_max_distinct_values = MAX_JOIN_KEYS;
    optimizer.hash_join_inlist_pushdown_max_size = MAX_JOIN_KEYS * MAX_JOIN_KEY_BYTES;
    config
}
