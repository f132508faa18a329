//! Spark's configuration keys, and what each of them does here.

use std::collections::BTreeMap;

use crate::error::{Result, bail, err};
use crate::protocol::properties::{self, Properties};
use crate::storage::settings::{HandleSettings, SettingOverrides};

pub const TIME_ZONE: &str = "spark.sql.session.timeZone";
const OVERWRITE_MODE: &str = "spark.sql.sources.partitionOverwriteMode";
const MAX_RECORDS: &str = "spark.sql.files.maxRecordsPerFile";
const RETENTION_CHECK: &str = "spark.databricks.delta.retentionDurationCheck.enabled";
const OPTIMIZE_WRITE: &str = "spark.databricks.delta.optimizeWrite.enabled";
const AUTO_COMPACT: &str = "spark.databricks.delta.autoCompact.enabled";
const AUTO_MERGE: &str = "spark.databricks.delta.schema.autoMerge.enabled";
const DISK_CACHE: &str = "spark.databricks.io.cache.enabled";
const BLOOM_FILTERS: &str = "spark.databricks.io.skipping.bloomFilter.enabled";
const FILE_PRUNING: &str = "spark.databricks.optimizer.dynamicFilePruning";
const PROPERTY_DEFAULTS: &str = "spark.databricks.delta.properties.defaults.";

/// The keys that take effect, with their defaults where those are constant.
const HONOURED: [(&str, Option<&str>); 10] = [
    (TIME_ZONE, None),
    (OVERWRITE_MODE, Some("STATIC")),
    (MAX_RECORDS, Some("0")),
    (RETENTION_CHECK, Some("true")),
    (OPTIMIZE_WRITE, Some("true")),
    (AUTO_COMPACT, None),
    (AUTO_MERGE, Some("false")),
    (DISK_CACHE, Some("true")),
    (BLOOM_FILTERS, Some("true")),
    (FILE_PRUNING, Some("true")),
];

/// Keys that decide results, with the one value that describes ours.
const FIXED: [(&str, &str); 14] = [
    ("spark.sql.ansi.enabled", "true"),
    ("spark.sql.ansi.doubleQuotedIdentifiers", "false"),
    ("spark.sql.caseSensitive", "false"),
    ("spark.sql.crossJoin.enabled", "true"),
    ("spark.sql.decimalOperations.allowPrecisionLoss", "true"),
    ("spark.sql.files.ignoreCorruptFiles", "false"),
    ("spark.sql.files.ignoreMissingFiles", "false"),
    ("spark.sql.groupByOrdinal", "true"),
    ("spark.sql.legacy.timeParserPolicy", "CORRECTED"),
    ("spark.sql.mapKeyDedupPolicy", "EXCEPTION"),
    ("spark.sql.orderByOrdinal", "true"),
    ("spark.sql.sources.default", "delta"),
    ("spark.sql.storeAssignmentPolicy", "ANSI"),
    ("spark.sql.timestampType", "TIMESTAMP_LTZ"),
];

/// Any key that starts so may decide results, unless it is known to be for tuning.
const SQL_PREFIXES: [&str; 2] = ["spark.sql.", "spark.databricks.delta."];

/// What follows one of those prefixes in a key that only tunes Spark, in lower case.
const TUNING: &str = "adaptive. autobroadcastjointhreshold broadcasttimeout cbo. codegen. debug. \
    execution. files.maxpartition files.minpartition files.opencost inmemorycolumnarstorage. join. \
    optimizer. orc. parquet.aggregatepushdown parquet.columnarreader parquet.compression. \
    parquet.enablevectorizedreader parquet.filterpushdown repl. shuffle. sources.bucketing. \
    sources.parallelpartitiondiscovery. statistics. streaming. ui. extensions \
    catalog.spark_catalog autocompact. checkpoint. formatcheck. merge.enablelowshuffle \
    merge.materializesource merge.optimize merge.repartitionbeforewrite optimize. optimizewrite. \
    preview. snapshotpartitions stalenesslimit stats. vacuum.logging. vacuum.paralleldelete.";

/// Keys that start so hold the credentials and addresses of stores.
const STORE_PREFIXES: [&str; 2] = ["fs.", "spark.hadoop.fs."];

/// Whether a key that was accepted does anything.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyEffect {
    Honoured,
    None,
}

/// What a session's SET statements amount to.
#[derive(Clone, Default)]
pub struct SessionConfiguration {
    /// The keys that are set, in their standard spelling if they have one.
    values: BTreeMap<String, String>,
    pub overrides: SettingOverrides,
    pub overwrites_dynamically: bool,
    pub merges_schemas: bool,
    pub skips_retention_check: bool,
}

impl SessionConfiguration {
    pub fn values(&self) -> &BTreeMap<String, String> {
        &self.values
    }

