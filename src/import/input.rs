//! From paths, folders, globs, URLs and standard input to files that can be read twice.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::TryStreamExt;
use xxhash_rust::xxh64::Xxh64;

use super::source::{Format, Source};
use crate::error::Warning;
use crate::error::{Context, Result, bail, err};
use crate::ops::job::Job;
use crate::ops::ownership::leave_out_nested_tables;
use crate::protocol::hive::{FolderValues, folder_values};
use crate::protocol::paths::{TableRoot, split_absolute};
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::object::{LocalFile, Object};
use crate::storage::{Entry, Storage, local_entry, parse_location};

const COPY_BYTES: u64 = 16 << 20;

#[derive(Clone)]
enum Body {
    /// A file, and how it stood when it was listed.
    Stored(Object, Entry),
    /// A nameless copy of something that is remote, or can be read only once.
    Copied(LocalFile),
    Table(Snapshot),
}

impl Body {
    fn stored(object: Object, listed: &Entry) -> Self {
        Self::Stored(object.pinned(listed), listed.clone())
    }
}

#[derive(Clone)]
pub struct Input {
    /// As messages name it.
    pub name: String,
    /// The same however it was reached.
    pub location: String,
    pub size: u64,
    /// The values of the `name=value` folders between it and the folder that was asked for.
    pub folders: FolderValues,
    body: Body,
}

pub fn format_of_name(name: &str) -> Option<Format> {
    let lower = name.to_ascii_lowercase();
    let bare = [".gz", ".gzip", ".zst", ".zstd"]
        .iter()
        .find_map(|suffix| lower.strip_suffix(suffix))
        .unwrap_or(&lower);
    match bare.rsplit_once('.')?.1 {
        "csv" | "tsv" | "tab" | "psv" => Some(Format::Csv),
        "json" | "jsonl" | "ndjson" => Some(Format::Json),
        "parquet" | "parq" | "pq" => Some(Format::Parquet),
        "arrow" | "arrows" | "ipc" | "feather" => Some(Format::Arrow),
        _ => None,
    }
}

impl Input {
    pub fn table(&self) -> Option<&Snapshot> {
        if let Body::Table(snapshot) = &self.body {
            Some(snapshot)
        } else {
            None
        }
    }

    /// Reads `newer` instead, if the input is that table.
    pub fn repin(&mut self, newer: &Snapshot) {
        if let Body::Table(snapshot) = &mut self.body {
            snapshot.repin(newer);
        }
    }

    /// A remote object that need not be copied to be read in ranges.
    pub fn remote(&self) -> Option<&Object> {
        if let Body::Stored(object @ Object::Remote(..), _) = &self.body {
            Some(object)
        } else {
            None
        }
    }

    /// Blocks. The input must have been [made local](Self::make_local).
    pub fn open(&self) -> Result<LocalFile> {
        match &self.body {
            Body::Stored(Object::Local(path), listed) => {
                let file = LocalFile::open(path)?;
                file.check_unchanged(listed, &self.name).map(|()| file)
            }
            Body::Copied(file) => Ok(file.clone()),
            _ => bail!(InvalidInput, "{} is not a file", self.name),
        }
    }

    /// Fails if a local file has changed since it was listed. Each read of a remote one checks that for itself.
    pub async fn check_unchanged(self) -> Result<()> {
        match self.body {
            Body::Stored(Object::Local(_), _) => {
                task::blocking(move || self.open().map(drop)).await
            }
            _ => Ok(()),
        }
    }

    pub async fn make_local(&mut self, storage: &Storage) -> Result<()> {
        let Some(object) = self.remote().cloned() else {
            return Ok(());
        };
        let mut copy = scratch(storage)?;
        for start in (0..self.size).step_by(4 * COPY_BYTES as usize) {
            let end = self.size.min(start + 4 * COPY_BYTES);
            let ranges: Vec<_> = (start..end)
                .step_by(COPY_BYTES as usize)
                .map(|at| at..end.min(at + COPY_BYTES))
                .collect();
            let pieces = object.read_ranges(&ranges, None).await?;
            copy = task::blocking(move || {
                Ok(pieces
                    .iter()
                    .try_for_each(|piece| copy.write_all(piece))
                    .map(|()| copy)?)
            })
            .await?;
        }
        self.body = Body::Copied(LocalFile::new(copy)?);
        Ok(())
    }

