//! Typed access to table properties. A value that does not parse is an error, never the default.

use std::collections::BTreeMap;
use std::time::Duration;

use parquet::basic::{Compression, GzipLevel, ZstdLevel};

use super::schema::ColumnMappingMode;
use crate::error::{Result, bail};

pub const APPEND_ONLY: &str = "delta.appendOnly";
pub const AUTO_COMPACT: &str = "delta.autoOptimize.autoCompact";
pub const OPTIMIZE_WRITE: &str = "delta.autoOptimize.optimizeWrite";
pub const CHANGE_FEED: &str = "delta.enableChangeDataFeed";
pub const CHECKPOINT_INTERVAL: &str = "delta.checkpointInterval";
pub const CHECKPOINT_POLICY: &str = "delta.checkpointPolicy";
pub const COMPRESSION_CODEC: &str = "delta.parquet.compression.codec";
pub const CONSTRAINT_PREFIX: &str = "delta.constraints.";
pub const DELETION_VECTORS: &str = "delta.enableDeletionVectors";
pub const FEATURE_PREFIX: &str = "delta.feature.";
pub const DELETED_FILE_RETENTION: &str = "delta.deletedFileRetentionDuration";
pub const ICEBERG_COMPAT_V2: &str = "delta.enableIcebergCompatV2";
pub const IN_COMMIT_TIMESTAMPS: &str = "delta.enableInCommitTimestamps";
pub const IN_COMMIT_ENABLEMENT_TIMESTAMP: &str = "delta.inCommitTimestampEnablementTimestamp";
pub const IN_COMMIT_ENABLEMENT_VERSION: &str = "delta.inCommitTimestampEnablementVersion";
pub const NUM_INDEXED_COLUMNS: &str = "delta.dataSkippingNumIndexedCols";
pub const ISOLATION_LEVEL: &str = "delta.isolationLevel";
pub const LOG_CLEANUP: &str = "delta.enableExpiredLogCleanup";
pub const LOG_RETENTION: &str = "delta.logRetentionDuration";
pub const COLUMN_MAPPING_MODE: &str = "delta.columnMapping.mode";
pub const MAX_COLUMN_ID: &str = "delta.columnMapping.maxColumnId";
pub const MIN_READER_VERSION: &str = "delta.minReaderVersion";
pub const MIN_WRITER_VERSION: &str = "delta.minWriterVersion";
pub const ROW_ID_COLUMN: &str = "delta.rowTracking.materializedRowIdColumnName";
pub const ROW_TRACKING: &str = "delta.enableRowTracking";
pub const ROW_TRACKING_SUSPENDED: &str = "delta.rowTrackingSuspended";
pub const ROW_COMMIT_VERSION_COLUMN: &str =
    "delta.rowTracking.materializedRowCommitVersionColumnName";
pub const STATS_AS_JSON: &str = "delta.checkpoint.writeStatsAsJson";
pub const STATS_AS_STRUCT: &str = "delta.checkpoint.writeStatsAsStruct";
pub const STATS_COLUMNS: &str = "delta.dataSkippingStatsColumns";
pub const STRING_PREFIX_LENGTH: &str = "delta.dataSkippingStringPrefixLength";
pub const TARGET_FILE_SIZE: &str = "delta.targetFileSize";
pub const TXN_RETENTION: &str = "delta.setTransactionRetentionDuration";
pub const TYPE_WIDENING: &str = "delta.enableTypeWidening";
pub const UNIVERSAL_FORMATS: &str = "delta.universalFormat.enabledFormats";
pub const VARIANT_SHREDDING: &str = "delta.enableVariantShredding";
const PARQUET_VERSION: &str = "delta.parquet.format.version";

/// The boolean properties that a user may set.
const FLAGS: [&str; 15] = [
    APPEND_ONLY,
    OPTIMIZE_WRITE,
    CHANGE_FEED,
    DELETION_VECTORS,
    IN_COMMIT_TIMESTAMPS,
    LOG_CLEANUP,
    ROW_TRACKING,
    ROW_TRACKING_SUSPENDED,
    STATS_AS_JSON,
    STATS_AS_STRUCT,
    TYPE_WIDENING,
    VARIANT_SHREDDING,
    "delta.randomizeFilePrefixes",
    "delta.tuneFileSizesForRewrites",
    "delta.compatibility.symlinkFormatManifest.enabled",
];