    /// A key's value, or its default.
    pub fn get(&self, key: &str, settings: &HandleSettings) -> Option<String> {
        let key = standard_spelling(key);
        if let Some(value) = self.values.get(&key) {
            return Some(value.clone());
        }
        if key == TIME_ZONE {
            return Some(settings.time_zone.to_string());
        }
        let fixed = FIXED.map(|(key, value)| (key, Some(value)));
        let mut defaults = HONOURED.into_iter().chain(fixed);
        Some(defaults.find(|(known, _)| *known == key)?.1?.to_owned())
    }

    /// Changes nothing if it fails.
    pub fn set(&mut self, key: &str, value: &str) -> Result<KeyEffect> {
        let key = standard_spelling(key);
        let effect = self.apply(&key, value)?;
        self.values.insert(key, value.to_owned());
        Ok(effect)
    }

    /// These settings without one key.
    pub fn without(&self, key: &str) -> Result<Self> {
        let removed = standard_spelling(key);
        let mut rest = Self::default();
        for (key, value) in self.values.iter().filter(|(key, _)| **key != removed) {
            rest.set(key, value)?;
        }
        Ok(rest)
    }

    fn apply(&mut self, key: &str, value: &str) -> Result<KeyEffect> {
        let invalid = |wanted: &str| err!(InvalidInput, "{key} must be {wanted}, not {value}");
        let lower_case = value.to_ascii_lowercase();
        let flag = || {
            lower_case
                .parse::<bool>()
                .map_err(|_| invalid("true or false"))
        };
        let overrides = &mut self.overrides;
        match key {
            TIME_ZONE => overrides.time_zone = Some(value.parse()?),
            OVERWRITE_MODE => match lower_case.as_str() {
                "static" | "dynamic" => self.overwrites_dynamically = lower_case == "dynamic",
                _ => return Err(invalid("static or dynamic")),
            },
            MAX_RECORDS => {
                let rows: i64 = value.parse().map_err(|_| invalid("a whole number"))?;
                overrides.max_rows_per_file = (rows > 0).then_some(rows.unsigned_abs());
            }
            RETENTION_CHECK => self.skips_retention_check = !flag()?,
            // Every write gathers each partition's rows into full files.
            OPTIMIZE_WRITE if flag()? => {}
            OPTIMIZE_WRITE => return Ok(KeyEffect::None),
            AUTO_COMPACT => {
                let is_mode = ["auto", "legacy"].contains(&lower_case.as_str());
                overrides.auto_compact = Some(is_mode || flag()?);
            }
            AUTO_MERGE => self.merges_schemas = flag()?,
            DISK_CACHE => overrides.uses_cache = Some(flag()?),
            BLOOM_FILTERS => overrides.uses_bloom_filters = Some(flag()?),
            FILE_PRUNING => overrides.dynamic_file_pruning = Some(flag()?),
            _ => {
                let Some(name) = key.strip_prefix(PROPERTY_DEFAULTS) else {
                    return check_harmless(key, value);
                };
                let property = properties::settable_key(&format!("delta.{name}"))?;
                let default = BTreeMap::from([(property, value.to_owned())]);
                Properties(&default).validate()?;
                overrides.default_properties.extend(default);
            }
        }
        Ok(KeyEffect::Honoured)
    }
}

fn standard_spelling(key: &str) -> String {
    let honoured = HONOURED.iter().map(|(known, _)| known);
    let mut known = honoured.chain(FIXED.iter().map(|(known, _)| known));
    if let Some(standard) = known.find(|known| known.eq_ignore_ascii_case(key)) {
        return (*standard).to_owned();
    }
    if let Some((prefix, name)) = key.split_at_checked(PROPERTY_DEFAULTS.len())
        && prefix.eq_ignore_ascii_case(PROPERTY_DEFAULTS)
    {
        let property = properties::settable_key(&format!("delta.{name}")).unwrap_or_default();
        let name = property.strip_prefix("delta.").unwrap_or(name);
        return format!("{PROPERTY_DEFAULTS}{name}");
    }
    key.to_owned()
}

/// Refuses a key that we do not act on, if Spark's results could depend on it.
fn check_harmless(key: &str, value: &str) -> Result<KeyEffect> {
    if let Some((_, ours)) = FIXED.iter().find(|(fixed, _)| *fixed == key) {
        if !value.eq_ignore_ascii_case(ours) {
            bail!(Unsupported, "{key} is always {ours}");
        }
        return Ok(KeyEffect::Honoured);
    }
    let lower_case = key.to_ascii_lowercase();
    if STORE_PREFIXES.iter().any(|it| lower_case.starts_with(it)) {
        bail!(
            Unsupported,
            "{key} is Hadoop's; configure a store with storage options or the environment"
        );
    }
    if let Some(rest) = SQL_PREFIXES
        .iter()
        .find_map(|it| lower_case.strip_prefix(it))
        && !TUNING.split(' ').any(|start| rest.starts_with(start))
    {
        bail!(
            Unsupported,
            "{key} is not supported, and to ignore it might change a result"
        );
    }
    Ok(KeyEffect::None)
}
