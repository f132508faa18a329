//! Builds the actions of one attempt: the parts that depend on which version it is.

use std::collections::HashSet;

use serde_json::{Map, Value, json};

use super::pending::{PendingCommit, next_version};
use crate::error::{Result, bail, err};
use crate::log::listing::commit_path;
use crate::protocol::actions::{
    ACTION_COUNT_KEY, Actions, CommitInfo, DomainMetadata, ENGINE_INFO, Metadata,
};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{features, properties, schema};
use crate::snapshot::Snapshot;
use crate::storage::Storage;

pub const ROW_TRACKING_DOMAIN: &str = "delta.rowTracking";
/// The high-water mark of a table that has handed out no row id.
const NO_ROW_IDS: i64 = -1;

/// One commit on top of `base`. If the `group` has several members they are blind appends,
/// described by the first.
pub async fn assemble(
    storage: &Storage,
    base: Option<&Snapshot>,
    group: &[&PendingCommit],
    txn_id: &str,
) -> Result<Actions> {
    let [first, others @ ..] = group else {
        bail!(Internal, "a commit has no members")
    };
    let config = &first.config;
    let now = storage.now();

    let mut actions = first.actions.clone();
    for other in others {
        actions.adds.extend_from_slice(&other.actions.adds);
        actions
            .set_transactions
            .extend_from_slice(&other.actions.set_transactions);
    }
    if let Some(base) = base
        && config.check_writable().is_ok()
    {
        renew_app_transactions(&mut actions, base, config);
    }
    // Retention runs from when a file left the table, not from when a long operation decided that
    // it should.
    for remove in &mut actions.removes {
        remove.deletion_timestamp = Some(now);
    }
    if base.is_none_or(|base| base.config().protocol != config.protocol) {
        actions.protocol = Some(Box::new(config.protocol.clone()));
    }
    if base.is_none_or(|base| base.config().metadata != config.metadata) {
        actions.metadata = Some(Box::new(config.metadata.clone()));
    }
    if let Some(metadata) = &mut actions.metadata
        && config.protocol.lists(features::TYPE_WIDENING_PREVIEW)
    {
        record_type_change_versions(metadata, config, next_version(base));
    }
    if config.protocol.supports(features::CHECKPOINT_PROTECTION) {
        record_protected_version(&mut actions, base, config);
    }
    if config.assigns_row_ids() {
        assign_row_ids(&mut actions, base)?;
    }

    let mut info = Map::new();
    if config.has_in_commit_timestamps() {
        let timestamp = now.max(commit_time(storage, base).await?.saturating_add(1));
        if let Some(base) = base
            && !base.config().has_in_commit_timestamps()
        {
            record_timestamp_enablement(&mut actions, config, base.version() + 1, timestamp);
        }
        info.insert("inCommitTimestamp".into(), timestamp.into());
    }
    info.insert("timestamp".into(), now.into());
    info.insert("txnId".into(), txn_id.into());
    describe_operation(&mut info, first, others, &actions)?;
    actions.commit_info = Some(CommitInfo::new(&info.into())?);
    Ok(actions)
}

/// Records again the application ids that would otherwise expire, unless the commit sets them
/// anyway.
fn renew_app_transactions(actions: &mut Actions, base: &Snapshot, config: &TableConfiguration) {
    let mut renewals = base.txns_to_renew(config);
    let recorded: HashSet<&String> = actions
        .set_transactions
        .iter()
        .map(|txn| &txn.app_id)
        .collect();
    renewals.retain(|renewal| !recorded.contains(&renewal.app_id));
    actions.set_transactions.extend(renewals);
}

/// The preview of type widening requires each type change to name the version that made it.
fn record_type_change_versions(metadata: &mut Metadata, config: &TableConfiguration, version: u64) {
    let mut fields = config.fields.clone();
    schema::visit_fields_mut(&mut fields, &mut |field| {
        let Some(Value::Array(changes)) = field.metadata.get_mut(schema::TYPE_CHANGES) else {
            return;
        };
        for change in changes.iter_mut().filter_map(Value::as_object_mut) {
            change.entry("tableVersion").or_insert(version.into());
        }
    });
    if fields != config.fields {
        metadata.schema_string = Some(schema::serialize(&fields));
    }
}

/// Checkpoints are protected up to the last commit that dropped a reader feature.
///
/// That is a fact of this table's log, so RESTORE, a replacement and a clone do not bring their own.
fn record_protected_version(
    actions: &mut Actions,
    base: Option<&Snapshot>,
    config: &TableConfiguration,
) {
    let key = features::PROTECTED_BEFORE_VERSION;
    let version = base.and_then(|base| {
        let mut old_features = base.config().protocol.reader_features.iter().flatten();
        if old_features.any(|name| !config.protocol.lists(name)) {
            Some(next_version(Some(base)).to_string())
        } else {
            base.properties().get(key).cloned()
        }
    });
    if version.as_ref() == config.metadata.configuration.get(key) {
        return;
    }
    let metadata = actions
        .metadata
        .get_or_insert_with(|| Box::new(config.metadata.clone()));
    match version {
        Some(version) => metadata.configuration.insert(key.into(), version),
        None => metadata.configuration.remove(key),
    };
}

