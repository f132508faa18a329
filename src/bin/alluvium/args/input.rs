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
    #[value(alias = "xlsx")]
    Excel,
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
    /// The CSV delimiter: one character, or "tab"
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<char>,
    /// The sheet of a workbook: its name, or its number from 1
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// The number of rows above the CSV header
    #[arg(long, value_name = "N")]
    skip_rows: Option<usize>,
    /// The CSV has no header; --schema or the table names its columns, in order
    #[arg(long)]
    no_header: bool,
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

fn delimiter(text: &str) -> Result<char, &'static str> {
    match text {
        "tab" | "\\t" => Ok('\t'),
        _ => text
            .parse()
            .map_err(|_| "expected one character, or \"tab\""),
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
            .with(self.delimiter, Source::delimiter)
            .with(self.sheet, Source::sheet)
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
