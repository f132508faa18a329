//! pandas periods, which are stored as a count since 1970, as the text that pandas prints.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, StringArray};
use arrow::datatypes::Field as ArrowField;
use chrono::DateTime;
use serde_json::Value;

use crate::error::{Result, err};

const EPOCH_YEAR: i64 = 1970;

pub fn period_texts(field: &ArrowField, ordinals: &Int64Array) -> Result<ArrayRef> {
    let settings = field.extension_type_metadata().unwrap_or_default();
    let settings: Value = serde_json::from_str(settings).unwrap_or_default();
    let frequency = settings["freq"].as_str().unwrap_or_default();
    let text = |ordinal| {
        period_text(ordinal, frequency).ok_or_else(|| {
            err!(
                InvalidInput,
                "the pandas period {ordinal} of frequency '{frequency}' has no text here; \
                 a declared long keeps that number"
            )
        })
    };
    let texts: StringArray = ordinals
        .iter()
        .map(|ordinal| ordinal.map(text).transpose())
        .collect::<Result<_>>()?;
    Ok(Arc::new(texts))
}

fn period_text(ordinal: i64, frequency: &str) -> Option<String> {
    let year = |per_year: i64| ordinal.div_euclid(per_year).checked_add(EPOCH_YEAR);
    let part = |per_year: i64| ordinal.rem_euclid(per_year) + 1;
    let (seconds, format) = match frequency {
        "Y-DEC" | "A-DEC" => return Some(year(1)?.to_string()),
        "Q-DEC" => return Some(format!("{}Q{}", year(4)?, part(4))),
        "M" => return Some(format!("{}-{:02}", year(12)?, part(12))),
        "D" => (86_400, "%Y-%m-%d"),
        "h" | "H" => (3_600, "%Y-%m-%d %H:%M"),
        "min" | "T" => (60, "%Y-%m-%d %H:%M"),
        "s" | "S" => (1, "%Y-%m-%d %H:%M:%S"),
        _ => return None,
    };
    let start = DateTime::from_timestamp(ordinal.checked_mul(seconds)?, 0)?;
    Some(start.format(format).to_string())
}
