//! Which rule a conflict broke, and against which commit.

use std::fmt;

/// The conflict rules of `spec/commits.md`. `Display` gives a rule's number there, such as `C4`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ConflictRule {
    /// C1: the other commit created the table, or changed its protocol or metadata.
    MetadataChanged,
    /// C2: it recorded an application id that ours records.
    ConcurrentTransaction,
    /// C3: it changed a metadata domain that ours uses.
    ConcurrentDomainMetadata,
    /// C4: it added rows that ours should have read.
    ConcurrentAppend,
    /// C5: it removed a file that ours read.
    ConcurrentDeleteRead,
    /// C6: it removed a file that ours removes.
    ConcurrentDeleteDelete,
    /// C7: it started a VACUUM that may have deleted our uncommitted files.
    ConcurrentVacuum,
}

impl fmt::Display for ConflictRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::MetadataChanged => "C1",
            Self::ConcurrentTransaction => "C2",
            Self::ConcurrentDomainMetadata => "C3",
            Self::ConcurrentAppend => "C4",
            Self::ConcurrentDeleteRead => "C5",
            Self::ConcurrentDeleteDelete => "C6",
            Self::ConcurrentVacuum => "C7",
        })
    }
}

/// The commit that ruled ours out, and why. See [`Error::conflict`](super::Error::conflict).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ConflictInfo {
    /// The rule that applies.
    pub rule: ConflictRule,
    /// The other commit's version. Where the effect was already in the snapshot that the operation
    /// began with, this is that snapshot's version, and the commit may be an earlier one.
    pub version: u64,
}
