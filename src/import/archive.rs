//! Copies the members of a zip or tar archive to the spool, and picks them as a folder's files are
//! picked. A member's name never becomes a path on disk. Everything here blocks.

use std::io::{self, BufReader, Read};

use zip::ZipArchive;
use zip::result::ZipError;

use super::decompress::{open_decompressed, unpack_error};
use super::file_names::{has_known_extension, is_lock_file, is_visible, left_out_for_extensions};
use super::input::ImportInput;
use super::options::ImportOptions;
use super::spool::Spool;
use crate::error::{Error, Result, Warning, bail, err, warning};
use crate::ops::hidden_files::{left_out, left_out_for_underscore};
use crate::protocol::hive::folder_values;
use crate::runtime::progress::ProgressStage;
use crate::storage::local_file::{FileCursor, LocalFile};

/// More than the media type of any OpenDocument file has.
const MAX_MEDIA_TYPE_BYTES: u64 = 128;

pub type ZipReader = ZipArchive<BufReader<FileCursor>>;

/// What a zip file is, since many documents are one.
pub enum ZipContent {
    Files,
    Xlsx,
    Xlsb,
    Ods,
    /// As a message names it.
    Unsupported(&'static str),
}

impl ZipContent {
    pub fn of(zip: &mut ZipReader) -> Self {
        let mut media_type = Vec::new();
        if let Ok(member) = zip.by_name("mimetype") {
            // Damage shows when the members are read.
            let _ = member
                .take(MAX_MEDIA_TYPE_BYTES)
                .read_to_end(&mut media_type);
        }
        if let Some(kind) = media_type.strip_prefix(b"application/vnd.oasis.opendocument.") {
            if kind.starts_with(b"spreadsheet") {
                return Self::Ods;
            }
            return Self::Unsupported("an OpenDocument file other than a spreadsheet");
        }
        let has = |part| find_part(zip, part).is_some();
        if has("xl/workbook.bin") {
            Self::Xlsb
        } else if has("word/document.xml") {
            Self::Unsupported("a Word document")
        } else if has("ppt/presentation.xml") {
            Self::Unsupported("a PowerPoint presentation")
        } else if has("Index/Document.iwa") {
            Self::Unsupported("a document of Apple Numbers or Pages")
        } else if has("xl/workbook.xml") || has("_rels/.rels") {
            Self::Xlsx
        } else {
            Self::Files
        }
    }
}

/// The index of a document's part. Writers differ in the case and the slashes of its name.
pub fn find_part(zip: &ZipReader, path: &str) -> Option<usize> {
    zip.file_names_raw()
        .position(|name| normalize(&String::from_utf8_lossy(name)).eq_ignore_ascii_case(path))
}

pub fn open_zip(input: &ImportInput) -> Result<ZipReader> {
    let name = &input.name;
    let bytes = BufReader::new(input.open()?.reader(0));
    let zip = ZipArchive::new(bytes).map_err(|error| zip_error(name, error))?;
    // The directory is looked for from the end, where that of another archive may be.
    if zip.offset() != 0 {
        bail!(
            InvalidInput,
            "{name} is damaged or cut short: its directory does not cover its start"
        );
    }
    // The reader shows only the last of them.
    if zip.has_duplicate_names() {
        bail!(InvalidInput, "{name} has two members with the same name");
    }
    Ok(zip)
}

pub fn zip_error(name: &str, error: ZipError) -> Error {
    match error {
        ZipError::Io(error) => unpack_error(name, error),
        ZipError::UnsupportedArchive(ZipError::PASSWORD_REQUIRED) => {
            err!(InvalidInput, "{name} is encrypted; unpack it first")
        }
        other => unpack_error(name, other.into()),
    }
}

pub fn unpack_zip(
    archive: &ImportInput,
    mut zip: ZipReader,
    options: &ImportOptions,
    spool: &mut Spool,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<ImportInput>> {
    let mut members = MemberPicker::new(archive, options);
    let mut visible = Vec::new();
    for index in 0..zip.len() {
        let failed = |error| zip_error(&archive.name, error);
        let entry = zip.by_index_data(index).map_err(failed)?;
        let path = normalize(&entry.name().map_err(failed)?);
        if entry.is_dir() || !members.admits(&path)? {
            continue;
        }
        if entry.is_symlink() {
            members.links.push(path);
        } else {
            visible.push((index, path));
        }
    }
    let is_sole = visible.len() == 1;
    for (index, path) in visible {
        if !is_sole && !members.wants(&path) {
            members.unknown.push(path);
            continue;
        }
        let member = zip
            .by_index(index)
            .map_err(|error| zip_error(&members.name_of(&path), error))?;
        let size = member.size();
        members.copy(path, member, size, spool)?;
    }
    members.into_inputs(warnings)
}

pub fn unpack_tar(
    archive: &ImportInput,
    options: &ImportOptions,
    spool: &mut Spool,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<ImportInput>> {
    let name = &archive.name;
    let failed = |error| unpack_error(name, error);
    let mut members = MemberPicker::new(archive, options);
    let mut tar = tar::Archive::new(open_decompressed(archive, &ProgressStage::default())?);
    for entry in tar.entries().map_err(failed)? {
        let entry = entry.map_err(failed)?;
        let path = normalize(&String::from_utf8_lossy(&entry.path_bytes()));
        let kind = entry.header().entry_type();
        let is_link = kind.is_symlink() || kind.is_hard_link();
        let is_file = kind.is_file() || kind.is_contiguous() || kind.is_gnu_sparse();
        if !(is_file || is_link) || !members.admits(&path)? {
            continue;
        }
        if is_link {
            members.links.push(path);
        } else if members.wants(&path) || members.copies.is_empty() {
            // The first may turn out to be the only one.
            let size = entry.size();
            members.copy(path, entry, size, spool)?;
        } else {
            members.unknown.push(path);
        }
    }
    check_tar_end(name, tar.into_inner())?;
    if members.copies.len() + members.unknown.len() > 1 && !members.wants(&members.copies[0].0) {
        let (first, _) = members.copies.remove(0);
        members.unknown.insert(0, first);
    }
    members.into_inputs(warnings)
}

/// An archive ends with blocks of zeros, of which its reader takes one and asks for none. Reading
/// the rest also reaches the checksum of any compression.
fn check_tar_end(name: &str, rest: impl Read) -> Result<()> {
    let mut has_end = false;
    for byte in BufReader::new(rest).bytes() {
        if byte.map_err(|error| unpack_error(name, error))? != 0 {
            bail!(InvalidInput, "{name} is damaged: it goes on after its end");
        }
        has_end = true;
    }
    if !has_end {
        bail!(InvalidInput, "{name} is cut short");
    }
    Ok(())
}

/// A member's path with plain slashes, and without `.` and `..`.
fn normalize(path: &str) -> String {
    let parts: Vec<_> = path
        .split(['/', '\\'])
        .filter(|part| !matches!(*part, "" | "." | ".."))
        .collect();
    parts.join("/")
}

/// Sorts an archive's members into those that are read and those that are left out.
struct MemberPicker<'a> {
    archive: &'a ImportInput,
    options: &'a ImportOptions,
    copies: Vec<(String, LocalFile)>,
    /// The paths of the members whose extensions are not known.
    unknown: Vec<String>,
    /// The paths of hidden members that look like data.
    hidden: Vec<String>,
    links: Vec<String>,
}

impl<'a> MemberPicker<'a> {
    fn new(archive: &'a ImportInput, options: &'a ImportOptions) -> Self {
        Self {
            archive,
            options,
            copies: Vec::new(),
            unknown: Vec::new(),
            hidden: Vec::new(),
            links: Vec::new(),
        }
    }

    fn name_of(&self, path: &str) -> String {
        format!("{}/{path}", self.archive.name)
    }

    /// Whether the member is visible.
    fn admits(&mut self, path: &str) -> Result<bool> {
        let parts = || path.split('/');
        if parts().any(|part| part.starts_with('.') || part == "__MACOSX") || is_lock_file(path) {
            return Ok(false);
        }
        // Its data files include those of rows that were deleted.
        if parts().any(|part| part == "_delta_log") {
            let name = &self.archive.name;
            bail!(InvalidInput, "{name} holds a Delta table; unpack it first");
        }
        let is_admitted = parts().all(is_visible);
        if !is_admitted && has_known_extension(path) {
            self.hidden.push(path.to_owned());
        }
        Ok(is_admitted)
    }

    fn wants(&self, path: &str) -> bool {
        self.options.format.is_some() || has_known_extension(path)
    }

    fn copy(
        &mut self,
        path: String,
        mut member: impl Read,
        size: u64,
        spool: &mut Spool,
    ) -> Result<()> {
        let name = self.name_of(&path);
        let copied = io::copy(&mut member, spool).map_err(|error| unpack_error(&name, error))?;
        if copied != size {
            bail!(
                InvalidInput,
                "{name} is damaged or cut short: it has {copied} bytes, not {size}"
            );
        }
        self.copies.push((path, spool.finish_copy()?));
        Ok(())
    }

    /// The copies, in the order of their paths.
    fn into_inputs(mut self, warnings: &mut Vec<Warning>) -> Result<Vec<ImportInput>> {
        let archive = self.archive;
        let name = &archive.name;
        if self.copies.is_empty() {
            warnings.push(warning!(FilesLeft, "{name} has no data files"));
        }
        warnings.extend(left_out(name, &self.links, "which are links"));
        warnings.extend(left_out_for_underscore(name, &self.hidden));
        warnings.extend(left_out_for_extensions(name, &self.unknown));
        self.copies.sort_by(|left, right| left.0.cmp(&right.0));
        let mut inputs: Vec<ImportInput> = Vec::new();
        for (path, copy) in &self.copies {
            let mut input = archive.with_copy(copy.clone());
            input.name = self.name_of(path);
            input.location = format!("{}/{path}", archive.location);
            input.folder_values.extend(folder_values(path));
            if inputs.last().is_some_and(|last| last.name == input.name) {
                bail!(InvalidInput, "{name} has two members named {path}");
            }
            inputs.push(input);
        }
        Ok(inputs)
    }
}
