//! A table's protocol and metadata, parsed and checked together.

use super::actions::{DomainMetadata, Metadata};
use super::features::{self, Protocol};
use super::properties::{self, Properties};
use super::schema::{self, ColumnMappingMode, ColumnPath, DataType, Field};
use crate::error::{Context, OrInvalid, Result, bail, err};

pub const CLUSTERING_DOMAIN: &str = "delta.clustering";

#[derive(Debug, Clone, PartialEq)]
pub struct TableConfiguration {
    pub protocol: Protocol,
    pub metadata: Metadata,
    pub fields: Vec<Field>,
    /// Positions in `fields`, in partitioning order.
    pub partition_columns: Vec<usize>,
    pub mapping: ColumnMappingMode,
}

impl TableConfiguration {
    /// Fails if we cannot read a table so defined.
    pub fn new(protocol: Protocol, metadata: Metadata) -> Result<Self> {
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
        let fields = schema::parse(text).map_err(|error| error.in_file("the table's schema"))?;
        let locate = |name: &String| {
            schema::position(&fields, name)
                .ok_or_else(|| schema::unknown_column(&fields, name))
                .context(|| "partitioning")
        };
        let partition_columns = metadata
            .partition_columns
            .iter()
            .map(locate)
            .collect::<Result<_>>()?;
        let mapping = match protocol.supports(features::COLUMN_MAPPING) {
            true => Properties(&metadata.configuration).mapping()?,
            false => ColumnMappingMode::None,
        };
        let unknown_change = |field: &Field| {
            field.type_changes().any(|(from, to)| {
                match (DataType::from_name(from), DataType::from_name(to)) {
                    (Ok(from), Ok(to)) => !from.fits_in(&to),
                    _ => true,
                }
            })
        };
        if schema::any_field(&fields, &unknown_change) {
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
        })
    }

    pub fn properties(&self) -> Properties<'_> {
        Properties(&self.metadata.configuration)
    }

    /// Fails if we cannot commit to this table.
    pub fn check_writable(&self) -> Result<()> {
        self.protocol
            .check_writable(|feature| match feature.strip_prefix('i') {
                Some(rest) => !self.properties().is_on(&format!("delta.enableI{rest}")),
                None => !schema::any_field(&self.fields, &|field| {
                    field.metadata.contains_key("__COLLATIONS")
                }),
            })
    }

    /// Fails if we cannot checkpoint or vacuum this table.
    pub fn check_maintainable(&self) -> Result<()> {
        self.protocol.check_writable(|_| true)
    }

    /// Fails if rows may not be changed or removed.
    pub fn check_mutable(&self) -> Result<()> {
        if self.properties().is_on(properties::APPEND_ONLY) {
            bail!(
                InvalidInput,
                "the table is append-only ({} is true)",
                properties::APPEND_ONLY
            );
        }
        Ok(())
    }

    fn is_active(&self, feature: &str, property: &str) -> bool {
        self.properties().is_on(property) && self.protocol.supports(feature)
    }

    pub fn has_change_feed(&self) -> bool {
        self.is_active(features::CHANGE_DATA_FEED, properties::CHANGE_FEED)
    }

    pub fn writes_deletion_vectors(&self) -> bool {
        self.is_active(features::DELETION_VECTORS, properties::DELETION_VECTORS)
    }

    pub fn has_in_commit_timestamps(&self) -> bool {
        self.is_active(
            features::IN_COMMIT_TIMESTAMP,
            properties::IN_COMMIT_TIMESTAMPS,
        )
    }

    /// The first version whose time is in the commit itself.
    pub fn in_commit_timestamps_since(&self) -> Result<Option<u64>> {
        let since = self
            .properties()
            .number(properties::IN_COMMIT_SINCE_VERSION)?
            .unwrap_or(0);
        Ok(self
            .has_in_commit_timestamps()
            .then_some(since.max(0).unsigned_abs()))
    }

    pub fn assigns_row_ids(&self) -> bool {
        self.protocol.supports(features::ROW_TRACKING)
            && !self.properties().is_on(properties::ROW_TRACKING_SUSPENDED)
    }

    /// The hidden columns that carry row ids and row commit versions through rewrites.
    pub fn row_tracking_columns(&self) -> Option<[&str; 2]> {
        let names = [properties::ROW_ID_COLUMN, properties::ROW_VERSION_COLUMN]
            .map(|key| self.properties().get(key));
        self.is_active(features::ROW_TRACKING, properties::ROW_TRACKING)
            .then_some([names[0]?, names[1]?])
    }

    pub fn is_partition(&self, column: usize) -> bool {
        self.partition_columns.contains(&column)
    }

    /// The columns that a scan returns by default. Void columns hold nothing, and are left out.
    pub fn visible_columns(&self) -> Vec<usize> {
        (0..self.fields.len())
            .filter(|&at| self.fields[at].data_type != DataType::Void)
            .collect()
    }

    /// The columns that go into data files.
    pub fn stored_columns(&self) -> Vec<usize> {
        let mut columns: Vec<_> = self
            .visible_columns()
            .into_iter()
            .filter(|&at| !self.is_partition(at))
            .collect();
        if self.protocol.supports(features::MATERIALIZE_PARTITIONS) {
            columns.extend(&self.partition_columns);
        }
        columns
    }

    pub fn field(&self, path: &[usize]) -> &Field {
        schema::field_at(&self.fields, path)
    }

    pub fn physical_path(&self, path: &[usize]) -> Vec<&str> {
        schema::fields_along(&self.fields, path)
            .into_iter()
            .map(|field| field.physical_name(self.mapping))
            .collect()
    }

    /// The column with these physical names, unless it has been dropped.
    pub fn resolve_physical(&self, parts: &[String]) -> Option<ColumnPath> {
        let mut fields = self.fields.as_slice();
        let step = |part: &String| {
            let at = schema::find_name(
                fields.iter().map(|field| field.physical_name(self.mapping)),
                part,
            )?;
            fields = fields[at].children();
            Some(at)
        };
        parts
            .iter()
            .map(step)
            .collect::<Option<Vec<_>>>()
            .filter(|path| !path.is_empty())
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
                .take(self.properties().indexed_columns()?)
                .cloned()
                .collect(),
        };
        chosen.extend_from_slice(clustering);
        leaves.retain(|leaf| {
            self.field(leaf).data_type != DataType::Void
                && chosen.iter().any(|it| leaf.starts_with(it))
        });
        Ok(leaves)
    }

    /// The columns named by the clustering domain.
    pub fn clustering_columns(&self, domain: Option<&DomainMetadata>) -> Result<Vec<ColumnPath>> {
        let Some(domain) =
            domain.filter(|it| !it.removed && self.protocol.supports(features::CLUSTERING))
        else {
            return Ok(Vec::new());
        };
        let config: serde_json::Value = serde_json::from_str(&domain.configuration).or_invalid()?;
        // Spark writes each column as a list of parts; the protocol's example has plain names.
        let parts = |column: &serde_json::Value| match column.as_str() {
            Some(name) => Some(schema::split_name(name)),
            None => serde_json::from_value(column.clone()).ok(),
        };
        let columns = config["clusteringColumns"].as_array().into_iter().flatten();
        Ok(columns
            .filter_map(|column| self.resolve_physical(&parts(column)?))
            .collect())
    }

    pub fn clustering_domain(&self, columns: &[ColumnPath]) -> DomainMetadata {
        let columns: Vec<_> = columns
            .iter()
            .map(|path| self.physical_path(path))
            .collect();
        let configuration = serde_json::json!({"clusteringColumns": columns}).to_string();
        DomainMetadata {
            domain: CLUSTERING_DOMAIN.into(),
            configuration,
            removed: false,
        }
    }
}
