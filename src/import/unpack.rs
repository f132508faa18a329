//! Settles the format of each listed file, and replaces an archive by its members and a workbook by
//! the text of one sheet.

use std::io::Read;

use futures::{StreamExt, TryStreamExt, stream};

use super::archive::{self, ZipContent};
use super::decompress::{FileCompression, open_decompressed, unpack_error};
use super::detect::{
    FileSignature, PLAIN_PARQUET_START, SAMPLE_BYTES, check_chosen_format, find_signature,
    format_without_signature, unsupported_file,
};
use super::file_names::format_by_extension;
use super::input::ImportInput;
use super::options::{Format, ImportOptions};
use super::spool::Spool;
use super::workbook::{WorkbookKind, read_sheet};
use crate::error::{ErrorKind, Result, Warning, bail};
use crate::runtime::progress::ProgressStage;
use crate::runtime::task;
use crate::storage::Storage;

/// How deep archives may lie in archives. One can hold itself.
const MAX_ARCHIVE_DEPTH: usize = 3;
/// The remote files whose first bytes are requested at once.
const CONCURRENT_PROBES: usize = 16;

/// The inputs that `listed` hold, in order. Remote files are downloaded, except Parquet files,
/// which are read in ranges.
pub async fn unpack_inputs(
    storage: &Storage,
    listed: Vec<ImportInput>,
    options: &ImportOptions,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<ImportInput>> {
    let probes: Vec<_> = listed
        .iter()
        .map(|input| is_remote_parquet(input.clone(), options.format))
        .collect();
    let stays_remote: Vec<bool> = stream::iter(probes)
        .buffered(CONCURRENT_PROBES)
        .try_collect()
        .await?;
    let mut unpacker = Unpacker {
        options: options.clone(),
        spool: Spool::new(storage),
        inputs: Vec::new(),
        warnings: Vec::new(),
    };
    for (mut input, stays_remote) in listed.into_iter().zip(stays_remote) {
        if input.table().is_some() {
            // A table's scan gives Arrow batches.
            unpacker.push(input, Format::Arrow);
        } else if stays_remote {
            unpacker.push(input, Format::Parquet);
        } else {
            unpacker.spool = input.make_local(unpacker.spool).await?;
            unpacker = task::blocking(move || {
                unpacker.add_file(&input, 0)?;
                Ok(unpacker)
            })
            .await?;
        }
    }
    let inputs = unpacker.inputs;
    if let Some(sheet) = &options.sheet
        && let Some(first) = inputs.first()
        && !inputs.iter().any(|input| input.format == Format::Excel)
    {
        bail!(
            InvalidInput,
            "{} is not a workbook, so it has no sheet `{sheet}`",
            first.name
        );
    }
    warnings.extend(unpacker.warnings);
    Ok(inputs)
}

async fn is_remote_parquet(input: ImportInput, chosen: Option<Format>) -> Result<bool> {
    let named = chosen.or_else(|| format_by_extension(&input.name));
    let start = 0..PLAIN_PARQUET_START.len() as u64;
    match input.remote_object() {
        Some(object) if named == Some(Format::Parquet) && input.size >= start.end => {
            let buffers = object.read_ranges(&[start], None).await?;
            Ok(buffers.concat() == PLAIN_PARQUET_START)
        }
        _ => Ok(false),
    }
}

/// Gathers the inputs of one file after another.
struct Unpacker {
    options: ImportOptions,
    spool: Spool,
    inputs: Vec<ImportInput>,
    warnings: Vec<Warning>,
}

impl Unpacker {
    fn push(&mut self, input: ImportInput, format: Format) {
        self.inputs.push(ImportInput { format, ..input });
    }

    /// Blocks. `depth` counts the archives around the file.
    fn add_file(&mut self, input: &ImportInput, depth: usize) -> Result<()> {
        let added = task::catch_decoder_panic(|| self.add_by_signature(input, depth));
        // If the file was written to meanwhile, that is the cause of any failure.
        input.open()?;
        added.map_err(|error| match error.kind() {
            ErrorKind::Corrupt => error
                .with_kind(ErrorKind::InvalidInput)
                .context(format_args!("{} is damaged", input.name)),
            _ => error,
        })
    }

    fn add_by_signature(&mut self, input: &ImportInput, depth: usize) -> Result<()> {
        let name = &input.name;
        let mut sample = Vec::new();
        open_decompressed(input, &ProgressStage::default())?
            .take(SAMPLE_BYTES)
            .read_to_end(&mut sample)
            .map_err(|error| unpack_error(name, error))?;
        match find_signature(name, &sample) {
            None => {
                let format =
                    format_without_signature(name, &sample, &self.options, &mut self.warnings)?;
                self.push(input.clone(), format);
            }
            Some(FileSignature::Arrow) => {
                check_chosen_format(name, Format::Arrow, &self.options)?;
                let plain = ImportInput {
                    size: input.size,
                    compressed: Some(Box::new(input.content.clone())),
                    ..self.decompressed(input)?
                };
                self.push(plain, Format::Arrow);
            }
            Some(FileSignature::Parquet) => {
                check_chosen_format(name, Format::Parquet, &self.options)?;
                let plain = self.decompressed(input)?;
                self.push(plain, Format::Parquet);
            }
            Some(FileSignature::CompoundFile) => {
                let plain = self.decompressed(input)?;
                self.add_workbook(&plain, WorkbookKind::Xls)?;
            }
            Some(FileSignature::Zip) => {
                let plain = self.decompressed(input)?;
                self.add_zip(&plain, depth)?;
            }
            Some(FileSignature::Tar) => {
                let inner_depth = one_deeper(name, depth)?;
                let members =
                    archive::unpack_tar(input, &self.options, &mut self.spool, &mut self.warnings)?;
                self.add_members(&members, inner_depth)?;
            }
            Some(FileSignature::Compressed) => {
                let inner_depth = one_deeper(name, depth)?;
                let inner = self.decompressed(input)?;
                self.add_file(&inner, inner_depth)?;
            }
            Some(FileSignature::Unsupported(what)) => return Err(unsupported_file(name, what)),
        }
        Ok(())
    }

    fn add_zip(&mut self, input: &ImportInput, depth: usize) -> Result<()> {
        let name = &input.name;
        let mut zip = archive::open_zip(input)?;
        let kind = match ZipContent::of(&mut zip) {
            ZipContent::Xlsx => WorkbookKind::Xlsx,
            ZipContent::Xlsb => WorkbookKind::Xlsb,
            ZipContent::Ods => WorkbookKind::Ods,
            ZipContent::Unsupported(what) => return Err(unsupported_file(name, what)),
            ZipContent::Files => {
                let inner_depth = one_deeper(name, depth)?;
                let spool = &mut self.spool;
                let members =
                    archive::unpack_zip(input, zip, &self.options, spool, &mut self.warnings)?;
                return self.add_members(&members, inner_depth);
            }
        };
        self.add_workbook(input, kind)
    }

    fn add_members(&mut self, members: &[ImportInput], depth: usize) -> Result<()> {
        members
            .iter()
            .try_for_each(|member| self.add_file(member, depth))
    }

    fn add_workbook(&mut self, input: &ImportInput, kind: WorkbookKind) -> Result<()> {
        check_chosen_format(&input.name, Format::Excel, &self.options)?;
        let spool = &mut self.spool;
        let sheet = read_sheet(input, kind, &self.options, spool, &mut self.warnings)?;
        self.push(sheet, Format::Excel);
        Ok(())
    }

    /// The file without its compression, for a reader that seeks.
    fn decompressed(&mut self, input: &ImportInput) -> Result<ImportInput> {
        let start = input.open()?.read_prefix(SAMPLE_BYTES)?.bytes;
        if FileCompression::detect(&start).is_none() {
            return Ok(input.clone());
        }
        let mut plain = open_decompressed(input, &ProgressStage::default())?;
        std::io::copy(&mut plain, &mut self.spool)
            .map_err(|error| unpack_error(&input.name, error))?;
        Ok(input.with_copy(self.spool.finish_copy()?))
    }
}

/// The depth of what the archive `name` holds.
fn one_deeper(name: &str, depth: usize) -> Result<usize> {
    if depth == MAX_ARCHIVE_DEPTH {
        bail!(
            InvalidInput,
            "{name}: archives are nested more than {MAX_ARCHIVE_DEPTH} deep"
        );
    }
    Ok(depth + 1)
}
