//! What a caller can change to get past an error or a warning.

use std::fmt;

/// A remedy, as data, so that each front end can word it in its own terms: a flag, an argument or a
/// SQL option.
///
/// Its `Display` names the method of the Rust API.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Hint {
    /// Force a VACUUM whose retention is below the table's.
    ForceVacuum,
    /// Give the disk cache a folder.
    SetCacheDir,
    /// Raise the memory limit.
    RaiseMemoryLimit,
    /// Let the write add its columns to the table.
    MergeSchema,
    /// Tell the SQL session where a table's name leads.
    NameTable,
    /// Say which format the input files have.
    SetFormat,
    /// Set the format, which also takes a folder's files whose extensions are unknown.
    SetFormatToTakeAllFiles,
    /// Name the encoding of a text file.
    SetEncoding,
    /// Name a CSV file's delimiter, or the rows above its header.
    SetDelimiter,
    /// Name a CSV file's delimiter, or say that it has a single column.
    ChooseDelimiter,
    /// Say that a CSV file has a single column, or else how many rows its title has.
    SingleColumnOrTitle,
    /// Name a CSV file's quote, or say that it has none.
    SetQuote,
    /// Name the character that escapes a CSV file's quotes.
    SetEscape,
    /// Load the rows that have no value.
    KeepEmptyRows,
    /// Say that this word means NULL.
    SetNullValue(&'static str),
    /// Say how many rows stand above a CSV file's header.
    SkipRows,
    /// Say that a CSV file's first row is data.
    NoHeader,
    /// Say whether dates have the day or the month first.
    SetDateOrder,
    /// Say how a column's dates are ordered, or else give its type or the words that mean NULL.
    SetDateOrderOrColumnType,
    /// Say whether a point or a comma marks decimals.
    SetDecimalMark,
    /// Give an input column's type.
    SetColumnType,
    /// Give an input column's type, or the words that mean NULL.
    SetColumnTypeOrNulls,
    /// Give an input column the variant type.
    SetVariantType,
    /// Give an input column a map type or the variant type.
    SetMapOrVariantType,
    /// Remove the spaces around input values.
    Trim,
    /// Pick a sheet of a workbook.
    SetSheet,
}

impl fmt::Display for Hint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ForceVacuum => "if none does, use `Vacuum::force`",
            Self::SetCacheDir => "give it a folder with `Options::cache_dir`",
            Self::RaiseMemoryLimit => "raise `Options::memory_limit`",
            Self::MergeSchema => "`SchemaMode::Merge` adds new columns to the table",
            Self::NameTable => "`Session::register` and `Session::warehouse` also give names",
            Self::SetFormat => "`Source::format` says how to read it",
            Self::SetFormatToTakeAllFiles => "`Source::format` takes them all",
            Self::SetEncoding => "name its encoding with `Source::encoding`",
            Self::SetDelimiter => "see `Source::delimiter` and `Source::skip_rows`",
            Self::ChooseDelimiter => "choose with `Source::delimiter` or `Source::no_delimiter`",
            Self::SingleColumnOrTitle => {
                "choose with `Source::no_delimiter` or `Source::skip_rows`"
            }
            Self::SetQuote => "see `Source::quote`, `Source::no_quote` and `Source::escape`",
            Self::SetEscape => "give `Source::escape` the backslash, or else the quote",
            Self::KeepEmptyRows => "`Source::keep_empty_rows` loads such rows as NULLs",
            Self::SetNullValue(_) => "`Source::null_values` makes it NULL in every column",
            Self::SkipRows => "`Source::skip_rows` says where the header is",
            Self::NoHeader => "if that row is data, use `Source::no_header`",
            Self::SetDateOrder => "choose with `Source::date_order`",
            Self::SetDateOrderOrColumnType => {
                "`Source::date_order` sets the order, `Source::schema` a type, \
                 and `Source::null_values` the words for NULL"
            }
            Self::SetDecimalMark => "choose with `Source::decimal_mark`",
            Self::SetColumnType => "`Source::schema` sets a type",
            Self::SetColumnTypeOrNulls => {
                "`Source::schema` sets a type, and `Source::null_values` the words for NULL"
            }
            Self::SetVariantType => "`Source::schema` can make it a variant",
            Self::SetMapOrVariantType => {
                "give the column a map or variant type with `Source::schema`"
            }
            Self::SetSheet => "choose one with `Source::sheet`",
            Self::Trim => "`Source::trim` removes them",
        })
    }
}

/// Writes a message, and then the Rust API's wording of its hint.
pub(super) fn write_with_hint(
    f: &mut fmt::Formatter<'_>,
    message: &str,
    hint: Option<Hint>,
) -> fmt::Result {
    match hint {
        Some(hint) => write!(f, "{message}; {hint}"),
        None => f.write_str(message),
    }
}
