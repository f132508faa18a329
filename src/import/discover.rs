//! Expands paths, folders, globs, URLs and standard input into the inputs that they stand for.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::TryStreamExt;
use glob::Pattern;

use super::file_names::{has_known_extension, is_lock_file, is_visible, left_out_for_extensions};
use super::input::{ImportInput, InputContent};
use super::options::{Format, ImportOptions, ReadPurpose};
use super::unpack::unpack_inputs;
use crate::error::{Context, Error, ErrorKind, Result, Warning, bail, err};
use crate::ops::hidden_files::{left_out_for_underscore, may_hide_data};
use crate::ops::ownership::leave_out_nested_tables;
use crate::protocol::hive::folder_values;
use crate::protocol::paths::{AbsoluteUri, TableRoot};
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::object::Object;
use crate::storage::{FileEntry, Storage, local_entry, parse_location};

/// As in a shell: a wildcard matches neither a slash nor a leading dot.
const GLOB_OPTIONS: glob::MatchOptions = glob::MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

/// What becomes of a folder, a glob or an archive that has no files to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WhenEmpty {
    Fail,
    Continue,
}

/// The inputs of all `locations`, in order and unpacked. Remote ones are reached with the options
/// of `storage`.
pub async fn discover_inputs(
    storage: &Arc<Storage>,
    locations: &[PathBuf],
    options: &ImportOptions,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<ImportInput>> {
    let listed = list_inputs(storage, locations, options, WhenEmpty::Fail, warnings).await?;
    let inputs = unpack_inputs(storage, listed, options, warnings).await?;
    check_any_input(&inputs, warnings)?;
    Ok(inputs)
}

/// Fails if there are no inputs. The last of `warnings` says why.
pub fn check_any_input(inputs: &[ImportInput], warnings: &[Warning]) -> Result<()> {
    if inputs.is_empty() {
        let error = err!(InvalidInput, "there are no files to read");
        return Err(with_reason(error, warnings.last()));
    }
    Ok(())
}

/// The files and tables at `locations`, of which no file is opened yet.
pub async fn list_inputs(
    storage: &Arc<Storage>,
    locations: &[PathBuf],
    options: &ImportOptions,
    when_empty: WhenEmpty,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<ImportInput>> {
    let mut inputs = Vec::new();
    for path in locations {
        let earlier_warnings = warnings.len();
        let found = expand_location(storage, path, options, warnings).await?;
        if found.is_empty() && when_empty == WhenEmpty::Fail {
            let error = no_files(path.display());
            return Err(with_reason(error, warnings.get(earlier_warnings)));
        }
        inputs.extend(found);
    }
    // A table that is named twice is read at one version.
    let tables: Vec<_> = inputs
        .iter()
        .filter_map(ImportInput::table)
        .cloned()
        .collect();
    for table in &tables {
        for input in &mut inputs {
            input.repin(table);
        }
    }
    Ok(inputs)
}

async fn expand_location(
    storage: &Arc<Storage>,
    path: &Path,
    options: &ImportOptions,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<ImportInput>> {
    let Some(location) = path.to_str() else {
        bail!(
            InvalidInput,
            "the path {} is not valid Unicode",
            path.display()
        );
    };
    if location == "-" {
        let input = ImportInput::copy_stream("standard input", None, storage).await?;
        return Ok(vec![input]);
    }
    // A scheme of one letter is a Windows drive.
    let is_url = AbsoluteUri::parse(location).is_some_and(|uri| uri.scheme.len() > 1);
    let metadata = if is_url {
        None
    } else {
        std::fs::metadata(path).ok()
    };
    if let Some(metadata) = &metadata
        && !metadata.is_file()
        && !metadata.is_dir()
    {
        // A pipe, as from a shell's process substitution.
        let input = ImportInput::copy_stream(location, Some(path.to_owned()), storage).await?;
        return Ok(vec![input]);
    }
    // A path that exists is not a glob, whatever characters it has.
    if metadata.is_none()
        && let Some(wildcard) = location.find(['*', '?', '['])
    {
        return expand_glob(storage, location, wildcard, options, warnings).await;
    }
    let base = SearchBase::open(storage, location)?;
    match base.as_file_or_table().await? {
        Some(input) => Ok(vec![input]),
        None => expand_folder(&base, options, warnings).await,
    }
}

/// The files that a glob matches. `wildcard` is the position of its first wildcard.
async fn expand_glob(
    storage: &Arc<Storage>,
    location: &str,
    wildcard: usize,
    options: &ImportOptions,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<ImportInput>> {
    let folder_length = location[..wildcard].rfind('/').map_or(0, |slash| slash + 1);
    let (folder, pattern) = location.split_at(folder_length);
    let compile = |pattern: &str| {
        Pattern::new(pattern)
            .map_err(|error| Error::caused_by(ErrorKind::InvalidInput, error).context(location))
    };
    let mut patterns = vec![compile(pattern)?];
    if options.purpose == ReadPurpose::Query {
        patterns.push(compile(&format!("{}/**/*", pattern.trim_end_matches('/')))?);
    }
    let base = SearchBase::open(storage, folder)?;
    let mut files = Vec::new();
    if let Some(path) = base.storage.local_path() {
        if !path.is_dir() {
            return Err(no_files(location));
        }
        for pattern in patterns.clone() {
            let folder = base.storage.to_string();
            files.extend(task::blocking(move || match_local_files(&folder, &pattern)).await?);
        }
    } else {
        files = base.walk().await?;
    }
    sort_by_path(&mut files);
    files.dedup_by(|next, earlier| next.path == earlier.path);
    files.retain(|file| {
        let matches = |pattern: &Pattern| pattern.matches_with(&file.path, GLOB_OPTIONS);
        !is_lock_file(&file.path) && patterns.iter().any(matches)
    });
    if options.purpose == ReadPurpose::Query {
        warnings.extend(leave_out_hidden(location, &mut files, options));
    }
    Ok(base.inputs_for(&files))
}

/// The data files at any depth below a folder, but for those of Delta tables.
async fn expand_folder(
    base: &SearchBase<'_>,
    options: &ImportOptions,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<ImportInput>> {
    let mut files = base.walk().await?;
    sort_by_path(&mut files);
    // In a store, only a slash tells a folder that is empty from a file that is missing.
    let is_folder = match base.storage.local_path() {
        Some(path) => path.is_dir(),
        None => !files.is_empty() || base.name.ends_with('/') || base.root.path.is_empty(),
    };
    if !is_folder {
        return Err(no_files(base.name));
    }
    let hidden = leave_out_hidden(base.name, &mut files, options);
    warnings.extend(leave_out_nested_tables(&base.storage, &mut files).await?);
    warnings.extend(hidden);
    if options.format.is_none() {
        let unknown: Vec<_> = files
            .extract_if(.., |file| !has_known_extension(&file.path))
            .map(|file| file.path)
            .collect();
        warnings.extend(left_out_for_extensions(base.name, &unknown));
    }
    Ok(base.inputs_for(&files))
}

/// Drops the hidden `files`, with a warning if any would otherwise have been read.
fn leave_out_hidden(
    container: &str,
    files: &mut Vec<FileEntry>,
    options: &ImportOptions,
) -> Option<Warning> {
    let looks_like_data = |path: &String| {
        path.split('/').all(is_listed) && (options.format.is_some() || has_known_extension(path))
    };
    let paths: Vec<_> = files
        .extract_if(.., |file| !file.path.split('/').all(is_visible))
        .map(|file| file.path)
        .filter(looks_like_data)
        .collect();
    left_out_for_underscore(container, &paths)
}

fn is_listed(name: &str) -> bool {
    is_visible(name) || may_hide_data(name)
}

fn sort_by_path(files: &mut [FileEntry]) {
    files.sort_unstable_by(|left, right| left.path.cmp(&right.path));
}

fn no_files(location: impl Display) -> Error {
    err!(
        NotFound,
        "{location}: no such file, and no CSV, JSON, Parquet, Arrow or Excel files there"
    )
}

fn with_reason(error: Error, left_out: Option<&Warning>) -> Error {
    let Some(warning) = left_out else {
        return error;
    };
    let message = format!("{}; {}", error.message(), warning.message);
    let error = Error::new(error.kind(), message);
    match warning.hint {
        Some(hint) => error.with_hint(hint),
        None => error,
    }
}

/// The part of a location that has no wildcard.
struct SearchBase<'a> {
    /// As the user wrote it. Empty for the working directory.
    name: &'a str,
    root: TableRoot,
    storage: Arc<Storage>,
}

impl<'a> SearchBase<'a> {
    fn open(table_storage: &Arc<Storage>, name: &'a str) -> Result<Self> {
        let root = parse_location(if name.is_empty() { "." } else { name })?;
        let storage = table_storage.open_beside(root.clone())?;
        Ok(Self {
            name,
            root,
            storage,
        })
    }

    /// The base as one input, unless it is a plain folder or does not exist.
    async fn as_file_or_table(&self) -> Result<Option<ImportInput>> {
        let local_path = self.storage.local_path();
        let is_folder = local_path.is_some_and(Path::is_dir)
            || self.name.ends_with('/')
            || self.root.path.is_empty();
        if !is_folder {
            let object = match local_path {
                // Joining an empty path would add a slash, which a file's path cannot end with.
                Some(path) => Object::Local(path.to_owned()),
                None => self.storage.object(""),
            };
            if let Some(file) = object.head().await? {
                let content = InputContent::stored(object, &file);
                return Ok(Some(self.input(
                    self.name.to_owned(),
                    "",
                    file.size,
                    content,
                )));
            }
        }
        let table = Snapshot::load(&self.storage, None).await?;
        Ok(table.map(|table| self.input(self.name.to_owned(), "", 0, InputContent::Table(table))))
    }

    /// Every file below the base, but for hidden ones that hold no data.
    async fn walk(&self) -> Result<Vec<FileEntry>> {
        self.storage.walk(Arc::new(is_listed)).try_collect().await
    }

    fn inputs_for(&self, files: &[FileEntry]) -> Vec<ImportInput> {
        let needs_slash = !self.name.is_empty() && !self.name.ends_with('/');
        let slash = if needs_slash { "/" } else { "" };
        let mut inputs = Vec::with_capacity(files.len());
        for file in files {
            let name = format!("{}{slash}{}", self.name, file.path);
            let content = InputContent::stored(self.storage.object(&file.path), file);
            inputs.push(self.input(name, &file.path, file.size, content));
        }
        inputs
    }

    /// `path` is relative to the base.
    fn input(&self, name: String, path: &str, size: u64, content: InputContent) -> ImportInput {
        let root = &self.root;
        let full_path = format!("{}/{path}", root.path);
        let modified = match &content {
            InputContent::Stored { listed, .. } => Some(listed.modified),
            _ => None,
        };
        ImportInput {
            name,
            location: TableRoot::new(&root.scheme, &root.authority, &full_path).to_uri(),
            size,
            modified,
            folder_values: folder_values(path),
            format: Format::Csv,
            content,
            compressed: None,
        }
    }
}

/// Blocks. Unlike a walk, this follows symbolic links, and enters only the folders that the pattern
/// can match.
fn match_local_files(folder: &str, pattern: &Pattern) -> Result<Vec<FileEntry>> {
    let escaped_folder = Pattern::escape(folder.trim_end_matches('/'));
    let matches = glob::glob(&format!("{escaped_folder}/{pattern}"))
        .map_err(|error| Error::caused_by(ErrorKind::InvalidInput, error))?;
    let mut files = Vec::new();
    for path in matches {
        let path = path.map_err(std::io::Error::from)?;
        let metadata = path.metadata().context(|| path.display())?;
        if metadata.is_file() {
            let relative = path.strip_prefix(folder).unwrap_or(&path);
            files.push(local_entry(
                relative.to_string_lossy().into_owned(),
                &metadata,
            )?);
        }
    }
    Ok(files)
}
