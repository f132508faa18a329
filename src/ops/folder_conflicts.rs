//! Finds the files whose values differ from those of a `name=value` folder above them. Only one of
//! the two can become the column.

use arrow::array::{Array, ArrayRef, RecordBatch};

use crate::error::{Result, Warning, warning};
use crate::expr::compare::{Comparison, compare};
use crate::expr::conform::{CastMode, conform};
use crate::parquet::logical::LogicalFile;
use crate::protocol::arrow_types::{ArrowSchemaOrigin, delta_fields};
use crate::protocol::hive::FolderValues;
use crate::protocol::schema::{self, same_name};
use crate::protocol::text;
use crate::protocol::time_zone::TimeZone;
use crate::runtime::task;

/// A value of a file that differs from its folder's.
pub struct FolderConflict {
    file: String,
    column: String,
    in_file: String,
    in_folder: Option<String>,
}

/// Which value the column gets.
#[derive(Clone, Copy)]
pub enum TakenValue {
    File,
    Folder,
}

/// Compares one file's rows with its folders, and keeps the first conflict of each column.
pub struct FolderCheck {
    file: String,
    /// Those that no row has contradicted yet.
    folder_values: FolderValues,
    zone: TimeZone,
    pub conflicts: Vec<FolderConflict>,
}

impl FolderCheck {
    pub fn new(file: &str, folder_values: &FolderValues, zone: TimeZone) -> Self {
        Self {
            file: file.to_owned(),
            folder_values: folder_values.clone(),
            zone,
            conflicts: Vec::new(),
        }
    }

    pub fn observe(&mut self, batch: &RecordBatch) {
        self.folder_values.retain(|(name, value)| {
            let fields = batch.schema_ref().fields().iter();
            let names = fields.map(|field| field.name().as_str());
            let Some(column) = schema::find_name(names, name) else {
                return true;
            };
            let Some(row) = first_difference(batch, column, value.as_deref(), self.zone) else {
                return true;
            };
            self.conflicts.push(FolderConflict {
                file: self.file.clone(),
                column: name.clone(),
                in_file: text::describe_value(batch.column(column), row),
                in_folder: value.clone(),
            });
            false
        });
    }

    /// Reads only the columns that a folder names.
    pub async fn read_parquet(mut self, file: LogicalFile) -> Result<Vec<FolderConflict>> {
        let file = file.project(|column| {
            let mut folders = self.folder_values.iter();
            folders.any(|(name, _)| same_name(name, column.name()))
        });
        for row_group in 0..file.raw.footer().num_row_groups() {
            if self.conflicts.len() >= file.schema().fields().len() {
                break;
            }
            let file = file.clone();
            let part = file.part(row_group);
            let fetched = file.raw.fetch(&part).await?;
            self = task::compute(move || {
                for batch in file.decode(fetched, &part)? {
                    self.observe(&batch?);
                }
                Ok(self)
            })
            .await?;
        }
        Ok(self.conflicts)
    }
}

/// The first row that does not hold `value`.
fn first_difference(
    batch: &RecordBatch,
    column: usize,
    value: Option<&str>,
    zone: TimeZone,
) -> Option<usize> {
    let values = batch.column(column);
    if let Some((typed, expected)) = in_one_type(batch, column, value, zone)
        && let Ok(is_equal) = compare(Comparison::NullSafeEq, &typed, &expected)
    {
        return is_equal.values().iter().position(|is_equal| !is_equal);
    }
    (0..values.len())
        .find(|&row| !text::format_value(values, row).is_ok_and(|text| text.as_deref() == value))
}

/// The column and the folder's value in the column's Delta type, so that `01` equals 1. `None` if
/// there is no such type, or the value is not of it.
fn in_one_type(
    batch: &RecordBatch,
    column: usize,
    value: Option<&str>,
    zone: TimeZone,
) -> Option<(ArrayRef, ArrayRef)> {
    let field = batch.schema_ref().fields()[column].clone();
    let fields = delta_fields(&[field].into(), ArrowSchemaOrigin::Data).ok()?;
    let data_type = &fields.first()?.data_type;
    if !data_type.is_primitive() {
        return None;
    }
    let expected = text::parse_all([value].into_iter(), data_type, zone).ok()?;
    let rules = CastMode::Exact.in_zone(zone);
    let typed = conform(batch.column(column), data_type, rules).ok()?;
    Some((typed, expected))
}

/// One warning for each column, which names the first of its files.
pub fn conflict_warnings(conflicts: &[FolderConflict], taken: TakenValue) -> Vec<Warning> {
    let side = match taken {
        TakenValue::File => "file's",
        TakenValue::Folder => "folder's",
    };
    let mut warnings = Vec::new();
    let mut remaining = Vec::from_iter(conflicts);
    while let Some(&first) = remaining.first() {
        let before = remaining.len();
        remaining.retain(|conflict| !same_name(&conflict.column, &first.column));
        let extent = match before - remaining.len() {
            1 => String::new(),
            files => format!(" in all {files} files that differ"),
        };
        warnings.push(warning!(
            InputGuess,
            "{}: column `{}` has {}, but its folder says {}; the {side} value was taken{extent}",
            first.file,
            first.column,
            first.in_file,
            first.in_folder.as_deref().unwrap_or("NULL")
        ));
    }
    warnings
}
