//! Whether a commit that got in first rules ours out: a pure function of the two.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::{PendingCommit, VACUUM_START};
use crate::error::{Error, Result, err};
use crate::expr::bound::BoundExpr;
use crate::expr::pruning::PruningPredicate;
use crate::log::commit::Commit;
use crate::protocol::actions::{Actions, Add, SetTransaction};
use crate::protocol::paths::TableRoot;
use crate::protocol::properties;
use crate::protocol::table_config::{CLUSTERING_DOMAIN, TableConfiguration};
use crate::snapshot::files::prune_files;

/// Which rows an operation's result depends on.
#[derive(Clone, Default)]
pub enum ReadPredicate {
    #[default]
    Nothing,
    Matching(Arc<PruningPredicate>),
    Everything,
}

impl From<Option<Arc<PruningPredicate>>> for ReadPredicate {
    fn from(judge: Option<Arc<PruningPredicate>>) -> Self {
        judge.map_or(Self::Everything, Self::Matching)
    }
}

#[derive(Clone, Default)]
pub struct ReadSet {
    pub region: ReadPredicate,
    /// By [`TableRoot::identity`].
    pub files: HashSet<String>,
    /// Whether the result depends on the clustering columns.
    pub clustering: bool,
}

impl ReadSet {
    pub fn new<'a>(
        region: ReadPredicate,
        files: impl IntoIterator<Item = &'a Add>,
        root: &TableRoot,
    ) -> Self {
        Self {
            region,
            files: files
                .into_iter()
                .map(|add| root.identity(&add.path).into_owned())
                .collect(),
            clustering: false,
        }
    }

    /// Adds what else was read. Both regions' predicates must be bound to `table`.
    pub fn extend(&mut self, other: Self, table: &TableConfiguration) {
        self.files.extend(other.files);
        self.region = match (std::mem::take(&mut self.region), other.region) {
            (ReadPredicate::Nothing, only) | (only, ReadPredicate::Nothing) => only,
            (ReadPredicate::Matching(a), ReadPredicate::Matching(b)) => {
                ReadPredicate::Matching(PruningPredicate::new(
                    BoundExpr::any(vec![a.predicate().clone(), b.predicate().clone()]),
                    table,
                ))
            }
            _ => ReadPredicate::Everything,
        };
    }
}

/// The conflict rules, numbered as in `spec/commits.md`.
#[derive(Debug, Clone, PartialEq)]
pub enum Rule {
    /// C1.
    DefinitionChanged,
    /// C2.
    SameApplication(String),
    /// C3.
    SameDomain(String),
    /// C4.
    DataAdded(String),
    /// C5.
    ReadFileRemoved(String),
    /// C6.
    RemovedTwice(String),
    /// C7.
    Vacuumed,
}

impl Rule {
    pub fn error(&self, winner: &Commit) -> Error {
        let what = match self {
            Self::DefinitionChanged if winner.version == 0 => "created the table (rule C1)".to_owned(),
            Self::DefinitionChanged => "changed the table's metadata or protocol (rule C1)".to_owned(),
            Self::SameApplication(id) => format!("used the same application id, {id} (rule C2)"),
            Self::SameDomain(domain) => format!("changed the metadata domain {domain} (rule C3)"),
            Self::DataAdded(path) => format!("added rows that this operation should have seen, in {path} (rule C4)"),
            Self::ReadFileRemoved(path) => format!("removed {path}, which this operation read (rule C5)"),
            Self::RemovedTwice(path) => format!("removed {path}, which this operation also removes (rule C6)"),
            Self::Vacuumed => {
                "may have deleted files that this operation needs; its retention is too short (rule C7)".to_owned()
            }
        };
        let info = winner
            .actions
            .info
            .as_ref()
            .map(|info| info.to_value())
            .unwrap_or_default();
        err!(
            Conflict,
            "a concurrent {} (version {}) {what}",
            info["operation"].as_str().unwrap_or("commit"),
            winner.version
        )
    }
}

