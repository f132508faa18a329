//! Typed access to table properties. A value that does not parse is an error, never the default.

use std::collections::BTreeMap;
use std::time::Duration;

use parquet::basic::{Compression, GzipLevel, ZstdLevel};

use super::schema::ColumnMappingMode;
use crate::error::{Result, bail, err};

pub const APPEND_ONLY: &str = "delta.appendOnly";
pub const AUTO_COMPACT: &str = "delta.autoOptimize.autoCompact";
pub const OPTIMIZE_WRITE: &str = "delta.autoOptimize.optimizeWrite";
pub const CHANGE_FEED: &str = "delta.enableChangeDataFeed";
pub const CHECKPOINT_INTERVAL: &str = "delta.checkpointInterval";
pub const CHECKPOINT_POLICY: &str = "delta.checkpointPolicy";
pub const CODEC: &str = "delta.parquet.compression.codec";
pub const CONSTRAINT_PREFIX: &str = "delta.constraints.";
pub const DELETION_VECTORS: &str = "delta.enableDeletionVectors";
pub const FEATURE_PREFIX: &str = "delta.feature.";
pub const FILE_RETENTION: &str = "delta.deletedFileRetentionDuration";
pub const IN_COMMIT_TIMESTAMPS: &str = "delta.enableInCommitTimestamps";
pub const IN_COMMIT_SINCE_TIME: &str = "delta.inCommitTimestampEnablementTimestamp";
pub const IN_COMMIT_SINCE_VERSION: &str = "delta.inCommitTimestampEnablementVersion";
pub const INDEXED_COLUMNS: &str = "delta.dataSkippingNumIndexedCols";
pub const ISOLATION: &str = "delta.isolationLevel";
pub const LOG_CLEANUP: &str = "delta.enableExpiredLogCleanup";
pub const LOG_RETENTION: &str = "delta.logRetentionDuration";
pub const MAPPING_MODE: &str = "delta.columnMapping.mode";
pub const MAX_COLUMN_ID: &str = "delta.columnMapping.maxColumnId";
pub const MIN_READER: &str = "delta.minReaderVersion";
pub const MIN_WRITER: &str = "delta.minWriterVersion";
pub const ROW_ID_COLUMN: &str = "delta.rowTracking.materializedRowIdColumnName";
pub const ROW_TRACKING: &str = "delta.enableRowTracking";
pub const ROW_TRACKING_SUSPENDED: &str = "delta.rowTrackingSuspended";
pub const ROW_VERSION_COLUMN: &str = "delta.rowTracking.materializedRowCommitVersionColumnName";
pub const STATS_AS_JSON: &str = "delta.checkpoint.writeStatsAsJson";
pub const STATS_AS_STRUCT: &str = "delta.checkpoint.writeStatsAsStruct";
pub const STATS_COLUMNS: &str = "delta.dataSkippingStatsColumns";
pub const STRING_PREFIX: &str = "delta.dataSkippingStringPrefixLength";
pub const TARGET_FILE_SIZE: &str = "delta.targetFileSize";
pub const TXN_RETENTION: &str = "delta.setTransactionRetentionDuration";
pub const TYPE_WIDENING: &str = "delta.enableTypeWidening";
pub const VARIANT_SHREDDING: &str = "delta.enableVariantShredding";
const PARQUET_VERSION: &str = "delta.parquet.format.version";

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

const OTHER_SETTABLE: [&str; 18] = [
    AUTO_COMPACT,
    CHECKPOINT_INTERVAL,
    CHECKPOINT_POLICY,
    CODEC,
    FILE_RETENTION,
    INDEXED_COLUMNS,
    ISOLATION,
    LOG_RETENTION,
    MAPPING_MODE,
    MIN_READER,
    MIN_WRITER,
    PARQUET_VERSION,
    STATS_COLUMNS,
    STRING_PREFIX,
    TARGET_FILE_SIZE,
    TXN_RETENTION,
    "delta.checkpointRetentionDuration",
    "delta.randomPrefixLength",
];

/// Properties that operations keep, and users may not set.
pub const MANAGED: [&str; 5] = [
    MAX_COLUMN_ID,
    IN_COMMIT_SINCE_TIME,
    IN_COMMIT_SINCE_VERSION,
    ROW_ID_COLUMN,
    ROW_VERSION_COLUMN,
];

