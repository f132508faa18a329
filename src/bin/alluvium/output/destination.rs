//! Where rows go: standard output, or a file that appears only when it is complete.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::Mutex;

use alluvium::{Error, ErrorKind, Result};
use tempfile::TempPath;

const BUFFER_BYTES: usize = 1 << 16;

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
        Some(path) => Box::new(create_file(path).map_err(|error| {
            let message = format!("cannot write {}: {error}", path.display());
            Error::new(ErrorKind::Storage, message).with_source(error)
        })?),
    };
    Ok(BufWriter::with_capacity(BUFFER_BYTES, out))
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
    // A device, a pipe or a link is written through, not replaced.
    if path
        .symlink_metadata()
        .is_ok_and(|metadata| !metadata.is_file())
    {
        return File::create(path);
    }
    let folder = match path.parent() {
        Some(folder) if !folder.as_os_str().is_empty() => folder,
        _ => Path::new("."),
    };
    // Unlike tempfile's own private files, this one gets the usual permissions.
    let temporary = tempfile::Builder::new().make_in(folder, |path| File::create_new(path))?;
    let (file, temporary_path) = temporary.into_parts();
    if let Ok(mut unfinished) = UNFINISHED_FILE.lock() {
        *unfinished = Some(temporary_path);
    }
    Ok(file)
}