    /// Tells this content at this location from any other. The input must have been made local.
    pub async fn fingerprint(&self) -> Result<String> {
        if let Some(table) = self.table() {
            return Ok(format!(
                "{}@{}",
                table.config().metadata.id,
                table.version()
            ));
        }
        let input = self.clone();
        task::blocking(move || {
            let (mut reader, mut buffer, mut hashes) = (
                input.open()?.reader(0),
                vec![0; 1 << 20],
                [Xxh64::new(0), Xxh64::new(1)],
            );
            hashes
                .iter_mut()
                .for_each(|hash| hash.update(format!("{}\0", input.location).as_bytes()));
            while let count @ 1.. = reader.read(&mut buffer)? {
                hashes
                    .iter_mut()
                    .for_each(|hash| hash.update(&buffer[..count]));
            }
            Ok(format!(
                "{:016x}{:016x}",
                hashes[0].digest(),
                hashes[1].digest()
            ))
        })
        .await
    }
}

fn scratch(storage: &Storage) -> Result<std::fs::File> {
    let folder = storage
        .settings
        .spill_dir
        .clone()
        .unwrap_or_else(std::env::temp_dir);
    tempfile::tempfile_in(&folder)
        .context(|| format!("cannot make a temporary file in {}", folder.display()))
}

async fn copy_of(name: &str, storage: &Storage, path: Option<PathBuf>) -> Result<Input> {
    let (mut copy, name) = (scratch(storage)?, name.to_owned());
    task::blocking(move || {
        let size = match path {
            Some(path) => std::io::copy(&mut std::fs::File::open(path)?, &mut copy),
            None => std::io::copy(&mut std::io::stdin().lock(), &mut copy),
        };
        let size = size.context(|| format!("cannot read {name}"))?;
        Ok(Input {
            name,
            location: "-".into(),
            size,
            folders: Vec::new(),
            body: Body::Copied(LocalFile::new(copy)?),
        })
    })
    .await
}

pub async fn gather(job: &Job, source: &Source, warnings: &mut Vec<Warning>) -> Result<Vec<Input>> {
    let mut inputs = Vec::new();
    for path in &source.locations {
        let text = path.to_str().ok_or_else(|| {
            err!(
                InvalidInput,
                "the path {} is not valid Unicode",
                path.display()
            )
        })?;
        let is_url = split_absolute(text).is_some_and(|(scheme, ..)| scheme.len() > 1);
        match std::fs::metadata(path).ok().filter(|_| !is_url) {
            _ if text == "-" => inputs.push(copy_of("standard input", job.storage(), None).await?),
            // A pipe, as from a shell's process substitution.
            Some(found) if !found.is_file() && !found.is_dir() => {
                inputs.push(copy_of(text, job.storage(), Some(path.clone())).await?)
            }
            found => {
                let wildcard = text.find(['*', '?', '[']).filter(|_| found.is_none());
                inputs.extend(
                    expand(
                        job,
                        text,
                        wildcard,
                        source.settings.format.is_some(),
                        warnings,
                    )
                    .await?,
                );
            }
        }
    }
    if inputs.is_empty() {
        bail!(InvalidInput, "there are no files to read");
    }
    // A table that is named twice is read at one version.
    for table in inputs
        .iter()
        .filter_map(|input| input.table().cloned())
        .collect::<Vec<_>>()
    {
        inputs.iter_mut().for_each(|input| input.repin(&table));
    }
    Ok(inputs)
}

