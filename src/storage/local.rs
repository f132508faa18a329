//! Blocking, durable file operations. object_store's local store never syncs, so it is not used.

use std::fs::{self, File};
use std::io::{self, ErrorKind as Io};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use tempfile::NamedTempFile;

use super::{Entry, NameFilter};
use crate::error::{Cause, Context, Error, ErrorKind, Result};
use crate::protocol::paths::TableRoot;
use crate::runtime::task::Producer;

pub fn path_of(root: &TableRoot) -> PathBuf {
    PathBuf::from(format!(
        "{}{}",
        if cfg!(windows) { "" } else { "/" },
        root.path
    ))
}

pub fn entry(path: String, metadata: &fs::Metadata) -> io::Result<Entry> {
    let modified = chrono::DateTime::<chrono::Utc>::from(metadata.modified()?).timestamp_millis();
    Ok(Entry {
        path,
        size: metadata.len(),
        modified,
        etag: Some(etag(metadata)),
    })
}

/// Not from the change time, which `chmod` and a new link move too.
#[cfg(unix)]
fn etag(metadata: &fs::Metadata) -> String {
    use std::os::unix::fs::MetadataExt;
    format!(
        "{:x}-{:x}.{:x}",
        metadata.ino(),
        metadata.mtime(),
        metadata.mtime_nsec()
    )
}

#[cfg(not(unix))]
fn etag(metadata: &fs::Metadata) -> String {
    format!("{:?}", metadata.modified().ok())
}

fn children(folder: &Path) -> Result<Vec<(String, fs::DirEntry)>> {
    let read = || match fs::read_dir(folder) {
        Err(error) if matches!(error.kind(), Io::NotFound | Io::NotADirectory) => Ok(Vec::new()),
        listing => listing?.collect::<io::Result<Vec<_>>>(),
    };
    let found = read().context(|| format!("cannot list {}", folder.display()))?;
    Ok(found
        .into_iter()
        .filter_map(|child| Some((child.file_name().into_string().ok()?, child)))
        .collect())
}

pub fn list(root: &Path, directory: &str, after: &str, detail: bool) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for (name, child) in children(&root.join(directory))? {
        if name.as_str() <= after || child.file_type().is_ok_and(|kind| kind.is_dir()) {
            continue;
        }
        let path = format!("{directory}/{name}");
        entries.extend(match detail {
            true => fs::metadata(child.path())
                .and_then(|metadata| entry(path, &metadata))
                .optional()?,
            false => Some(Entry {
                path,
                ..Entry::default()
            }),
        });
    }
    Ok(entries)
}

pub fn folders(root: &Path) -> Result<Vec<String>> {
    Ok(children(root)?
        .into_iter()
        .filter(|(_, child)| child.path().is_dir())
        .map(|(name, _)| name)
        .collect())
}

/// The files of each folder in turn.
pub fn walk(root: PathBuf, visible: NameFilter) -> Producer<Vec<Entry>> {
    let mut folders = vec![String::new()];
    Box::new(std::iter::from_fn(move || {
        let folder = folders.pop()?;
        let mut visit = || {
            let mut files = Vec::new();
            for (name, child) in children(&root.join(&folder))?
                .into_iter()
                .filter(|(name, _)| visible(name))
            {
                match child.metadata().optional()? {
                    Some(metadata) if metadata.is_dir() => folders.push(format!("{folder}{name}/")),
                    Some(metadata) if metadata.is_file() => {
                        files.push(entry(format!("{folder}{name}"), &metadata)?)
                    }
                    _ => {}
                }
            }
            Ok(files)
        };
        Some(visit())
    }))
}

pub fn delete(root: &Path, path: &str) -> Result<()> {
    let folders: Vec<_> = Path::new(path)
        .ancestors()
        .skip(1)
        .filter(|it| *it != Path::new(""))
        .map(|it| root.join(it))
        .collect();
    if folders.iter().any(|folder| folder.is_symlink()) {
        return Ok(());
    }
    let file = root.join(path);
    fs::remove_file(&file)
        .context(|| format!("cannot delete {}", file.display()))
        .optional()?;
    // Removing a folder fails unless it is empty.
    let _ = folders.iter().try_for_each(fs::remove_dir);
    Ok(())
}

