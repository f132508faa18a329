//! Builds the actions of one attempt: the parts that depend on which version it is.

use std::collections::HashSet;

use serde_json::{Map, Value, json};

use super::PendingCommit;
use crate::error::{Result, err};
use crate::log::listing::commit_path;
use crate::protocol::actions::ACTION_COUNT;
use crate::protocol::actions::{Actions, CommitInfo, DomainMetadata, ENGINE};
use crate::protocol::properties;
use crate::snapshot::Snapshot;
use crate::storage::Storage;

pub const ROW_TRACKING_DOMAIN: &str = "delta.rowTracking";

/// One commit on top of `base`. Several transactions are all blind appends, and the first speaks for them.
pub async fn assemble(
    storage: &Storage,
    base: Option<&Snapshot>,
    group: &[&PendingCommit],
    txn_id: &str,
) -> Result<Actions> {
    let (first, now) = (group[0], storage.now());
    let (table, before) = (&first.definition, base.map(|snapshot| snapshot.config()));
    let version = base.map_or(0, |snapshot| snapshot.version() + 1);
    let mut actions = first.actions.clone();
    for more in &group[1..] {
        actions.adds.extend_from_slice(&more.actions.adds);
        actions.txns.extend_from_slice(&more.actions.txns);
    }
    if let Some(base) = base
        && table.check_writable().is_ok()
    {
        let recorded: HashSet<&String> = group
            .iter()
            .flat_map(|txn| &txn.actions.txns)
            .map(|it| &it.app_id)
            .collect();
        actions.txns.extend(
            base.marks_to_renew(table)
                .into_iter()
                .filter(|mark| !recorded.contains(&mark.app_id)),
        );
    }
    // Retention runs from when a file left the table, not from when a long operation decided that it should.
    actions
        .removes
        .iter_mut()
        .for_each(|remove| remove.deletion_timestamp = Some(now));
    actions.protocol = before
        .is_none_or(|it| it.protocol != table.protocol)
        .then(|| Box::new(table.protocol.clone()));
    actions.metadata = before
        .is_none_or(|it| it.metadata != table.metadata)
        .then(|| Box::new(table.metadata.clone()));
    if table.assigns_row_ids() {
        assign_row_ids(&mut actions, base, version)?;
    }

    let mut info = Map::new();
    if table.has_in_commit_timestamps() {
        let time = now.max(previous_time(storage, base).await?.saturating_add(1));
        if before.is_some_and(|it| !it.has_in_commit_timestamps()) {
            let settings = &mut actions
                .metadata
                .get_or_insert_with(|| Box::new(table.metadata.clone()))
                .configuration;
            settings.insert(
                properties::IN_COMMIT_SINCE_VERSION.into(),
                version.to_string(),
            );
            settings.insert(properties::IN_COMMIT_SINCE_TIME.into(), time.to_string());
        }
        info.insert("inCommitTimestamp".into(), time.into());
    }
    let isolation = match actions.changes_data() {
        false => "SnapshotIsolation",
        true if table.properties().serializable()? => "Serializable",
        true => "WriteSerializable",
    };
    let total = |at: usize| {
        group
            .iter()
            .filter_map(|txn| txn.metrics.get(at))
            .map(|(_, value)| value)
            .sum::<u64>()
    };
    let metrics = first
        .metrics
        .iter()
        .enumerate()
        .map(|(at, (name, _))| ((*name).to_owned(), total(at).to_string().into()));
    let fields = [
        ("timestamp", now.into()),
        ("txnId", txn_id.into()),
        ("operation", first.operation.into()),
        ("operationParameters", first.parameters.clone().into()),
        (
            "readVersion",
            first.read.as_ref().map(Snapshot::version).into(),
        ),
        ("isolationLevel", isolation.into()),
        ("isBlindAppend", first.is_blind_append.into()),
        ("operationMetrics", Value::Object(metrics.collect())),
        ("userMetadata", first.user_metadata.clone().into()),
        (
            "tags",
            table
                .row_tracking_columns()
                .map(|_| json!({"delta.rowTracking.preserved": "true"}))
                .into(),
        ),
        ("engineInfo", ENGINE.into()),
        (ACTION_COUNT, actions.count().into()),
    ];
    info.extend(
        fields
            .into_iter()
            .filter(|(_, value): &(_, Value)| !value.is_null())
            .map(|(name, value)| (name.to_owned(), value)),
    );
    actions.info = Some(CommitInfo::new(&info.into())?);
    Ok(actions)
}

async fn previous_time(storage: &Storage, base: Option<&Snapshot>) -> Result<i64> {
    let Some(base) = base else { return Ok(0) };
    match base.in_commit_timestamp().await? {
        Some(time) => Ok(time),
        None => Ok(storage
            .object(&commit_path(base.version()))
            .head()
            .await?
            .map_or(0, |file| file.modified)),
    }
}

/// Gives fresh row ids to the files that have none, above every id handed out so far.
fn assign_row_ids(actions: &mut Actions, base: Option<&Snapshot>, version: u64) -> Result<()> {
    let own = actions
        .domains
        .iter()
        .find(|it| it.domain == ROW_TRACKING_DOMAIN);
    let start = match own.or_else(|| base?.domains().get(ROW_TRACKING_DOMAIN)) {
        None => -1,
        Some(domain) => {
            let mark = serde_json::from_str::<Value>(&domain.configuration)
                .ok()
                .and_then(|it| it["rowIdHighWaterMark"].as_i64());
            mark.ok_or_else(|| {
                err!(
                    Corrupt,
                    "the domain {ROW_TRACKING_DOMAIN} has no rowIdHighWaterMark"
                )
            })?
        }
    };
    let mut mark = start;
    for add in &mut actions.adds {
        add.default_row_commit_version.get_or_insert(version as i64);
        if add.base_row_id.is_none() {
            let rows = add.physical_rows().ok_or_else(|| {
                err!(
                    Unsupported,
                    "row tracking needs the row count of {}",
                    add.path
                )
            })?;
            add.base_row_id = mark.checked_add(1);
            mark = mark
                .checked_add_unsigned(rows)
                .ok_or_else(|| err!(Unsupported, "the table has run out of row ids"))?;
        }
    }
    if mark != start {
        let configuration = json!({"rowIdHighWaterMark": mark}).to_string();
        actions
            .domains
            .retain(|it| it.domain != ROW_TRACKING_DOMAIN);
        actions.domains.push(DomainMetadata {
            domain: ROW_TRACKING_DOMAIN.into(),
            configuration,
            removed: false,
        });
    }
    Ok(())
}