/// The other properties that a user may set. Those without a constant matter only to other engines.
const OTHER_SETTABLE: [&str; 18] = [
    AUTO_COMPACT,
    CHECKPOINT_INTERVAL,
    CHECKPOINT_POLICY,
    COMPRESSION_CODEC,
    DELETED_FILE_RETENTION,
    NUM_INDEXED_COLUMNS,
    ISOLATION_LEVEL,
    LOG_RETENTION,
    COLUMN_MAPPING_MODE,
    MIN_READER_VERSION,
    MIN_WRITER_VERSION,
    PARQUET_VERSION,
    STATS_COLUMNS,
    STRING_PREFIX_LENGTH,
    TARGET_FILE_SIZE,
    TXN_RETENTION,
    "delta.checkpointRetentionDuration",
    "delta.randomPrefixLength",
];

/// Properties that operations keep, and users may not set.
pub const MANAGED: [&str; 5] = [
    MAX_COLUMN_ID,
    IN_COMMIT_ENABLEMENT_TIMESTAMP,
    IN_COMMIT_ENABLEMENT_VERSION,
    ROW_ID_COLUMN,
    ROW_COMMIT_VERSION_COLUMN,
];

const DAY: Duration = Duration::from_secs(86_400);

// Spark's defaults.
const DEFAULT_CHECKPOINT_INTERVAL: u64 = 10;
const DEFAULT_DELETED_FILE_RETENTION: Duration = DAY.saturating_mul(7);
const DEFAULT_LOG_RETENTION: Duration = DAY.saturating_mul(30);
const DEFAULT_NUM_INDEXED_COLUMNS: usize = 32;
pub const DEFAULT_STRING_PREFIX_LENGTH: usize = 32;

/// The standard spelling of a key that a user sets. Unknown `delta.` keys are refused, as Spark
/// refuses them.
pub fn settable_key(key: &str) -> Result<String> {
    let lower = key.to_ascii_lowercase();
    let known = || FLAGS.iter().chain(&OTHER_SETTABLE);
    if let Some(standard) = known().find(|known| known.eq_ignore_ascii_case(key)) {
        return Ok((*standard).to_owned());
    }
    if let Some(prefix) = [CONSTRAINT_PREFIX, FEATURE_PREFIX]
        .iter()
        .find(|prefix| lower.starts_with(**prefix))
    {
        return Ok(format!("{prefix}{}", &key[prefix.len()..]));
    }
    if MANAGED
        .iter()
        .any(|managed| managed.eq_ignore_ascii_case(key))
    {
        bail!(
            InvalidInput,
            "the property {key} is kept by the table itself and cannot be changed"
        );
    }
    let is_delta_key = lower.starts_with("delta.");
    if (is_delta_key && lower.contains("iceberg")) || lower.starts_with("delta.universalformat") {
        bail!(
            Unsupported,
            "setting the property {key} is not supported; \
             Iceberg compatibility (icebergCompat) must be set up by another engine"
        );
    }
    if is_delta_key || key.is_empty() {
        let closest =
            known().min_by_key(|known| strsim::levenshtein(&known.to_ascii_lowercase(), &lower));
        bail!(
            InvalidInput,
            "`{key}` is not a Delta table property; the closest is {}",
            closest.unwrap_or(&"")
        );
    }
    Ok(key.to_owned())
}

/// A view of a table's `configuration`.
#[derive(Debug, Clone, Copy)]
pub struct Properties<'a>(pub &'a BTreeMap<String, String>);

