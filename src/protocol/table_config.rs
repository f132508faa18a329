//! A table's protocol and metadata, parsed and checked together.

use serde_json::{Value, json};

use super::actions::{DomainMetadata, Metadata};
use super::features::{self, Protocol};
use super::properties::{self, Properties};
use super::schema::{self, ColumnMappingMode, ColumnPath, DataType, Field};
use super::time_zone::TimeZone;
use crate::error::{Context, OrInvalid, Result, bail, err};

/// The metadata domain that names a clustered table's columns.
pub const CLUSTERING_DOMAIN: &str = "delta.clustering";

/// What one version of a table is, apart from its files: protocol, schema, partitioning and
/// properties.
///
/// Holding one proves that we can read the table. Writers must also call [`Self::check_writable`].
#[derive(Debug, Clone, PartialEq)]
pub struct TableConfiguration {
    pub protocol: Protocol,
    pub metadata: Metadata,
    /// The parsed schema, with partition columns in their declared positions. Column metadata whose
    /// feature the protocol lacks is left out.
    pub fields: Vec<Field>,
    /// Positions in `fields`, in partitioning order.
    pub partition_columns: Vec<usize>,
    /// The mode in effect: `None` unless the protocol supports column mapping.
    pub mapping: ColumnMappingMode,
    /// The handle's. The log records none, so it decides what the table's expressions and its
    /// partition values without an offset mean.
    pub time_zone: TimeZone,
}

impl TableConfiguration {
    /// Fails if we cannot read a table so defined.
    pub fn new(protocol: Protocol, metadata: Metadata, time_zone: TimeZone) -> Result<Self> {
        protocol.check_readable()?;
        if !metadata.format.provider.eq_ignore_ascii_case("parquet") {
            bail!(
                Unsupported,
                "the table's files are {}; only Parquet is supported",
                metadata.format.provider
            );
        }
        let text = metadata
            .schema_string
            .as_deref()
            .ok_or_else(|| err!(Corrupt, "the table's metadata has no schema"))?;
        let mut fields =
            schema::parse(text).map_err(|error| error.in_file("the table's schema"))?;
        schema::remove_inert_metadata(&mut fields, &protocol);
        let mut partition_columns = Vec::new();
        for name in &metadata.partition_columns {
            let position = schema::position(&fields, name)
                .ok_or_else(|| schema::unknown_column(&fields, name))
                .context(|| "partitioning")?;
            partition_columns.push(position);
        }
        let mapping = if protocol.supports(features::COLUMN_MAPPING) {
            Properties(&metadata.configuration).column_mapping_mode()?
        } else {
            ColumnMappingMode::None
        };
        if schema::any_field(&fields, &Field::has_unsupported_type_change) {
            bail!(
                Unsupported,
                "the table's schema records a type change that typeWidening does not allow"
            );
        }
        Ok(Self {
            protocol: protocol.normalized(),
            metadata,
            fields,
            partition_columns,
            mapping,
            time_zone,
        })
    }