const DAY: Duration = Duration::from_secs(86_400);

/// The standard spelling of a key that a user sets. Unknown `delta.` keys are refused, as Spark refuses them.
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
    if lower.contains("iceberg") && lower.starts_with("delta.")
        || lower.starts_with("delta.universalformat")
    {
        bail!(
            Unsupported,
            "the property {key} needs Iceberg compatibility (icebergCompat), which is not supported"
        );
    }
    if lower.starts_with("delta.") || key.is_empty() {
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

#[derive(Debug, Clone, Copy)]
pub struct Properties<'a>(pub &'a BTreeMap<String, String>);

impl<'a> Properties<'a> {
    pub fn get(self, key: &str) -> Option<&'a str> {
        let ignoring_case = || {
            self.0
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(key))
                .map(|(_, value)| value)
        };
        self.0
            .get(key)
            .or_else(ignoring_case)
            .map(|value| value.trim())
    }

    fn parsed<T>(
        self,
        key: &str,
        wanted: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(text) = self.get(key) else {
            return Ok(None);
        };
        let value = parse(&text.to_ascii_lowercase());
        value.map(Some).ok_or_else(|| {
            err!(
                InvalidInput,
                "the table property {key} is '{text}'; it must be {wanted}"
            )
        })
    }

    pub fn flag_or(self, key: &str, default: bool) -> Result<bool> {
        Ok(self
            .parsed(key, "true or false", |text| text.parse().ok())?
            .unwrap_or(default))
    }

    pub fn is_on(self, key: &str) -> bool {
        self.get(key)
            .is_some_and(|text| text.eq_ignore_ascii_case("true"))
    }

    pub fn number(self, key: &str) -> Result<Option<i64>> {
        self.parsed(key, "a whole number", |text| text.parse().ok())
    }

    fn positive(self, key: &str) -> Result<Option<u64>> {
        self.parsed(key, "a positive whole number", |text| {
            text.parse().ok().filter(|number| *number > 0)
        })
    }

    fn duration(self, key: &str) -> Result<Option<Duration>> {
        self.parsed(key, "an interval such as 'interval 7 days'", parse_interval)
    }

    pub fn checkpoint_interval(self) -> Result<u64> {
        Ok(self.positive(CHECKPOINT_INTERVAL)?.unwrap_or(10))
    }

    pub fn file_retention(self) -> Result<Duration> {
        Ok(self.duration(FILE_RETENTION)?.unwrap_or(7 * DAY))
    }

    pub fn log_retention(self) -> Result<Duration> {
        Ok(self.duration(LOG_RETENTION)?.unwrap_or(30 * DAY))
    }

    pub fn txn_retention(self) -> Result<Option<Duration>> {
        self.duration(TXN_RETENTION)
    }

    pub fn target_file_size(self) -> Result<Option<u64>> {
        self.parsed(
            TARGET_FILE_SIZE,
            "a size such as 134217728 or 128mb",
            |text| {
                let (digits, unit) = text.split_at(
                    text.find(|c: char| !c.is_ascii_digit())
                        .unwrap_or(text.len()),
                );
                let unit = unit.trim().trim_end_matches('b').trim_end_matches('i');
                let power = ["", "k", "m", "g", "t"]
                    .iter()
                    .position(|known| *known == unit)?;
                digits
                    .parse::<u64>()
                    .ok()?
                    .checked_mul(1 << (10 * power))
                    .filter(|size| *size > 0)
            },
        )
    }

    /// How many leading leaf columns get statistics.
    pub fn indexed_columns(self) -> Result<usize> {
        let parse = |text: &str| {
            if text == "-1" {
                Some(usize::MAX)
            } else {
                text.parse().ok()
            }
        };
        Ok(self
            .parsed(INDEXED_COLUMNS, "a count, or -1 for all", parse)?
            .unwrap_or(32))
    }

    /// How many characters of a string its bounds keep.
    pub fn string_prefix(self) -> Result<usize> {
        Ok(self
            .parsed(STRING_PREFIX, "a count", |text| text.parse().ok())?
            .unwrap_or(32))
    }

    pub fn serializable(self) -> Result<bool> {
        let parse = |text: &str| {
            ["writeserializable", "serializable"]
                .iter()
                .position(|level| *level == text)
        };
        Ok(self.parsed(ISOLATION, "Serializable or WriteSerializable", parse)? == Some(1))
    }

    pub fn v2_checkpoints(self) -> Result<bool> {
        let parse = |text: &str| ["classic", "v2"].iter().position(|policy| *policy == text);
        Ok(self.parsed(CHECKPOINT_POLICY, "classic or v2", parse)? == Some(1))
    }

    pub fn auto_compact(self) -> Result<bool> {
        let parse = |text: &str| {
            ["false", "true", "auto", "legacy"]
                .iter()
                .position(|mode| *mode == text)
        };
        Ok(self
            .parsed(AUTO_COMPACT, "true or false", parse)?
            .is_some_and(|mode| mode > 0))
    }

    pub fn mapping(self) -> Result<ColumnMappingMode> {
        let modes = [
            ("none", ColumnMappingMode::None),
            ("name", ColumnMappingMode::Name),
            ("id", ColumnMappingMode::Id),
        ];
        let parse = |text: &str| {
            modes
                .iter()
                .find(|(name, _)| *name == text)
                .map(|(_, mode)| *mode)
        };
        Ok(self
            .parsed(MAPPING_MODE, "none, name or id", parse)?
            .unwrap_or(ColumnMappingMode::None))
    }

    /// The codec, and its mark in file names.
    pub fn codec(self) -> Result<(Compression, &'static str)> {
        let zstd = (Compression::ZSTD(ZstdLevel::default()), ".zstd");
        let parse = |text: &str| match text {
            "uncompressed" | "none" => Some((Compression::UNCOMPRESSED, "")),
            "snappy" => Some((Compression::SNAPPY, ".snappy")),
            "gzip" => Some((Compression::GZIP(GzipLevel::default()), ".gz")),
            // The framed form of LZ4 is deprecated, and several engines cannot read it.
            "lz4" | "lz4_raw" => Some((Compression::LZ4_RAW, ".lz4raw")),
            "zstd" => Some(zstd),
            _ => None,
        };
        Ok(self
            .parsed(
                CODEC,
                "zstd, snappy, gzip, lz4, lz4_raw or uncompressed",
                parse,
            )?
            .unwrap_or(zstd))
    }

    pub fn parquet_v2(self) -> Result<bool> {
        let parse = |text: &str| match text
            .split('.')
            .map(|part| part.parse().ok())
            .collect::<Option<Vec<u32>>>()?[..]
        {
            [1, 0, 0] => Some(false),
            [2, _, _] => Some(true),
            _ => None,
        };
        Ok(self
            .parsed(PARQUET_VERSION, "1.0.0 or 2.MINOR.PATCH", parse)?
            .unwrap_or(false))
    }

    /// CHECK constraints as (name, SQL).
    pub fn constraints(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0
            .iter()
            .filter_map(|(key, sql)| Some((key.strip_prefix(CONSTRAINT_PREFIX)?, sql.as_str())))
    }

    /// Parses every property that we understand.
    pub fn validate(self) -> Result<()> {
        FLAGS
            .iter()
            .try_for_each(|key| self.flag_or(key, false).map(drop))?;
        self.checkpoint_interval()?;
        self.file_retention()?;
        self.log_retention()?;
        self.txn_retention()?;
        self.target_file_size()?;
        self.indexed_columns()?;
        self.string_prefix()?;
        self.serializable()?;
        self.v2_checkpoints()?;
        self.auto_compact()?;
        self.mapping()?;
        self.codec()?;
        self.parquet_v2().map(drop)
    }
}

/// Parses `interval 1 week 2 days`. Months and years have no fixed length, and are refused.
fn parse_interval(text: &str) -> Option<Duration> {
    let words: Vec<_> = text
        .strip_prefix("interval")
        .unwrap_or(text)
        .split_whitespace()
        .collect();
    if words.is_empty() || words.len() % 2 != 0 {
        return None;
    }
    words.chunks(2).try_fold(Duration::ZERO, |total, pair| {
        let micros = pair[0]
            .parse::<u64>()
            .ok()?
            .checked_mul(unit_micros(pair[1])?.unsigned_abs())?;
        total.checked_add(Duration::from_micros(micros))
    })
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