impl<'a> Properties<'a> {
    /// The trimmed value under `key`, or else under a key that differs only in case.
    pub fn get(self, key: &str) -> Option<&'a str> {
        if let Some(value) = self.0.get(key) {
            return Some(value.trim());
        }
        let (_, value) = self
            .0
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(key))?;
        Some(value.trim())
    }

    /// `parse` is given the value in lower case. `expected` describes a valid value, for the error.
    fn parsed<T>(
        self,
        key: &str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(text) = self.get(key) else {
            return Ok(None);
        };
        match parse(&text.to_ascii_lowercase()) {
            Some(value) => Ok(Some(value)),
            None => bail!(
                InvalidInput,
                "the table property {key} is '{text}'; it must be {expected}"
            ),
        }
    }

    /// A property that is one of a few words, each of which stands for a value.
    fn one_of<T: Copy>(
        self,
        key: &str,
        expected: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>> {
        self.parsed(key, expected, |text| {
            let (_, value) = choices.iter().find(|(word, _)| *word == text)?;
            Some(*value)
        })
    }

    fn flag(self, key: &str) -> Result<Option<bool>> {
        self.parsed(key, "true or false", |text| text.parse().ok())
    }

    pub fn flag_or(self, key: &str, default: bool) -> Result<bool> {
        Ok(self.flag(key)?.unwrap_or(default))
    }

    /// Whether the property is `true`. Unlike [`Self::flag_or`], this takes any other text for
    /// false.
    pub fn is_enabled(self, key: &str) -> bool {
        self.get(key)
            .is_some_and(|text| text.eq_ignore_ascii_case("true"))
    }

    pub fn number(self, key: &str) -> Result<Option<i64>> {
        self.parsed(key, "a whole number", |text| text.parse().ok())
    }

    fn duration(self, key: &str) -> Result<Option<Duration>> {
        self.parsed(key, "an interval such as 'interval 7 days'", parse_interval)
    }

    /// The commits from one checkpoint to the next.
    pub fn checkpoint_interval(self) -> Result<u64> {
        let interval = self.parsed(CHECKPOINT_INTERVAL, "a positive whole number", |text| {
            text.parse().ok().filter(|number| *number > 0)
        })?;
        Ok(interval.unwrap_or(DEFAULT_CHECKPOINT_INTERVAL))
    }

    /// How long a tombstone is kept, and its file safe from VACUUM.
    pub fn deleted_file_retention(self) -> Result<Duration> {
        Ok(self
            .duration(DELETED_FILE_RETENTION)?
            .unwrap_or(DEFAULT_DELETED_FILE_RETENTION))
    }

    pub fn log_retention(self) -> Result<Duration> {
        Ok(self
            .duration(LOG_RETENTION)?
            .unwrap_or(DEFAULT_LOG_RETENTION))
    }

    /// How long an application's transaction is kept; `None` for ever.
    pub fn txn_retention(self) -> Result<Option<Duration>> {
        self.duration(TXN_RETENTION)
    }

    pub fn target_file_size(self) -> Result<Option<u64>> {
        self.parsed(
            TARGET_FILE_SIZE,
            "a size such as 134217728 or 128mb",
            parse_size,
        )
    }

    /// How many leading leaf columns get statistics.
    pub fn num_indexed_columns(self) -> Result<usize> {
        let count = self.parsed(
            NUM_INDEXED_COLUMNS,
            "a count, or -1 for all",
            |text| match text {
                "-1" => Some(usize::MAX),
                _ => text.parse().ok(),
            },
        )?;
        Ok(count.unwrap_or(DEFAULT_NUM_INDEXED_COLUMNS))
    }

    /// How many characters of a string its bounds keep.
    pub fn string_prefix_length(self) -> Result<usize> {
        let length = self.parsed(STRING_PREFIX_LENGTH, "a count", |text| text.parse().ok())?;
        Ok(length.unwrap_or(DEFAULT_STRING_PREFIX_LENGTH))
    }

    /// Whether the isolation level is Serializable, and not the default, WriteSerializable.
    ///
    /// delta-rs also has SnapshotIsolation, which the default satisfies, and spellings of its own.
    pub fn is_serializable(self) -> Result<bool> {
        let levels = [
            ("writeserializable", false),
            ("write_serializable", false),
            ("snapshotisolation", false),
            ("snapshot_isolation", false),
            ("serializable", true),
        ];
        let is_serializable = self.one_of(
            ISOLATION_LEVEL,
            "Serializable or WriteSerializable",
            &levels,
        )?;
        Ok(is_serializable.unwrap_or(false))
    }

    pub fn uses_v2_checkpoints(self) -> Result<bool> {
        let policies = [("classic", false), ("v2", true)];
        let is_v2 = self.one_of(CHECKPOINT_POLICY, "classic or v2", &policies)?;
        Ok(is_v2.unwrap_or(false))
    }

    /// Whether small files are compacted after a write. Databricks' `auto` and `legacy` count as
    /// true.
    pub fn auto_compact(self) -> Result<bool> {
        let modes = [
            ("false", false),
            ("true", true),
            ("auto", true),
            ("legacy", true),
        ];
        let is_enabled = self.one_of(AUTO_COMPACT, "true or false", &modes)?;
        Ok(is_enabled.unwrap_or(false))
    }

    /// The mode as set. It takes effect only if the protocol supports column mapping.
    pub fn column_mapping_mode(self) -> Result<ColumnMappingMode> {
        let modes = [
            ("none", ColumnMappingMode::None),
            ("name", ColumnMappingMode::Name),
            ("id", ColumnMappingMode::Id),
        ];
        let mode = self.one_of(COLUMN_MAPPING_MODE, "none, name or id", &modes)?;
        Ok(mode.unwrap_or(ColumnMappingMode::None))
    }

    pub fn compression_codec(self) -> Result<Compression> {
        let zstd = Compression::ZSTD(ZstdLevel::default());
        let expected = "zstd, snappy, gzip, lz4, lz4_raw or uncompressed";
        let chosen = self.parsed(COMPRESSION_CODEC, expected, |text| match text {
            "uncompressed" | "none" => Some(Compression::UNCOMPRESSED),
            "snappy" => Some(Compression::SNAPPY),
            "gzip" => Some(Compression::GZIP(GzipLevel::default())),
            // The framed form of LZ4 is deprecated, and several engines cannot read it.
            "lz4" | "lz4_raw" => Some(Compression::LZ4_RAW),
            "zstd" => Some(zstd),
            _ => None,
        })?;
        Ok(chosen.unwrap_or(zstd))
    }

    /// Whether new files have Parquet's version 2 data pages.
    pub fn uses_v2_data_pages(self) -> Result<bool> {
        let major = self.parsed(
            PARQUET_VERSION,
            "1.0.0 or 2.MINOR.PATCH",
            parse_parquet_major_version,
        )?;
        Ok(major == Some(2))
    }

    /// CHECK constraints as (name, SQL).
    pub fn constraints(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0
            .iter()
            .filter_map(|(key, sql)| Some((key.strip_prefix(CONSTRAINT_PREFIX)?, sql.as_str())))
    }

    /// Parses every property that we understand.
    pub fn validate(self) -> Result<()> {
        for key in FLAGS {
            self.flag(key)?;
        }
        self.checkpoint_interval()?;
        self.deleted_file_retention()?;
        self.log_retention()?;
        self.txn_retention()?;
        self.target_file_size()?;
        self.num_indexed_columns()?;
        self.string_prefix_length()?;
        self.is_serializable()?;
        self.uses_v2_checkpoints()?;
        self.auto_compact()?;
        self.column_mapping_mode()?;
        self.compression_codec()?;
        self.uses_v2_data_pages()?;
        Ok(())
    }
}

