//! A data file that is open for reading, and where each of the table's columns is to be found in
//! it.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, new_null_array};

use crate::batch::rows::{Rows, if_else, repeat, validity};
use crate::error::{Context, Result};
use crate::expr::conform::{CastMode, conform, match_fields, pad_chars};
use crate::expr::pruning::PruningPredicate;
use crate::parquet::file::ParquetFile;
use crate::parquet::statistics::LeafColumn;
use crate::protocol::actions::{Add, EXACT_STATS_TAG};
use crate::protocol::metadata_column::MetadataColumn;
use crate::protocol::schema::{self, ColumnPath, DataType, StringLengths};
use crate::protocol::table_config::TableConfiguration;
use crate::protocol::{stats_json, text};

/// Where a column's values come from.
enum ColumnValues {
    /// The file's top-level column `root`, converted to `data_type` and padded to `lengths`.
    Stored {
        root: usize,
        data_type: DataType,
        lengths: StringLengths,
    },
    /// One value for every row: a partition value, or NULL for a column that the file lacks.
    Constant(ArrayRef),
    /// A column that has an interval type, which is an error to read.
    Interval,
}

/// An open data file. Its methods name columns by position: the table's own, and then the
/// [`MetadataColumn`]s.
pub struct ScanFile {
    /// Its position among the files that are read.
    pub index: usize,
    pub add: Arc<Add>,
    pub parquet: ParquetFile,
    pub config: Arc<TableConfiguration>,
    /// `None` if every row of this file is wanted.
    pub predicate: Option<Arc<PruningPredicate>>,
    columns: Vec<ColumnValues>,
}

impl ScanFile {
    pub fn new(
        index: usize,
        add: Arc<Add>,
        parquet: ParquetFile,
        config: &Arc<TableConfiguration>,
        predicate: Option<Arc<PruningPredicate>>,
    ) -> Result<Self> {
        let columns = locate_columns(&add, &parquet, config)?;
        Ok(Self {
            index,
            add,
            parquet,
            config: config.clone(),
            predicate,
            columns,
        })
    }

    /// The file's top-level columns that hold `columns`, in the file's order.
    pub fn roots(&self, columns: &[usize]) -> Vec<usize> {
        let mut roots = Vec::new();
        for &column in columns {
            if let ColumnValues::Stored { root, .. } = self.columns[column] {
                roots.push(root);
            }
        }
        roots.sort_unstable();
        roots.dedup();
        roots
    }

    /// The Parquet leaves that hold `columns`.
    pub fn leaves(&self, columns: &[usize]) -> Vec<usize> {
        self.parquet.leaves_of(&self.roots(columns))
    }

