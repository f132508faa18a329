//! The crate's one error type, and the warnings and hints that go with it.

mod conflict;
mod hint;
mod warnings;

use std::fmt;
use std::sync::Arc;

use arrow::error::ArrowError;
use parquet::errors::ParquetError;

pub use self::conflict::{ConflictInfo, ConflictRule};
pub use self::hint::Hint;
use self::hint::write_with_hint;
pub(crate) use self::warnings::{HasWarnings, has_warnings, on_one_line, warning};
pub use self::warnings::{Warning, WarningKind};

/// The result of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, at the grain at which a caller acts differently.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The table, version or file does not exist.
    NotFound,
    /// The table or file exists, and the operation needs it not to.
    AlreadyExists,
    /// Another writer got in first with a change that rules ours out. Nothing was committed.
    Conflict,
    /// The data, expression or option is wrong. Nothing was committed.
    InvalidInput,
    /// The table or store needs something that this library does not do.
    Unsupported,
    /// A stored file is damaged.
    Corrupt,
    /// The disk or object store failed. Nothing was committed, and a retry is safe.
    Storage,
    /// The commit may or may not have landed. Retry only with an application transaction id.
    CommitOutcomeUnknown,
    /// A task panicked: a bug in this library, or in a callback or stream that it was given.
    /// Nothing was committed.
    Internal,
}

/// What the crate's own code needs to know of an error besides its kind, so that none of it reads a
/// message.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Cause {
    /// A commit is missing from the log.
    LogGap,
    /// The message already says which file is at fault.
    NamedFile,
    /// A local link or rename failed. On a network disk it may have taken effect all the same.
    Placing,
    /// A local file is in place, but its folder could not be synced.
    NotDurable,
}

/// An error with a [kind](Error::kind) and a message that names the cause.
///
/// [`source`](std::error::Error::source) gives the error of the disk, store or parser behind it, if
/// there is one.
#[derive(Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    hint: Option<Hint>,
    conflict: Option<ConflictInfo>,
    cause: Option<Cause>,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    /// Makes an error, for example to end an input stream that feeds a write.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            hint: None,
            conflict: None,
            cause: None,
            source: None,
        }
    }

    /// Records the error that led to this one, for [`source`](std::error::Error::source).
    pub fn with_source(
        mut self,
        source: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Self {
        self.source = Some(source.into().into());
        self
    }

    /// The category of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What went wrong. `Display` adds the [hint](Self::hint), worded for the Rust API.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// What the caller can change to get past the error.
    pub fn hint(&self) -> Option<Hint> {
        self.hint
    }

    /// The rule and the commit behind an [`ErrorKind::Conflict`].
    ///
    /// `None` where no single commit is to blame: the table was replaced, its log was cleaned, or
    /// time ran out.
    pub fn conflict(&self) -> Option<ConflictInfo> {
        self.conflict
    }

    pub(crate) fn caused_by(
        kind: ErrorKind,
        source: impl std::error::Error + Send + Sync + 'static,
    ) -> Self {
        Self::new(kind, source.to_string()).with_source(source)
    }

    pub(crate) fn with_hint(mut self, hint: Hint) -> Self {
        self.hint = Some(hint);
        self
    }

    pub(crate) fn without_hint(mut self) -> Self {
        self.hint = None;
        self
    }

    pub(crate) fn with_conflict(mut self, rule: ConflictRule, version: u64) -> Self {
        self.conflict = Some(ConflictInfo { rule, version });
        self
    }

    pub(crate) fn context(mut self, context: impl fmt::Display) -> Self {
        self.message = format!("{context}: {}", self.message);
        self
    }

    pub(crate) fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.kind = kind;
        self
    }

    pub(crate) fn with_cause(mut self, cause: Cause) -> Self {
        self.cause = Some(cause);
        self
    }

    pub(crate) fn has_cause(&self, cause: Cause) -> bool {
        self.cause == Some(cause)
    }

    /// Blames a stored file, unless one is blamed already: what would be the caller's mistake in
    /// input is damage there.
    pub(crate) fn in_file(self, file: impl fmt::Display) -> Self {
        match self.kind {
            ErrorKind::InvalidInput | ErrorKind::Corrupt if !self.has_cause(Cause::NamedFile) => {
                self.with_kind(ErrorKind::Corrupt)
                    .with_cause(Cause::NamedFile)
                    .context(format_args!("{file} is damaged"))
            }
            ErrorKind::Unsupported if !self.has_cause(Cause::NamedFile) => self
                .with_cause(Cause::NamedFile)
                .context(format_args!("cannot read {file}")),
            _ => self,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_with_hint(f, &self.message, self.hint)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        if let Some(ours) = error
            .get_ref()
            .and_then(|inner| inner.downcast_ref::<Self>())
        {
            return ours.clone();
        }
        let kind = match error.kind() {
            std::io::ErrorKind::NotFound => ErrorKind::NotFound,
            std::io::ErrorKind::AlreadyExists => ErrorKind::AlreadyExists,
            std::io::ErrorKind::InvalidData | std::io::ErrorKind::UnexpectedEof => {
                ErrorKind::InvalidInput
            }
            _ => ErrorKind::Storage,
        };
        Self::caused_by(kind, error)
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        match error {
            ArrowError::ExternalError(inner) => match inner.downcast::<Self>() {
                Ok(ours) => *ours,
                Err(other) => {
                    Self::new(ErrorKind::InvalidInput, other.to_string()).with_source(other)
                }
            },
            ArrowError::IoError(_, io) => io.into(),
            other => Self::caused_by(ErrorKind::InvalidInput, other),
        }
    }
}

impl From<Error> for ArrowError {
    fn from(error: Error) -> Self {
        Self::ExternalError(Box::new(error))
    }
}

/// Conversion of errors whose types stay out of the public API.
pub(crate) trait OrInvalid<T> {
    fn or_invalid(self) -> Result<T>;
}

impl<T> OrInvalid<T> for Result<T, ParquetError> {
    fn or_invalid(self) -> Result<T> {
        self.map_err(|error| Error::caused_by(ErrorKind::InvalidInput, error))
    }
}

impl<T> OrInvalid<T> for Result<T, serde_json::Error> {
    fn or_invalid(self) -> Result<T> {
        self.map_err(|error| Error::caused_by(ErrorKind::InvalidInput, error))
    }
}

pub(crate) trait Context<T> {
    fn context<C: fmt::Display>(self, context: impl FnOnce() -> C) -> Result<T>;

    /// Turns "not found" into `None`.
    fn optional(self) -> Result<Option<T>>;
}

impl<T, E: Into<Error>> Context<T> for Result<T, E> {
    fn context<C: fmt::Display>(self, context: impl FnOnce() -> C) -> Result<T> {
        self.map_err(|error| error.into().context(context()))
    }

    fn optional(self) -> Result<Option<T>> {
        match self.map_err(Into::into) {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.kind == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }
}

/// `err!(Kind, "format", ...)` builds an [`Error`].
macro_rules! err {
    ($kind:ident, $($message:tt)*) => {
        $crate::error::Error::new($crate::error::ErrorKind::$kind, format!($($message)*))
    };
}

/// `bail!(Kind, "format", ...)` returns an [`Error`].
macro_rules! bail {
    ($($arguments:tt)*) => {
        return Err($crate::error::err!($($arguments)*))
    };
}

pub(crate) use {bail, err};
