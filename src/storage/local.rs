//! Blocking, durable file operations. object_store's local store never syncs, so it is not used.

use std::fs::{self, File};
use std::io::{self, ErrorKind as Io};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use tempfile::NamedTempFile;

use super::entry::{FileEntry, ListDetail, NameFilter};
use crate::error::{Cause, Context, Error, ErrorKind, Result};
use crate::protocol::paths::TableRoot;
use crate::runtime::prefetch::Producer;

/// What makes a [`TableRoot`]'s path absolute. On Windows it starts with a drive instead.
pub const ROOT_PREFIX: &str = if cfg!(windows) { "" } else { "/" };
/// How often a missing folder is made again before a write gives up.
const MAX_FOLDER_ATTEMPTS: usize = 8;
const TEMPORARY_NAME_CHARS: usize = 16;

/// The folder that a `file` root names.
pub fn path_of(root: &TableRoot) -> PathBuf {
    PathBuf::from(format!("{ROOT_PREFIX}{}", root.path))
}

/// A local file's metadata as an entry with this path.
pub fn entry(path: String, metadata: &fs::Metadata) -> io::Result<FileEntry> {
    let modified = chrono::DateTime::<chrono::Utc>::from(metadata.modified()?).timestamp_millis();
    Ok(FileEntry {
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

/// What a folder holds, by name. A missing folder is empty, and names that are not Unicode are left
/// out.
fn children(folder: &Path) -> Result<Vec<(String, fs::DirEntry)>> {
    let listed = match fs::read_dir(folder) {
        Ok(listing) => listing.collect::<io::Result<Vec<_>>>(),
        Err(error) if matches!(error.kind(), Io::NotFound | Io::NotADirectory) => Ok(Vec::new()),
        Err(error) => Err(error),
    };
    let found = listed.context(|| format!("cannot list {}", folder.display()))?;
    Ok(found
        .into_iter()
        .filter_map(|child| Some((child.file_name().into_string().ok()?, child)))
        .collect())
}

/// The files directly in `directory` whose names sort after `after`, in any order.
pub fn list(
    root: &Path,
    directory: &str,
    after: &str,
    detail: ListDetail,
) -> Result<Vec<FileEntry>> {
    let mut entries = Vec::new();
    for (name, child) in children(&root.join(directory))? {
        if name.as_str() <= after || child.file_type().is_ok_and(|kind| kind.is_dir()) {
            continue;
        }
        let path = format!("{directory}/{name}");
        match detail {
            ListDetail::Names => entries.push(FileEntry {
                path,
                ..FileEntry::default()
            }),
            ListDetail::Metadata => {
                let described =
                    fs::metadata(child.path()).and_then(|metadata| entry(path, &metadata));
                // The file may have been deleted since it was listed.
                if let Some(entry) = described.optional()? {
                    entries.push(entry);
                }
            }
        }
    }
    Ok(entries)
}

/// The names of the folders directly below `root`.
pub fn folders(root: &Path) -> Result<Vec<String>> {
    Ok(children(root)?
        .into_iter()
        .filter(|(_, child)| child.path().is_dir())
        .map(|(name, _)| name)
        .collect())
}

/// The visible files of each visible folder in turn.
pub fn walk(root: PathBuf, visible: NameFilter) -> Producer<Vec<FileEntry>> {
    let mut unvisited = vec![String::new()];
    Box::new(std::iter::from_fn(move || {
        let folder = unvisited.pop()?;
        Some(visit_folder(&root, &folder, &visible, &mut unvisited))
    }))
}

/// Returns a folder's files, and adds its subfolders to `unvisited`. `folder` is empty or ends with
/// a slash.
fn visit_folder(
    root: &Path,
    folder: &str,
    visible: &NameFilter,
    unvisited: &mut Vec<String>,
) -> Result<Vec<FileEntry>> {
    let mut files = Vec::new();
    for (name, child) in children(&root.join(folder))? {
        if !visible(&name) {
            continue;
        }
        let Some(metadata) = child.metadata().optional()? else {
            continue;
        };
        if metadata.is_dir() {
            unvisited.push(format!("{folder}{name}/"));
        } else if metadata.is_file() {
            files.push(entry(format!("{folder}{name}"), &metadata)?);
        }
    }
    Ok(files)
}

/// Deletes a file, and the folders that this leaves empty. A file behind a symbolic link is left
/// alone.
pub fn delete(root: &Path, path: &str) -> Result<()> {
    let folders: Vec<_> = Path::new(path)
        .ancestors()
        .skip(1)
        .filter(|folder| *folder != Path::new(""))
        .map(|folder| root.join(folder))
        .collect();
    if folders.iter().any(|folder| folder.is_symlink()) {
        return Ok(());
    }
    let file = root.join(path);
    fs::remove_file(&file)
        .context(|| format!("cannot delete {}", file.display()))
        .optional()?;
    for folder in folders {
        // This fails unless the folder is empty.
        if fs::remove_dir(folder).is_err() {
            break;
        }
    }
    Ok(())
}

/// Makes the names in a folder durable.
pub fn sync_folder(folder: &Path) -> Result<()> {
    if cfg!(unix) {
        File::open(folder)
            .and_then(|handle| handle.sync_all())
            .context(|| format!("cannot sync {}", folder.display()))?;
    }
    Ok(())
}

pub fn sync_file(path: &Path) -> Result<()> {
    // Windows syncs only a file that is open for writing.
    let opened = File::options().read(true).write(cfg!(windows)).open(path);
    opened
        .and_then(|file| file.sync_all())
        .context(|| format!("cannot sync {}", path.display()))
}

/// Runs `create`, making its folder where that is missing. VACUUM may remove an empty folder at any
/// moment.
fn in_folder<T>(folder: &Path, create: impl Fn() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..MAX_FOLDER_ATTEMPTS {
        match create() {
            Err(error) if error.kind() == Io::NotFound => create_folder(folder)?,
            done => return done,
        }
    }
    create()
}

/// Durably creates a folder and its missing parents. It is no error if one of them vanishes
/// meanwhile.
fn create_folder(folder: &Path) -> io::Result<()> {
    let missing_levels = folder.ancestors().position(Path::exists).unwrap_or(0);
    if let Err(error) = fs::create_dir_all(folder)
        && error.kind() != Io::NotFound
    {
        return Err(error);
    }
    for parent in folder.ancestors().skip(1).take(missing_levels) {
        sync_folder(parent).optional().map_err(io::Error::other)?;
    }
    Ok(())
}

/// What a write does about a file that is already there.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum WriteMode {
    /// The name is new and nothing refers to it yet, so the file may be seen half-written.
    Unique,
    /// The file appears whole, or fails with `AlreadyExists`.
    Create,
    /// The file appears whole, in place of any other.
    Replace,
}

/// A local file being written. Dropping it before [`finish`](Self::finish) deletes what was
/// written.
pub struct LocalWriter {
    path: PathBuf,
    mode: WriteMode,
    file: NamedTempFile,
}

impl LocalWriter {
    pub fn start(path: PathBuf, mode: WriteMode) -> Result<Self> {
        let folder = path.parent().unwrap_or(&path);
        let name = path.file_name().unwrap_or_default();
        let open = |path: &Path| File::options().write(true).create_new(true).open(path);
        let mut builder = tempfile::Builder::new();
        match mode {
            WriteMode::Unique => builder.prefix(name).rand_bytes(0),
            WriteMode::Create | WriteMode::Replace => builder
                .prefix(".")
                .rand_bytes(TEMPORARY_NAME_CHARS)
                .suffix(".tmp"),
        };
        let file = in_folder(folder, || builder.make_in(folder, open))
            .map_err(|error| write_error(&path, error))?;
        Ok(Self { path, mode, file })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        io::Write::write_all(self.file.as_file_mut(), bytes)
            .map_err(|error| write_error(&self.path, error))
    }

    /// Syncs the content and gives the file its name. Unless the mode is `Unique`, it also syncs
    /// that name.
    pub fn finish(self) -> Result<()> {
        let Self { path, mode, file } = self;
        if mode == WriteMode::Create {
            // A commit's time is its file's, and the kernel's own stamp can lag by milliseconds.
            let _ = file.as_file().set_modified(SystemTime::now());
        }
        file.as_file()
            .sync_all()
            .map_err(|error| write_error(&path, error))?;
        let placed = match mode {
            WriteMode::Unique => {
                file.keep()
                    .map_err(|error| write_error(&path, error.error))?;
                return Ok(());
            }
            WriteMode::Create => file.persist_noclobber(&path),
            WriteMode::Replace => file.persist(&path),
        };
        match placed {
            Err(taken) if taken.error.kind() == Io::AlreadyExists => {
                Err(taken.error).context(|| path.display())
            }
            Err(other) => Err(write_error(&path, other.error).with_cause(Cause::Placing)),
            // The file is visible now, but might not outlive a power cut.
            Ok(_) => sync_folder(path.parent().unwrap_or(&path))
                .map_err(|error| error.with_cause(Cause::NotDurable)),
        }
    }
}

fn write_error(path: &Path, error: io::Error) -> Error {
    Error::caused_by(ErrorKind::Storage, error)
        .context(format_args!("cannot write {}", path.display()))
}