    /// The Parquet leaf of a primitive column. A partition column has none, even if the file stores
    /// a copy.
    pub fn leaf(&self, column: &ColumnPath) -> Option<LeafColumn<'_>> {
        if self.config.is_partition(column[0]) {
            return None;
        }
        LeafColumn::find(self.parquet.schema().fields(), &self.config, column)
    }

    /// Whether a column is known to hold no NaN, which Parquet's statistics ignore.
    pub fn has_no_nan(&self, column: &ColumnPath) -> bool {
        if !self.config.field(column).data_type.is_float() {
            return true;
        }
        // In files with this tag, a float has a maximum in the log only if it has no NaN.
        if self.add.tags.get(EXACT_STATS_TAG).is_none() {
            return false;
        }
        let Some(json) = &self.add.stats else {
            return false;
        };
        let stats = stats_json::column_stats(json, &self.config.physical_path(column));
        stats.max.is_some_and(|max| max.parse::<f64>().is_ok())
    }

    /// Those of `columns` that have one value throughout the file, `len` times.
    pub fn constant_columns(&self, columns: &[usize], len: usize) -> Result<Rows> {
        let mut rows = Rows::without_columns(len);
        for &column in columns {
            match &self.columns[column] {
                ColumnValues::Constant(value) => rows.set(column, repeat(value, len)?),
                ColumnValues::Interval => return Err(self.config.fields[column].interval_error()),
                ColumnValues::Stored { .. } => {}
            }
        }
        Ok(rows)
    }

    /// `columns` in the table's types, from a decoded `batch` of their [`roots`](Self::roots).
    pub fn to_rows(&self, columns: &[usize], roots: &[usize], batch: &RecordBatch) -> Result<Rows> {
        let mut rows = self.constant_columns(columns, batch.num_rows())?;
        for &column in columns {
            let ColumnValues::Stored {
                root,
                data_type,
                lengths,
            } = &self.columns[column]
            else {
                continue;
            };
            let stored = batch.column(roots.partition_point(|other| other < root));
            let array = conform(stored, data_type, CastMode::Stored(self.config.mapping))
                .and_then(|array| pad_chars(&array, lengths))
                .context(|| format!("column `{}`", self.parquet.schema().field(*root).name()))
                .map_err(|error| error.in_file(&self.parquet.object))?;
            rows.set(column, array);
        }
        Ok(rows)
    }

    /// Gives the rows at `positions` that store no row id or commit version the defaults of the
    /// `add` action.
    pub fn fill_row_tracking(&self, rows: &mut Rows, positions: &[u64]) -> Result<()> {
        let id_column = MetadataColumn::RowId.position(&self.config);
        fill_nulls(rows, id_column, positions, |position| {
            self.add.base_row_id?.checked_add_unsigned(position)
        })?;
        let version_column = MetadataColumn::RowCommitVersion.position(&self.config);
        fill_nulls(rows, version_column, positions, |_| {
            self.add.default_row_commit_version
        })
    }
}

/// Replaces each NULL of `column`, if that was read, by the `default` for the row's position.
fn fill_nulls(
    rows: &mut Rows,
    column: usize,
    positions: &[u64],
    default: impl Fn(u64) -> Option<i64>,
) -> Result<()> {
    let Some(stored) = rows.get(column) else {
        return Ok(());
    };
    let defaults: Int64Array = positions.iter().copied().map(default).collect();
    let defaults: ArrayRef = Arc::new(defaults);
    let filled = if_else(&validity(stored), stored, &defaults)?;
    rows.set(column, filled);
    Ok(())
}

fn locate_columns(
    add: &Add,
    parquet: &ParquetFile,
    config: &TableConfiguration,
) -> Result<Vec<ColumnValues>> {
    let stored = parquet.schema().fields();
    let mut roots = match_fields(stored, &config.fields, CastMode::Stored(config.mapping))
        .map_err(|error| error.in_file(&parquet.object))?;
    // Metadata columns have no field ids, and are found by name under any column mapping.
    let metadata_fields =
        MetadataColumn::ALL.map(|column| MetadataColumn::field_at(config, column.position(config)));
    for field in &metadata_fields {
        let stored_names = stored.iter().map(|stored| stored.name().as_str());
        roots.push(schema::find_name(stored_names, &field.name));
    }

    let fields = config.fields.iter().chain(&metadata_fields);
    let mut columns = Vec::with_capacity(roots.len());
    for (column, (field, root)) in fields.zip(roots).enumerate() {
        let data_type = &field.data_type;
        let lengths = StringLengths::of(field);
        let values = if field.has_interval() {
            ColumnValues::Interval
        } else if config.is_partition(column) {
            let text = add
                .partition_values
                .get(field.physical_name(config.mapping));
            let value =
                text::parse_partition_values([text].into_iter(), data_type, config.time_zone);
            ColumnValues::Constant(pad_chars(&value.context(|| &add.path)?, &lengths)?)
        } else if let Some(root) = root
            && *data_type != DataType::Void
        {
            ColumnValues::Stored {
                root,
                data_type: data_type.clone(),
                lengths,
            }
        } else {
            ColumnValues::Constant(new_null_array(&data_type.to_arrow(), 1))
        };
        columns.push(values);
    }
    Ok(columns)
}