    pub fn properties(&self) -> Properties<'_> {
        Properties(&self.metadata.configuration)
    }

    /// Fails if we cannot commit to this table.
    pub fn check_writable(&self) -> Result<()> {
        self.protocol
            .check_writable(|key| self.properties().is_enabled(key))
    }

    /// Fails if we cannot checkpoint or vacuum this table. Features that constrain only commits do
    /// not count.
    pub fn check_maintainable(&self) -> Result<()> {
        self.protocol.check_writable(|_key| false)
    }

    /// Fails if rows may not be changed or removed.
    pub fn check_not_append_only(&self) -> Result<()> {
        if self.properties().is_enabled(properties::APPEND_ONLY) {
            bail!(
                InvalidInput,
                "the table is append-only ({} is true)",
                properties::APPEND_ONLY
            );
        }
        Ok(())
    }

    /// A property has no effect unless the protocol has its feature.
    fn is_active(&self, feature: &str, property: &str) -> bool {
        self.properties().is_enabled(property) && self.protocol.supports(feature)
    }

    pub fn has_change_feed(&self) -> bool {
        self.is_active(features::CHANGE_DATA_FEED, properties::CHANGE_FEED)
    }

    pub fn writes_deletion_vectors(&self) -> bool {
        self.is_active(features::DELETION_VECTORS, properties::DELETION_VECTORS)
    }

    /// Whether `icebergCompatV2` is in force.
    pub fn is_iceberg_compatible(&self) -> bool {
        self.is_active(features::ICEBERG_COMPAT_V2, properties::ICEBERG_COMPAT_V2)
    }

    /// Whether data files hold the partition columns too.
    pub fn stores_partition_columns(&self) -> bool {
        self.protocol.supports(features::MATERIALIZE_PARTITIONS) || self.is_iceberg_compatible()
    }

    pub fn has_in_commit_timestamps(&self) -> bool {
        self.is_active(
            features::IN_COMMIT_TIMESTAMP,
            properties::IN_COMMIT_TIMESTAMPS,
        )
    }

    /// The first version that has an in-commit timestamp, if they are enabled.
    pub fn in_commit_timestamps_since(&self) -> Result<Option<u64>> {
        let since = self
            .properties()
            .number(properties::IN_COMMIT_ENABLEMENT_VERSION)?
            .unwrap_or(0);
        if !self.has_in_commit_timestamps() {
            return Ok(None);
        }
        Ok(Some(since.max(0).unsigned_abs()))
    }

    /// Whether new files get a base row id. That starts with the feature, before row tracking is
    /// enabled.
    pub fn assigns_row_ids(&self) -> bool {
        self.protocol.supports(features::ROW_TRACKING)
            && !self
                .properties()
                .is_enabled(properties::ROW_TRACKING_SUSPENDED)
    }

    /// The names of the materialised row id and row commit version columns, if row tracking is
    /// enabled.
    pub fn row_tracking_columns(&self) -> Option<[&str; 2]> {
        if !self.is_active(features::ROW_TRACKING, properties::ROW_TRACKING) {
            return None;
        }
        let row_id = self.properties().get(properties::ROW_ID_COLUMN)?;
        let row_commit_version = self
            .properties()
            .get(properties::ROW_COMMIT_VERSION_COLUMN)?;
        Some([row_id, row_commit_version])
    }

    pub fn is_partition(&self, column: usize) -> bool {
        self.partition_columns.contains(&column)
    }

    /// The columns that go into data files. Void columns hold nothing, and are left out.
    pub fn stored_columns(&self) -> Vec<usize> {
        let mut columns: Vec<_> = (0..self.fields.len())
            .filter(|&column| !self.is_partition(column))
            .collect();
        if self.stores_partition_columns() {
            columns.extend(&self.partition_columns);
        }
        columns.retain(|&column| self.fields[column].data_type != DataType::Void);
        columns
    }

    pub fn field(&self, path: &[usize]) -> &Field {
        schema::field_at(&self.fields, path)
    }

    /// A column's names in data files and statistics, outermost first.
    pub fn physical_path(&self, path: &[usize]) -> Vec<&str> {
        schema::fields_along(&self.fields, path)
            .into_iter()
            .map(|field| field.physical_name(self.mapping))
            .collect()
    }

    /// The column with these physical names, unless it has been dropped.
    pub fn resolve_physical(&self, parts: &[String]) -> Option<ColumnPath> {
        if parts.is_empty() {
            return None;
        }
        let mut fields = self.fields.as_slice();
        let mut path = Vec::new();
        for part in parts {
            let names = fields.iter().map(|field| field.physical_name(self.mapping));
            let position = schema::find_name(names, part)?;
            path.push(position);
            fields = fields[position].children();
        }
        Some(path)
    }

    /// The leaf columns that get statistics, in schema order. Clustering columns always do.
    pub fn stats_columns(&self, clustering: &[ColumnPath]) -> Result<Vec<ColumnPath>> {
        let mut leaves = schema::leaves(&self.fields, &[]);
        leaves.retain(|path| !self.is_partition(path[0]));
        let mut chosen: Vec<ColumnPath> = match self.properties().get(properties::STATS_COLUMNS) {
            Some(list) => schema::split_unquoted(list, ',')
                .filter_map(|name| schema::resolve_name(&self.fields, name).ok())
                .collect(),
            None => leaves
                .iter()
                .take(self.properties().num_indexed_columns()?)
                .cloned()
                .collect(),
        };
        chosen.extend_from_slice(clustering);
        leaves.retain(|leaf| {
            self.field(leaf).data_type != DataType::Void
                && chosen.iter().any(|column| leaf.starts_with(column))
        });
        Ok(leaves)
    }

    /// The columns named by the clustering domain.
    pub fn clustering_columns(&self, domain: Option<&DomainMetadata>) -> Result<Vec<ColumnPath>> {
        let Some(domain) = domain else {
            return Ok(Vec::new());
        };
        if domain.removed || !self.protocol.supports(features::CLUSTERING) {
            return Ok(Vec::new());
        }
        let configuration: Value = serde_json::from_str(&domain.configuration).or_invalid()?;
        let columns = configuration["clusteringColumns"]
            .as_array()
            .into_iter()
            .flatten();
        Ok(columns
            .filter_map(|column| self.resolve_physical(&clustering_name_parts(column)?))
            .collect())
    }

    /// The action that clusters the table by these columns.
    pub fn clustering_domain(&self, columns: &[ColumnPath]) -> DomainMetadata {
        let columns: Vec<_> = columns
            .iter()
            .map(|path| self.physical_path(path))
            .collect();
        let configuration = json!({"clusteringColumns": columns}).to_string();
        DomainMetadata {
            domain: CLUSTERING_DOMAIN.into(),
            configuration,
            removed: false,
        }
    }
}

/// Spark writes a clustering column as a list of parts; the protocol's example has a plain name.
fn clustering_name_parts(column: &Value) -> Option<Vec<String>> {
    match column.as_str() {
        Some(name) => Some(schema::split_name(name)),
        None => serde_json::from_value(column.clone()).ok(),
    }
}
