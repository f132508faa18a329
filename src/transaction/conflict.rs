//! Whether a commit that got in first rules ours out: a pure function of the two.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::{Transaction, VACUUM_START};
use crate::error::{Error, Result, err};
use crate::expr::bound::Bound;
use crate::expr::pruning::Judge;
use crate::log::commit::Commit;
use crate::protocol::actions::{Actions, Add, Txn};
use crate::protocol::paths::Root;
use crate::protocol::properties;
use crate::protocol::table_config::{CLUSTERING_DOMAIN, Definition};
use crate::snapshot::files::judge_files;

/// Which rows an operation's result depends on.
#[derive(Clone, Default)]
pub enum Region {
    #[default]
    Nothing,
    Matching(Arc<Judge>),
    Everything,
}

impl From<Option<Arc<Judge>>> for Region {
    fn from(judge: Option<Arc<Judge>>) -> Self {
        judge.map_or(Self::Everything, Self::Matching)
    }
}

#[derive(Clone, Default)]
pub struct ReadSet {
    pub region: Region,
    /// By [`Root::identity`].
    pub files: HashSet<String>,
    /// Whether the result depends on the clustering columns.
    pub clustering: bool,
}

impl ReadSet {
    pub fn new<'a>(region: Region, files: impl IntoIterator<Item = &'a Add>, root: &Root) -> Self {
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
    pub fn extend(&mut self, other: Self, table: &Definition) {
        self.files.extend(other.files);
        self.region = match (std::mem::take(&mut self.region), other.region) {
            (Region::Nothing, only) | (only, Region::Nothing) => only,
            (Region::Matching(a), Region::Matching(b)) => Region::Matching(Judge::new(
                Bound::any(vec![a.predicate().clone(), b.predicate().clone()]),
                table,
            )),
            _ => Region::Everything,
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
pub fn check(ours: &Transaction, winner: &Actions, root: &Root) -> Result<Option<Rule>> {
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

fn is_same_application(ours: &Transaction, theirs: &Txn) -> bool {
    // A mark that was recorded again, only to keep it from expiring, is no news.
    let is_renewal = theirs.last_updated == Some(Txn::NEVER_EXPIRES)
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

fn added_in_region<'a>(ours: &Transaction, winner: &'a Actions) -> Result<Option<&'a Add>> {
    let Some(read) = &ours.read else {
        return Ok(None);
    };
    // A blind append can be ordered after us, unless we change the rules that its rows were written under.
    let is_strict = read.definition().properties().serializable()? || ours.changes_definition();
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
        Region::Nothing => None,
        Region::Everything => added.next(),
        Region::Matching(judge) => {
            let verdicts = judge_files(added.clone(), &ours.definition, judge, Vec::new())?;
            verdicts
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
