//! Takes Parquet files that another program wrote into a table, as CONVERT and `stage_files` do.

mod describe;
mod types;

use std::sync::Arc;

use arrow::datatypes::{DataType as ArrowType, TimeUnit};
use futures::stream::BoxStream;

pub use self::describe::FileDescriber;
pub use self::types::{adoptable_fields, check_timestamps, first_mismatch};
use crate::error::{Context, ErrorKind, Result, bail};
use crate::parquet::file::{FileCaching, MAGIC, ParquetFile};
use crate::parquet::joined::check_single_file;
use crate::protocol::hive::FolderValues;
use crate::protocol::schema::{self, Field};
use crate::runtime::task;
use crate::storage::object::Object;
use crate::storage::settings::PageCodec;
use crate::storage::{FileEntry, Storage};

/// A data file, with the partition values in its path.
pub struct FoundFile {
    pub entry: FileEntry,
    pub folder_values: FolderValues,
}

/// Names that start with `_` or `.` are hidden, except for the folder of a partition column such as
/// `_day`.
pub fn is_visible(name: &str) -> bool {
    !name.starts_with(['_', '.']) || (name.starts_with('_') && name.contains('='))
}

/// Opens the files in parallel, and gives them in order.
pub fn read_footers(
    storage: &Arc<Storage>,
    files: &[FoundFile],
) -> BoxStream<'static, Result<ParquetFile>> {
    let opens = files.iter().map(|FoundFile { entry, .. }| {
        let object = storage.object(&entry.path).pinned(entry);
        read_footer(object, entry.size, storage.settings.page_codec)
    });
    task::in_parallel(opens.collect(), storage.io_concurrency())
}

async fn read_footer(object: Object, size: u64, codec: PageCodec) -> Result<ParquetFile> {
    let opened = ParquetFile::open(object.clone(), size, FileCaching::Never, codec).await;
    let is_corrupt = matches!(&opened, Err(error) if error.kind() == ErrorKind::Corrupt);
    if is_corrupt && object.read_prefix(MAGIC.len() as u64).await?.bytes != MAGIC {
        bail!(
            InvalidInput,
            "{object} is not a Parquet file; move it away, or load the files instead"
        );
    }
    let file = opened?;
    check_single_file(&file).await.context(|| &object)?;
    Ok(file)
}

/// Every file must be in one folder for each partition column, in their order.
pub fn check_folders(files: &[FoundFile], partition_fields: &[Field]) -> Result<()> {
    for file in files {
        let mut pairs = file.folder_values.iter().zip(partition_fields);
        let is_in_place = file.folder_values.len() == partition_fields.len()
            && pairs.all(|((name, _), field)| schema::same_name(name, &field.name));
        if !is_in_place {
            let names: Vec<_> = partition_fields
                .iter()
                .map(|field| field.name.as_str())
                .collect();
            bail!(
                InvalidInput,
                "{} is not in folders for the partition columns ({})",
                file.entry.path,
                names.join(", ")
            );
        }
    }
    Ok(())
}

/// Whether this is a type that we can read into a Delta type, and other engines may not.
pub fn is_foreign_type(stored: &ArrowType) -> bool {
    stored.is_unsigned_integer() || matches!(stored, ArrowType::Timestamp(TimeUnit::Nanosecond, _))
}
