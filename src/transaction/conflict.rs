//! Whether a commit that got in first rules ours out: a pure function of the two.

use std::collections::HashSet;
use std::sync::Arc;

use super::{Transaction, VACUUM_START};
use crate::error::{Error, Result, err};
use crate::expr::judge::Judge;
use crate::log::commit::Commit;
use crate::protocol::actions::{Actions, Add};
use crate::protocol::paths::Root;
use crate::snapshot::files::judge_files;

/// File times can be this much earlier than the clock that the writer read: some stores keep whole seconds.
const FILE_TIME_SLACK_MILLIS: i64 = 2000;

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
}

impl ReadSet {
    pub fn new<'a>(region: Region, files: impl IntoIterator<Item = &'a Add>, root: &Root) -> Self {
        Self { region, files: files.into_iter().map(|add| root.identity(&add.path).into_owned()).collect() }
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
        let info = winner.actions.info.as_ref().map(|info| info.to_value()).unwrap_or_default();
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
    if let Some(txn) = winner.txns.iter().find(|theirs| ours.actions.txns.iter().any(|it| it.app_id == theirs.app_id)) {
        return Ok(Some(Rule::SameApplication(txn.app_id.clone())));
    }
    if let Some(domain) =
        winner.domains.iter().find(|theirs| ours.actions.domains.iter().any(|it| it.domain == theirs.domain))
    {
        return Ok(Some(Rule::SameDomain(domain.domain.clone())));
    }
    if let Some(add) = added_in_region(ours, winner)? {
        return Ok(Some(Rule::DataAdded(add.path.clone())));
    }
    let removed = || winner.removes.iter().map(|remove| root.identity(&remove.path));
    if let Some(path) = removed().find(|path| ours.reads.files.contains(path.as_ref())) {
        return Ok(Some(Rule::ReadFileRemoved(path.into_owned())));
    }
    let theirs: HashSet<_> = removed().collect();
    let twice =
        ours.actions.removes.iter().find(|remove| !theirs.is_empty() && theirs.contains(&root.identity(&remove.path)));
    Ok(twice.map(|remove| Rule::RemovedTwice(remove.path.clone())))
}

fn added_in_region<'a>(ours: &Transaction, winner: &'a Actions) -> Result<Option<&'a Add>> {
    let Some(read) = &ours.read else { return Ok(None) };
    // A blind append can be ordered after us, unless we change the rules that its rows were written under.
    let is_strict = read.definition().properties().serializable()? || ours.changes_definition();
    if !is_strict && winner.info.as_ref().is_some_and(|info| info.is_blind_append()) {
        return Ok(None);
    }
    let mut added = winner.adds.iter().filter(|add| add.data_change);
    Ok(match &ours.reads.region {
        Region::Nothing => None,
        Region::Everything => added.next(),
        Region::Matching(judge) => {
            let verdicts = judge_files(added.clone(), &ours.definition, judge, Vec::new())?;
            verdicts.maybe.set_indices().next().and_then(|at| added.nth(at))
        }
    })
}

/// Rule C7: whether `winner` starts a VACUUM that takes files written since `time` for garbage.
pub fn threatens_files_since(winner: &Actions, time: i64) -> bool {
    vacuum_cutoff(winner).is_some_and(|cutoff| cutoff >= time.saturating_sub(FILE_TIME_SLACK_MILLIS))
}

/// The time up to which a VACUUM that starts with this commit deletes unreferenced files.
pub fn vacuum_cutoff(actions: &Actions) -> Option<i64> {
    (actions.adds.is_empty() && actions.removes.is_empty()).then_some(())?;
    let info = Some(actions.info.as_ref()?.to_value()).filter(|info| info["operation"] == VACUUM_START)?;
    let number = |value: &serde_json::Value| value.as_i64().or_else(|| value.as_str()?.parse().ok());
    let retention = ["specifiedRetentionMillis", "defaultRetentionMillis"]
        .iter()
        .find_map(|key| number(&info["operationParameters"][key]));
    Some(number(&info["timestamp"])?.saturating_sub(retention?))
}