/// The first of rules C1 to C6 by which `winner` conflicts with `ours`.
pub fn check(ours: &PendingCommit, winner: &Actions, root: &TableRoot) -> Result<Option<Rule>> {
    if winner.protocol.is_some() || winner.metadata.is_some() {
        return Ok(Some(Rule::DefinitionChanged));
    }
    if let Some(txn) = winner
        .txns
        .iter()
        .find(|theirs| is_same_application(ours, theirs))
    {
        return Ok(Some(Rule::SameApplication(txn.app_id.clone())));
    }
    let reads_clustering = ours.reads.clustering || ours.changes_definition();
    let is_used = |domain: &str| {
        (reads_clustering && domain == CLUSTERING_DOMAIN)
            || ours.actions.domains.iter().any(|it| it.domain == domain)
    };
    if let Some(domain) = winner.domains.iter().find(|theirs| is_used(&theirs.domain)) {
        return Ok(Some(Rule::SameDomain(domain.domain.clone())));
    }
    if let Some(add) = added_in_region(ours, winner)? {
        return Ok(Some(Rule::DataAdded(add.path.clone())));
    }
    let removed = || {
        winner
            .removes
            .iter()
            .map(|remove| root.identity(&remove.path))
    };
    if let Some(path) = removed().find(|path| ours.reads.files.contains(path.as_ref())) {
        return Ok(Some(Rule::ReadFileRemoved(path.into_owned())));
    }
    let theirs: HashSet<_> = removed().collect();
    let twice = ours
        .actions
        .removes
        .iter()
        .find(|remove| !theirs.is_empty() && theirs.contains(&root.identity(&remove.path)));
    Ok(twice.map(|remove| Rule::RemovedTwice(remove.path.clone())))
}

fn is_same_application(ours: &PendingCommit, theirs: &SetTransaction) -> bool {
    // A mark that was recorded again, only to keep it from expiring, is no news.
    let is_renewal = theirs.last_updated == Some(SetTransaction::NEVER_EXPIRES)
        && ours
            .read
            .as_ref()
            .is_some_and(|read| read.txn_version(&theirs.app_id) == Some(theirs.version));
    !is_renewal
        && ours
            .actions
            .txns
            .iter()
            .any(|txn| txn.app_id == theirs.app_id)
}

fn added_in_region<'a>(ours: &PendingCommit, winner: &'a Actions) -> Result<Option<&'a Add>> {
    let Some(read) = &ours.read else {
        return Ok(None);
    };
    // A blind append can be ordered after us, unless we change the rules that its rows were written under.
    let is_strict = read.config().properties().serializable()? || ours.changes_definition();
    if !is_strict
        && winner
            .info
            .as_ref()
            .is_some_and(|info| info.is_blind_append())
    {
        return Ok(None);
    }
    let mut added = winner.adds.iter().filter(|add| add.data_change);
    Ok(match &ours.reads.region {
        ReadPredicate::Nothing => None,
        ReadPredicate::Everything => added.next(),
        ReadPredicate::Matching(judge) => {
            let prune = prune_files(added.clone(), &ours.definition, judge, Vec::new())?;
            prune
                .maybe
                .set_indices()
                .next()
                .and_then(|at| added.nth(at))
        }
    })
}

/// The commit by which a VACUUM announces that it is about to delete.
pub struct VacuumStart {
    /// `i64::MAX` if the commit does not say.
    time: i64,
    retention: Option<Duration>,
}

impl VacuumStart {
    pub fn of(actions: &Actions) -> Option<Self> {
        if !actions.adds.is_empty() || !actions.removes.is_empty() {
            return None;
        }
        let info = actions.info.as_ref()?.to_value();
        let number =
            |value: &serde_json::Value| value.as_i64().or_else(|| value.as_str()?.parse().ok());
        let retention = ["specifiedRetentionMillis", "defaultRetentionMillis"]
            .iter()
            .find_map(|key| number(&info["operationParameters"][key]));
        (info["operation"] == VACUUM_START).then(|| Self {
            time: number(&info["timestamp"]).unwrap_or(i64::MAX),
            retention: retention.map(|millis| Duration::from_millis(millis.max(0).unsigned_abs())),
        })
    }

    /// The time up to which it deletes files that the log does not know.
    pub fn cutoff(&self, table_retention: Duration) -> i64 {
        properties::cutoff(self.time, self.retention.unwrap_or(table_retention))
    }

    /// The time up to which it may delete removed files: a checkpoint forgets removals by the table's retention.
    pub fn removal_cutoff(&self, table_retention: Duration) -> i64 {
        self.cutoff(table_retention)
            .max(properties::cutoff(self.time, table_retention))
    }
}
