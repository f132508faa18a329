//! Where rows go: standard output, or a file that appears only when it is complete.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::Mutex;

use alluvium::{Error, ErrorKind, Result};
use tempfile::{NamedTempFile, TempPath};

const BUFFER_BYTES: usize = 1 << 16;

const STANDARD_OUTPUT_NAMES: [&str; 4] = ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"];
/// Below these are files that the shell has opened, and has emptied if the user wanted that.
const DESCRIPTOR_PATHS: [&str; 3] = ["/dev/stderr", "/dev/fd", "/proc/self/fd"];

pub type BufferedOutput = BufWriter<Box<dyn Write + Send>>;

/// The temporary file behind `--output`. It is global so that an interrupt can remove it.
static UNFINISHED_FILE: Mutex<Option<TempPath>> = Mutex::new(None);

/// The temporary file that is being written, if any. Dropping it deletes the file.
pub fn take_unfinished_file() -> Option<TempPath> {
    UNFINISHED_FILE.lock().ok()?.take()
}

pub fn remove_unfinished_file() {
    drop(take_unfinished_file());
}

/// Opens standard output if there is no `path`. A regular file is written under a temporary name,
/// which [`take_unfinished_file`] gives.
pub fn open(path: Option<&Path>) -> Result<BufferedOutput> {
    let out = match path {
        None => standard_output(),
        Some(path) => Box::new(create_file(path).map_err(|error| unwritable(path, error))?),
    };
    Ok(BufWriter::with_capacity(BUFFER_BYTES, out))
}

pub fn is_standard_output(path: &Path) -> bool {
    STANDARD_OUTPUT_NAMES
        .iter()
        .any(|name| path == Path::new(name))
}

/// Fails where [`open`] would, as far as that shows without touching what is at `path`.
pub fn check(path: &Path) -> Result<()> {
    let outcome = if path.is_dir() || path.to_string_lossy().ends_with(std::path::is_separator) {
        Err(io::ErrorKind::IsADirectory.into())
    } else if is_written_through(path) {
        Ok(())
    } else {
        temporary_beside(path).map(drop)
    };
    outcome.map_err(|error| unwritable(path, error))
}

fn unwritable(path: &Path, error: io::Error) -> Error {
    let message = format!("cannot write {}: {error}", path.display());
    Error::new(ErrorKind::Storage, message).with_source(error)
}

/// Avoids `Stdout` where it can, which searches all that it is given for a line's end and splits
/// its writes there.
fn standard_output() -> Box<dyn Write + Send> {
    #[cfg(unix)]
    if let Ok(handle) = std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned() {
        return Box::new(File::from(handle));
    }
    Box::new(io::stdout())
}

fn create_file(path: &Path) -> io::Result<File> {
    if DESCRIPTOR_PATHS.iter().any(|start| path.starts_with(start)) {
        return File::options().append(true).open(path);
    }
    if is_written_through(path) {
        return File::create(path);
    }
    let (file, temporary_path) = temporary_beside(path)?.into_parts();
    if let Ok(mut unfinished) = UNFINISHED_FILE.lock() {
        *unfinished = Some(temporary_path);
    }
    Ok(file)
}

/// A device, a pipe or a link is not replaced.
fn is_written_through(path: &Path) -> bool {
    path.symlink_metadata()
        .is_ok_and(|metadata| !metadata.is_file())
}

fn temporary_beside(path: &Path) -> io::Result<NamedTempFile> {
    let folder = match path.parent() {
        Some(folder) if !folder.as_os_str().is_empty() => folder,
        _ => Path::new("."),
    };
    // Unlike tempfile's own private files, this one gets the usual permissions.
    tempfile::Builder::new().make_in(folder, |path| File::create_new(path))
}