/// The files that one location means. `wildcard` is where a glob's first one stands.
async fn expand(
    job: &Job,
    text: &str,
    wildcard: Option<usize>,
    takes_any: bool,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<Input>> {
    let (base, pattern) =
        match wildcard.map(|at| text[..at].rfind('/').map_or(0, |slash| slash + 1)) {
            Some(at) => (
                &text[..at],
                Some(
                    glob::Pattern::new(&text[at..])
                        .map_err(|error| err!(InvalidInput, "{text}: {error}"))?,
                ),
            ),
            None => (text, None),
        };
    let root = parse_location(if base.is_empty() { "." } else { base })?;
    let storage = job.storage().open_beside(root.clone())?;
    let input = |name: String, path: &str, size: u64, body: Body| {
        let location = TableRoot::new(
            &root.scheme,
            &root.authority,
            &format!("{}/{path}", root.path),
        )
        .to_uri();
        Input {
            name,
            location,
            size,
            folders: folder_values(path),
            body,
        }
    };
    if pattern.is_none() {
        let object = if storage.is_local() {
            Object::Local(Path::new(&storage.to_string()).to_owned())
        } else {
            storage.object("")
        };
        let is_folder = matches!(&object, Object::Local(path) if path.is_dir())
            || text.ends_with('/')
            || root.path.is_empty();
        if let Some(file) = if is_folder {
            None
        } else {
            object.head().await?
        } {
            return Ok(vec![input(
                text.to_owned(),
                "",
                file.size,
                Body::stored(object, &file),
            )]);
        } else if let Some(table) = Snapshot::load(&storage, None).await? {
            return Ok(vec![input(text.to_owned(), "", 0, Body::Table(table))]);
        }
    }
    let mut files: Vec<Entry> = match (&pattern, storage.is_local()) {
        (Some(pattern), true) => local_matches(storage.to_string(), pattern.clone()).await?,
        _ => {
            storage
                .walk(Arc::new(|name| {
                    !name.starts_with(['_', '.']) || name.contains('=')
                }))
                .try_collect()
                .await?
        }
    };
    files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    if let Some(pattern) = &pattern {
        files.retain(|file| pattern.matches_with(&file.path, GLOB_RULES));
    }
    // A glob says which files it wants.
    let nested = if pattern.is_none() {
        leave_out_nested_tables(&storage, &mut files).await?
    } else {
        None
    };
    warnings.extend(nested.clone());
    if pattern.is_none() && !takes_any {
        let others: Vec<_> = files
            .extract_if(.., |file| format_of_name(&file.path).is_none())
            .collect();
        let note = |first: &Entry| {
            format!(
                "left out {} of {text}'s files, such as {}, for their extensions; --format takes them all",
                others.len(),
                first.path
            )
        };
        warnings.extend(
            others
                .first()
                .map(note)
                .map(|note| Warning::new(crate::WarningKind::FilesLeft, note)),
        );
    }
    if files.is_empty() {
        let note = nested.map(|note| format!("; {note}")).unwrap_or_default();
        bail!(
            NotFound,
            "{text}: no such file, and no CSV, JSON, Parquet or Arrow files there{note}"
        );
    }
    let slash = if base.is_empty() || base.ends_with('/') {
        ""
    } else {
        "/"
    };
    Ok(files
        .iter()
        .map(|file| {
            input(
                format!("{base}{slash}{}", file.path),
                &file.path,
                file.size,
                Body::stored(storage.object(&file.path), file),
            )
        })
        .collect())
}

const GLOB_RULES: glob::MatchOptions = glob::MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

/// Unlike a walk, this follows symbolic links, and enters only the folders that the pattern can match.
async fn local_matches(folder: String, pattern: glob::Pattern) -> Result<Vec<Entry>> {
    task::blocking(move || {
        let found = glob::glob(&format!(
            "{}/{pattern}",
            glob::Pattern::escape(folder.trim_end_matches('/'))
        ))
        .map_err(|error| err!(InvalidInput, "{error}"))?;
        let mut files = Vec::new();
        for path in found {
            let path = path.map_err(std::io::Error::from)?;
            let (metadata, relative) = (
                path.metadata().context(|| path.display())?,
                path.strip_prefix(&folder).unwrap_or(&path),
            );
            if metadata.is_file() {
                files.push(local_entry(
                    relative.to_string_lossy().into_owned(),
                    &metadata,
                )?);
            }
        }
        Ok(files)
    })
    .await
}