fn parse_parquet_major_version(text: &str) -> Option<u32> {
    let parts: Vec<u32> = text
        .split('.')
        .map(|part| part.parse().ok())
        .collect::<Option<_>>()?;
    match parts[..] {
        [1, 0, 0] => Some(1),
        [2, _, _] => Some(2),
        _ => None,
    }
}

/// Parses a positive number of bytes. `1k`, `1kb` and `1kib` are all 1024.
fn parse_size(text: &str) -> Option<u64> {
    let digit_count = text.bytes().take_while(u8::is_ascii_digit).count();
    let (digits, unit) = text.split_at(digit_count);
    let unit_bytes: u64 = match unit.trim().trim_end_matches('b').trim_end_matches('i') {
        "" => 1,
        "k" => 1 << 10,
        "m" => 1 << 20,
        "g" => 1 << 30,
        "t" => 1 << 40,
        _ => return None,
    };
    let size = unit_bytes.checked_mul(digits.parse().ok()?)?;
    (size > 0).then_some(size)
}

/// Parses `interval 1 week 2 days`. Months and years have no fixed length, and are refused.
fn parse_interval(text: &str) -> Option<Duration> {
    let terms = text.strip_prefix("interval").unwrap_or(text);
    if terms.trim().is_empty() {
        return None;
    }
    let mut words = terms.split_whitespace();
    let mut total = Duration::ZERO;
    while let Some(count) = words.next() {
        let count: u64 = count.parse().ok()?;
        let unit = unit_micros(words.next()?)?.unsigned_abs();
        total = total.checked_add(Duration::from_micros(count.checked_mul(unit)?))?;
    }
    Some(total)
}

/// The length of a lower-case time unit, singular or plural, up to a week.
pub fn unit_micros(unit: &str) -> Option<i64> {
    Some(match unit.trim_end_matches('s') {
        "microsecond" => 1,
        "millisecond" => 1_000,
        "second" => 1_000_000,
        "minute" => 60_000_000,
        "hour" => 3_600_000_000,
        "day" => 86_400_000_000,
        "week" => 7 * 86_400_000_000,
        _ => return None,
    })
}

