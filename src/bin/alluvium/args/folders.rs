//! Checks the folders that the user names, so that a long operation does not fail midway.

use std::io;
use std::path::Path;

use alluvium::{Error, ErrorKind, Result};

/// The spill folder must exist.
pub fn check_spill_dir(folder: &Path) -> Result<()> {
    try_writing(folder).map_err(|cause| unusable("--spill-dir", folder, cause))
}

/// The cache makes its folder when it first needs it, so it is enough that it could.
pub fn check_cache_dir(folder: &Path) -> Result<()> {
    let try_nearest = |absolute: &Path| {
        let mut ancestors = absolute.ancestors();
        let existing = ancestors.find(|ancestor| ancestor.symlink_metadata().is_ok());
        try_writing(existing.unwrap_or(absolute))
    };
    std::path::absolute(folder)
        .and_then(|absolute| try_nearest(&absolute))
        .map_err(|cause| unusable("--cache-dir", folder, cause))
}

/// Permission bits say nothing of a read-only mount or an ACL, so this makes a nameless file.
fn try_writing(folder: &Path) -> io::Result<()> {
    if !folder.metadata()?.is_dir() {
        return Err(io::ErrorKind::NotADirectory.into());
    }
    // A virtual file system refuses a new file as not found.
    tempfile::tempfile_in(folder).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => io::ErrorKind::PermissionDenied,
        kind => kind,
    })?;
    Ok(())
}

fn unusable(flag: &str, folder: &Path, cause: io::Error) -> Error {
    let reason = match cause.kind() {
        io::ErrorKind::NotFound => "there is no such folder".to_owned(),
        io::ErrorKind::NotADirectory => "a file is in the way".to_owned(),
        kind => kind.to_string(),
    };
    let message = format!("cannot write in {flag} {}: {reason}", folder.display());
    Error::new(ErrorKind::InvalidInput, message).with_source(cause)
}