pub fn sync_folder(folder: &Path) -> Result<()> {
    if cfg!(unix) {
        File::open(folder)
            .and_then(|handle| handle.sync_all())
            .context(|| format!("cannot sync {}", folder.display()))?;
    }
    Ok(())
}

/// Runs `create`, making its folder where that is missing. VACUUM may remove an empty folder at any moment.
fn in_folder<T>(folder: &Path, create: impl Fn() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..8 {
        match create() {
            Err(error) if error.kind() == Io::NotFound => {
                let existing = folder.ancestors().position(Path::exists).unwrap_or(0);
                fs::create_dir_all(folder).or_else(|error| {
                    if error.kind() == Io::NotFound {
                        Ok(())
                    } else {
                        Err(error)
                    }
                })?;
                for parent in folder.ancestors().skip(1).take(existing) {
                    sync_folder(parent).optional().map_err(io::Error::other)?;
                }
            }
            done => return done,
        }
    }
    create()
}

/// What a write does about a file that is already there.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mode {
    /// The name is new and nothing refers to it yet, so the file may be seen half-written.
    Unique,
    /// The file appears whole, or fails with `AlreadyExists`.
    Create,
    /// The file appears whole, in place of any other.
    Replace,
}

pub struct Writer {
    path: PathBuf,
    mode: Mode,
    file: NamedTempFile,
}

impl Writer {
    pub fn start(path: PathBuf, mode: Mode) -> Result<Self> {
        let folder = path.parent().unwrap_or(&path);
        let name = path.file_name().unwrap_or_default();
        let open = |path: &Path| File::options().write(true).create_new(true).open(path);
        let mut builder = tempfile::Builder::new();
        match mode {
            Mode::Unique => builder.prefix(name).rand_bytes(0),
            Mode::Create | Mode::Replace => builder.prefix(".").rand_bytes(16).suffix(".tmp"),
        };
        let file = in_folder(folder, || builder.make_in(folder, open))
            .map_err(|error| failed(&path, error))?;
        Ok(Self { path, mode, file })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        io::Write::write_all(self.file.as_file_mut(), bytes)
            .map_err(|error| failed(&self.path, error))
    }

    pub fn finish(self) -> Result<()> {
        let Self { path, mode, file } = self;
        if mode == Mode::Create {
            // A commit's time is its file's, and the kernel's own stamp can lag by milliseconds.
            let _ = file.as_file().set_modified(SystemTime::now());
        }
        file.as_file()
            .sync_all()
            .map_err(|error| failed(&path, error))?;
        let placed = match mode {
            Mode::Unique => {
                return file
                    .keep()
                    .map(drop)
                    .map_err(|error| failed(&path, error.error));
            }
            Mode::Create => file.persist_noclobber(&path),
            Mode::Replace => file.persist(&path),
        };
        match placed {
            Err(taken) if taken.error.kind() == Io::AlreadyExists => {
                Err(taken.error).context(|| path.display())
            }
            Err(other) => Err(failed(&path, other.error).with_cause(Cause::Placing)),
            // The file is visible now, but might not outlive a power cut.
            Ok(_) => sync_folder(path.parent().unwrap_or(&path))
                .map_err(|error| error.with_cause(Cause::NotDurable)),
        }
    }
}

fn failed(path: &Path, error: io::Error) -> Error {
    Error::caused_by(ErrorKind::Storage, error)
        .context(format_args!("cannot write {}", path.display()))
}

/// Reads at an offset without moving a cursor that other threads share.
pub fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::read_at(file, buffer, offset);
    #[cfg(windows)]
    return std::os::windows::fs::FileExt::seek_read(file, buffer, offset);
}