/// When `base` was committed, which the next in-commit timestamp must exceed.
async fn commit_time(storage: &Storage, base: Option<&Snapshot>) -> Result<i64> {
    let Some(base) = base else { return Ok(0) };
    if let Some(timestamp) = base.in_commit_timestamp().await? {
        return Ok(timestamp);
    }
    let commit_file = storage.object(&commit_path(base.version())).head().await?;
    Ok(commit_file.map_or(0, |file| file.modified))
}

/// Tells readers from which version on the commits hold their own times.
fn record_timestamp_enablement(
    actions: &mut Actions,
    config: &TableConfiguration,
    version: u64,
    timestamp: i64,
) {
    let metadata = actions
        .metadata
        .get_or_insert_with(|| Box::new(config.metadata.clone()));
    metadata.configuration.insert(
        properties::IN_COMMIT_ENABLEMENT_VERSION.into(),
        version.to_string(),
    );
    metadata.configuration.insert(
        properties::IN_COMMIT_ENABLEMENT_TIMESTAMP.into(),
        timestamp.to_string(),
    );
}

/// Adds the members of `commitInfo` that history shows.
fn describe_operation(
    info: &mut Map<String, Value>,
    first: &PendingCommit,
    others: &[&PendingCommit],
    actions: &Actions,
) -> Result<()> {
    let operation = &first.operation;
    let isolation_level = if !actions.changes_data() {
        "SnapshotIsolation"
    } else if first.config.properties().is_serializable()? {
        "Serializable"
    } else {
        "WriteSerializable"
    };
    let mut metrics = Map::new();
    for &(name, value) in &operation.metrics {
        let of_others: u64 = others
            .iter()
            .filter_map(|other| other.operation.metric(name))
            .sum();
        metrics.insert(name.into(), (value + of_others).to_string().into());
    }

    info.insert("operation".into(), operation.name.clone().into());
    info.insert(
        "operationParameters".into(),
        operation.parameters.clone().into(),
    );
    if let Some(read) = &first.read_snapshot {
        info.insert("readVersion".into(), read.version().into());
    }
    info.insert("isolationLevel".into(), isolation_level.into());
    info.insert("isBlindAppend".into(), first.is_blind_append.into());
    info.insert("operationMetrics".into(), metrics.into());
    if let Some(note) = &operation.annotations.user_metadata {
        info.insert("userMetadata".into(), note.clone().into());
    }
    if first.config.row_tracking_columns().is_some() {
        info.insert(
            "tags".into(),
            json!({"delta.rowTracking.preserved": "true"}),
        );
    }
    info.insert("engineInfo".into(), ENGINE_INFO.into());
    info.insert(ACTION_COUNT_KEY.into(), actions.count().into());
    info.extend(operation.annotations.members.clone());
    Ok(())
}

/// Gives fresh row ids to the files that have none, above every id handed out so far.
fn assign_row_ids(actions: &mut Actions, base: Option<&Snapshot>) -> Result<()> {
    let in_this_commit = actions
        .domain_metadata
        .iter()
        .find(|written| written.domain == ROW_TRACKING_DOMAIN);
    let previous_high_water_mark =
        match in_this_commit.or_else(|| base?.domains().get(ROW_TRACKING_DOMAIN)) {
            Some(domain) => parse_high_water_mark(domain)?,
            None => NO_ROW_IDS,
        };
    let mut high_water_mark = previous_high_water_mark;
    for add in &mut actions.adds {
        add.default_row_commit_version
            .get_or_insert(next_version(base) as i64);
        if add.base_row_id.is_some() {
            continue;
        }
        let Some(rows) = add.physical_rows() else {
            bail!(
                Unsupported,
                "row tracking needs the row count of {}",
                add.path
            );
        };
        add.base_row_id = high_water_mark.checked_add(1);
        high_water_mark = high_water_mark
            .checked_add_unsigned(rows)
            .ok_or_else(|| err!(Unsupported, "the table has run out of row ids"))?;
    }
    if high_water_mark != previous_high_water_mark {
        actions
            .domain_metadata
            .retain(|written| written.domain != ROW_TRACKING_DOMAIN);
        actions.domain_metadata.push(DomainMetadata {
            domain: ROW_TRACKING_DOMAIN.into(),
            configuration: json!({"rowIdHighWaterMark": high_water_mark}).to_string(),
            removed: false,
        });
    }
    Ok(())
}

fn parse_high_water_mark(domain: &DomainMetadata) -> Result<i64> {
    let configuration: Value = serde_json::from_str(&domain.configuration).unwrap_or_default();
    configuration["rowIdHighWaterMark"].as_i64().ok_or_else(|| {
        err!(
            Corrupt,
            "the domain {ROW_TRACKING_DOMAIN} has no rowIdHighWaterMark"
        )
    })
}
