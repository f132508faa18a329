//! Everything about a version but its file list, and how commits change that.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use super::untimed_txns::UntimedTxns;
use crate::error::{Result, bail};
use crate::log::checksum::FileTotals;
use crate::log::commit::{Commit, Fingerprint};
use crate::protocol::actions::{Actions, DomainMetadata, SetTransaction};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::time_zone::TimeZone;

/// Everything about a version but its file list. Successive versions share the parts that did not
/// change.
#[derive(Clone)]
pub struct VersionSummary {
    pub config: Arc<TableConfiguration>,
    pub txns: Arc<BTreeMap<String, SetTransaction>>,
    pub untimed_txns: UntimedTxns,
    pub domains: Arc<BTreeMap<String, DomainMetadata>>,
    /// `None` if only counting the file list would tell.
    pub totals: Option<FileTotals>,
    pub in_commit_timestamp: Option<i64>,
    /// Of the version's commit file; `None` if the log no longer had it.
    pub fingerprint: Option<Fingerprint>,
    /// That file's ETag, once a listing has shown it.
    pub etag: Arc<OnceLock<String>>,
}

impl VersionSummary {
    /// The summary after `commits`, which follow `base` or else start the log.
    pub fn after_commits(
        base: Option<&Self>,
        commits: &[Arc<Commit>],
        zone: TimeZone,
    ) -> Result<Self> {
        let changes: Vec<_> = commits.iter().map(|commit| &commit.actions).collect();
        let totals_before = base.map_or(Some(FileTotals::default()), |base| base.totals);
        let mut summary = Self::after_actions(base, &changes, zone)?;
        summary.totals = totals_after(totals_before, commits);
        if let Some(last) = commits.last() {
            summary.in_commit_timestamp = last.actions.in_commit_timestamp();
            summary.fingerprint = last.fingerprint;
        }
        Ok(summary)
    }

    /// Applies `changes`, oldest first, on top of `base`. The totals and the facts of the commit
    /// file stay unknown.
    pub fn after_actions(
        base: Option<&Self>,
        changes: &[&Actions],
        zone: TimeZone,
    ) -> Result<Self> {
        let mut summary = Self {
            config: config_after(base.map(|base| &base.config), changes, zone)?,
            txns: base.map(|base| base.txns.clone()).unwrap_or_default(),
            untimed_txns: base
                .map(|base| base.untimed_txns.clone())
                .unwrap_or_default(),
            domains: base.map(|base| base.domains.clone()).unwrap_or_default(),
            totals: None,
            in_commit_timestamp: None,
            fingerprint: None,
            etag: Arc::default(),
        };
        for actions in changes {
            summary.apply_txns_and_domains(actions);
        }
        Ok(summary)
    }

    fn apply_txns_and_domains(&mut self, actions: &Actions) {
        for txn in &actions.set_transactions {
            Arc::make_mut(&mut self.txns).insert(txn.app_id.clone(), txn.clone());
        }
        self.untimed_txns.apply(actions);
        for domain in &actions.domain_metadata {
            let domains = Arc::make_mut(&mut self.domains);
            if domain.removed {
                domains.remove(&domain.domain);
            } else {
                domains.insert(domain.domain.clone(), domain.clone());
            }
        }
    }
}

/// The newest protocol and metadata. Only they are parsed, so one that was since replaced need not
/// be supported.
fn config_after(
    base: Option<&Arc<TableConfiguration>>,
    changes: &[&Actions],
    zone: TimeZone,
) -> Result<Arc<TableConfiguration>> {
    let new_protocol = changes
        .iter()
        .rev()
        .find_map(|actions| actions.protocol.as_deref());
    let new_metadata = changes
        .iter()
        .rev()
        .find_map(|actions| actions.metadata.as_deref());
    if let Some(unchanged) = base
        && new_protocol.is_none()
        && new_metadata.is_none()
    {
        return Ok(unchanged.clone());
    }
    let Some(protocol) = new_protocol.or(base.map(|config| &config.protocol)) else {
        bail!(Corrupt, "the log has no protocol action");
    };
    let Some(metadata) = new_metadata.or(base.map(|config| &config.metadata)) else {
        bail!(Corrupt, "the log has no metadata action");
    };
    TableConfiguration::new(protocol.clone(), metadata.clone(), zone).map(Arc::new)
}

/// The totals after `commits`, if those `before` are known and each commit's effect is certain.
pub fn totals_after(before: Option<FileTotals>, commits: &[Arc<Commit>]) -> Option<FileTotals> {
    commits
        .iter()
        .try_fold(before?, |totals, commit| totals.after(&commit.actions))
}

/// Those of `commits`, which are oldest first, that come after `version`.
pub fn commits_after(commits: &[Arc<Commit>], version: u64) -> &[Arc<Commit>] {
    &commits[commits.partition_point(|commit| commit.version <= version)..]
}
