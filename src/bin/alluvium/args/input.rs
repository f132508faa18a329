//! The flags that overrule each guess about an input file.

use std::path::PathBuf;

use alluvium::import::{DateOrder, DecimalMark, Format, Source};
use clap::{Args, ValueEnum};

use crate::builder::BuilderExt;

#[derive(Clone, Copy, ValueEnum)]
enum InputFormatArg {
    #[value(alias = "tsv")]
    Csv,
    #[value(alias = "jsonl", alias = "ndjson")]
    Json,
    Parquet,
    Arrow,
    #[value(alias = "xlsx", alias = "xls", alias = "ods")]
    Excel,
}

/// A character with a role in CSV, or the word that none has it.
#[derive(Clone, Copy)]
enum CharacterArg {
    Character(char),
    None,
}

#[derive(Clone, Copy, ValueEnum)]
enum DateOrderArg {
    /// 03/04/2024 is the third of April
    Dmy,
    /// 03/04/2024 is the fourth of March
    Mdy,
}

#[derive(Clone, Copy, ValueEnum)]
enum DecimalMarkArg {
    /// 1,234.5
    #[value(alias = ".")]
    Point,
    /// 1.234,5
    #[value(alias = ",")]
    Comma,
}

#[derive(Args)]
#[command(next_help_heading = "Reading the files")]
pub struct InputArgs {
    /// The files' format [default: by extension, then by content]
    #[arg(long, value_enum)]
    format: Option<InputFormatArg>,
    /// Types for some or all columns, instead of inferring them: "zip string, amount decimal(12,2)"
    #[arg(long, value_name = "COLUMNS")]
    schema: Option<String>,
    /// The text encoding, such as utf-8, utf-16le, windows-1250 or shift_jis
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The CSV delimiter: one character, "tab", or "none" for a single column
    #[arg(long, value_name = "CHAR", value_parser = character_or_none)]
    delimiter: Option<CharacterArg>,
    /// What encloses CSV cells: one character, or "none" if quotes are text
    #[arg(long, value_name = "CHAR", value_parser = character_or_none)]
    quote: Option<CharacterArg>,
    /// What stands before a quote, delimiter or line end that is part of a CSV cell
    #[arg(long, value_name = "CHAR")]
    escape: Option<char>,
    /// The workbook's sheet, by name or by number from 1
    #[arg(long, value_name = "SHEET")]
    sheet: Option<String>,
    /// The number of rows above the header
    #[arg(long, value_name = "N")]
    skip_rows: Option<usize>,
    /// The CSV has no header; --schema or the table names its columns, in order
    #[arg(long)]
    no_header: bool,
    /// Load rows that have no value as NULLs, instead of leaving them out
    #[arg(long)]
    keep_empty_rows: bool,
    /// Remove spaces around unquoted CSV text
    #[arg(long)]
    trim: bool,
    /// Keep all spaces in CSV text, even one that follows every delimiter
    #[arg(long, conflicts_with = "trim")]
    no_trim: bool,
    /// A text that means NULL in any column; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
    /// Whether the day or the month comes first in dates
    #[arg(long, value_enum, value_name = "ORDER")]
    date_order: Option<DateOrderArg>,
    /// What marks the fraction in numbers
    #[arg(long, value_enum, value_name = "MARK")]
    decimal_mark: Option<DecimalMarkArg>,
}

fn character_or_none(text: &str) -> Result<CharacterArg, &'static str> {
    match text {
        "none" | "" => Ok(CharacterArg::None),
        "tab" | "\\t" => Ok(CharacterArg::Character('\t')),
        _ => text
            .parse()
            .map(CharacterArg::Character)
            .map_err(|_| "expected one character, \"tab\" or \"none\""),
    }
}

impl InputArgs {
    /// `files`, to be read as these flags say.
    pub fn source(self, files: &[PathBuf]) -> Source {
        let format = self.format.map(|format| match format {
            InputFormatArg::Csv => Format::Csv,
            InputFormatArg::Json => Format::Json,
            InputFormatArg::Parquet => Format::Parquet,
            InputFormatArg::Arrow => Format::Arrow,
            InputFormatArg::Excel => Format::Excel,
        });
        let date_order = self.date_order.map(|order| match order {
            DateOrderArg::Dmy => DateOrder::DayFirst,
            DateOrderArg::Mdy => DateOrder::MonthFirst,
        });
        let decimal_mark = self.decimal_mark.map(|mark| match mark {
            DecimalMarkArg::Point => DecimalMark::Point,
            DecimalMarkArg::Comma => DecimalMark::Comma,
        });
        Source::new(files)
            .with(format, Source::format)
            .with(self.schema, Source::schema)
            .with(self.encoding, Source::encoding)
            .with(self.delimiter, |source, delimiter| match delimiter {
                CharacterArg::Character(delimiter) => source.delimiter(delimiter),
                CharacterArg::None => source.no_delimiter(),
            })
            .with(self.quote, |source, quote| match quote {
                CharacterArg::Character(quote) => source.quote(quote),
                CharacterArg::None => source.no_quote(),
            })
            .with(self.escape, Source::escape)
            .with(self.sheet, Source::sheet)
            .with_if(self.keep_empty_rows, Source::keep_empty_rows)
            .with(self.skip_rows, Source::skip_rows)
            .with_if(self.no_header, Source::no_header)
            .with_if(self.trim || self.no_trim, |source| source.trim(self.trim))
            .with_if(!self.null.is_empty(), |source| {
                source.null_values(self.null)
            })
            .with(date_order, Source::date_order)
            .with(decimal_mark, Source::decimal_mark)
    }
}