/// The instant `age` before `now`, both in milliseconds since the epoch.
pub fn cutoff(now: i64, age: Duration) -> i64 {
    now.saturating_sub(i64::try_from(age.as_millis()).unwrap_or(i64::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::ErrorKind;

    fn configuration(key: &str, value: &str) -> BTreeMap<String, String> {
        BTreeMap::from([(key.to_owned(), value.to_owned())])
    }

    #[test]
    fn defaults_are_the_documented_ones() {
        let empty = BTreeMap::new();
        let properties = Properties(&empty);
        assert_eq!(properties.checkpoint_interval().unwrap(), 10);
        assert_eq!(properties.deleted_file_retention().unwrap(), 7 * DAY);
        assert_eq!(properties.log_retention().unwrap(), 30 * DAY);
        assert_eq!(properties.txn_retention().unwrap(), None);
        assert_eq!(properties.num_indexed_columns().unwrap(), 32);
        assert_eq!(
            properties.column_mapping_mode().unwrap(),
            ColumnMappingMode::None
        );
        let codec = properties.compression_codec().unwrap();
        assert!(matches!(codec, Compression::ZSTD(_)));
        assert!(!properties.uses_v2_data_pages().unwrap());
    }

    #[test]
    fn keys_and_values_ignore_case() {
        let isolation = configuration("DELTA.ISOLATIONLEVEL", " SERIALIZABLE ");
        assert!(Properties(&isolation).is_serializable().unwrap());
        let codec = configuration("delta.parquet.compression.codec", "Snappy");
        let codec = Properties(&codec).compression_codec().unwrap();
        assert_eq!(codec, Compression::SNAPPY);
    }

    #[test]
    fn a_bad_value_is_an_error_that_names_its_key() {
        for (key, value) in [
            ("delta.appendOnly", "yes"),
            ("delta.checkpointInterval", "0"),
            ("delta.checkpointPolicy", "v3"),
            ("delta.columnMapping.mode", "position"),
            ("delta.dataSkippingNumIndexedCols", "-2"),
            ("delta.deletedFileRetentionDuration", "7"),
            ("delta.logRetentionDuration", "interval 1 month"),
            ("delta.parquet.compression.codec", "zip"),
            ("delta.parquet.format.version", "1.1.0"),
            ("delta.targetFileSize", "0mb"),
        ] {
            let error = Properties(&configuration(key, value))
                .validate()
                .unwrap_err();
            assert!(error.message().contains(key), "{error}");
        }
    }

    #[test]
    fn parses_intervals() {
        assert_eq!(parse_interval("interval 1 week 2 days"), Some(9 * DAY));
        assert_eq!(parse_interval("48 hours"), Some(2 * DAY));
        assert_eq!(parse_interval("interval 0 seconds"), Some(Duration::ZERO));
        for invalid in [
            "",
            "interval",
            "-1 day",
            "1 day 2",
            "1 year",
            "99999999999 weeks",
        ] {
            assert_eq!(parse_interval(invalid), None, "{invalid}");
        }
    }

    #[test]
    fn parses_sizes_in_binary_units() {
        for size in ["134217728", "131072k", "128mb", "128 mib"] {
            assert_eq!(parse_size(size), Some(128 << 20));
        }
        for invalid in ["mb", "-1", "1.5g", "99999999999t"] {
            assert_eq!(parse_size(invalid), None, "{invalid}");
        }
    }

    #[test]
    fn a_user_may_set_known_and_custom_keys_only() {
        assert_eq!(
            settable_key("DELTA.appendonly").unwrap(),
            "delta.appendOnly"
        );
        assert_eq!(
            settable_key("Delta.Constraints.Age").unwrap(),
            "delta.constraints.Age"
        );
        assert_eq!(settable_key("team.Owner").unwrap(), "team.Owner");
        let typo = settable_key("delta.apendOnly").unwrap_err();
        assert!(typo.message().contains("delta.appendOnly"));
        assert!(settable_key("delta.columnMapping.maxColumnId").is_err());
        let iceberg = settable_key("delta.enableIcebergCompatV2").unwrap_err();
        assert_eq!(iceberg.kind(), ErrorKind::Unsupported);
    }
}
