//! Values as text and as JSON. Arrow's JSON writer would print NaN as null, and refuses maps whose
//! keys are not strings.

use std::ops::Range;

use alluvium::arrow::array::{Array, ArrayRef, AsArray};
use alluvium::arrow::buffer::NullBuffer;
use alluvium::arrow::datatypes::{
    DataType, Date32Type, Field, Fields, TimeUnit, TimestampMicrosecondType,
};
use alluvium::arrow::util::display::{ArrayFormatter, FormatOptions};
use alluvium::{Result, TimeZone};

use super::json::{json_string, quote_if_not_finite};
use super::times::TimeColumn;
use super::variants::VariantColumn;

static FORMAT_OPTIONS: FormatOptions<'static> = FormatOptions::new();
const VARIANT_EXTENSION: &str = "arrow.parquet.variant";

/// Prints the values of one array.
pub struct ValuePrinter<'a> {
    nulls: Option<NullBuffer>,
    kind: PrinterKind<'a>,
}

enum PrinterKind<'a> {
    /// A number or boolean, which JSON leaves unquoted.
    Unquoted(ArrayFormatter<'a>),
    Quoted(ArrayFormatter<'a>),
    Time(TimeColumn<'a>),
    Variant(Box<VariantColumn>),
    Struct(Vec<MemberPrinter<'a>>),
    List {
        offsets: &'a [i32],
        items: Box<ValuePrinter<'a>>,
    },
    Map {
        offsets: &'a [i32],
        keys: Box<ValuePrinter<'a>>,
        values: Box<ValuePrinter<'a>>,
    },
}

/// Prints one member of JSON objects: a struct's field, or a row's column.
pub struct MemberPrinter<'a> {
    quoted_key: String,
    value: ValuePrinter<'a>,
}

pub fn json_members<'a>(
    fields: &Fields,
    columns: &'a [ArrayRef],
    zone: TimeZone,
) -> Result<Vec<MemberPrinter<'a>>> {
    let mut members = Vec::with_capacity(fields.len());
    for (field, column) in fields.iter().zip(columns) {
        members.push(MemberPrinter {
            quoted_key: json_string(field.name()),
            value: ValuePrinter::new(field, column, zone)?,
        });
    }
    Ok(members)
}

/// Appends one row of `members` as an object.
pub fn write_json_object(
    members: &[MemberPrinter<'_>],
    row: usize,
    out: &mut String,
) -> Result<()> {
    out.push('{');
    for (index, member) in members.iter().enumerate() {
        if index > 0 {
            out.push(',');
        }
        out.push_str(&member.quoted_key);
        out.push(':');
        member.value.write_json(row, out)?;
    }
    out.push('}');
    Ok(())
}

impl<'a> ValuePrinter<'a> {
    pub fn new(field: &Field, array: &'a ArrayRef, zone: TimeZone) -> Result<Self> {
        let formatter = || ArrayFormatter::try_new(array.as_ref(), &FORMAT_OPTIONS);
        let kind = match array.data_type() {
            _ if field.extension_type_name() == Some(VARIANT_EXTENSION) => {
                PrinterKind::Variant(Box::new(VariantColumn::new(array)?))
            }
            DataType::Struct(fields) => {
                PrinterKind::Struct(json_members(fields, array.as_struct().columns(), zone)?)
            }
            DataType::List(item_field) => {
                let list = array.as_list::<i32>();
                PrinterKind::List {
                    offsets: list.value_offsets(),
                    items: Box::new(Self::new(item_field, list.values(), zone)?),
                }
            }
            DataType::Map(..) => {
                let map = array.as_map();
                let (key_field, value_field) = map.entries_fields();
                PrinterKind::Map {
                    offsets: map.value_offsets(),
                    keys: Box::new(Self::new(key_field, map.keys(), zone)?),
                    values: Box::new(Self::new(value_field, map.values(), zone)?),
                }
            }
            DataType::Date32 => PrinterKind::Time(TimeColumn::Dates(
                array.as_primitive::<Date32Type>().values(),
            )),
            DataType::Timestamp(TimeUnit::Microsecond, stored_zone) => {
                let micros = array.as_primitive::<TimestampMicrosecondType>().values();
                PrinterKind::Time(match stored_zone {
                    Some(_) => TimeColumn::Instants(micros, zone),
                    None => TimeColumn::WallClock(micros),
                })
            }
            DataType::Boolean => PrinterKind::Unquoted(formatter()?),
            other if other.is_numeric() => PrinterKind::Unquoted(formatter()?),
            _ => PrinterKind::Quoted(formatter()?),
        };
        Ok(Self {
            nulls: array.logical_nulls(),
            kind,
        })
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// The value as plain text, made in `buffer`; nested values are JSON. `None` for NULL.
    pub fn text<'b>(&self, row: usize, buffer: &'b mut String) -> Result<Option<&'b str>> {
        if self.is_null(row) {
            return Ok(None);
        }
        buffer.clear();
        match &self.kind {
            PrinterKind::Unquoted(formatter) | PrinterKind::Quoted(formatter) => {
                formatter.value(row).write(buffer)?
            }
            PrinterKind::Time(times) => times.write(row, buffer),
            _ => self.write_json(row, buffer)?,
        }
        Ok(Some(buffer))
    }

    fn write_json(&self, row: usize, out: &mut String) -> Result<()> {
        if self.is_null(row) {
            out.push_str("null");
            return Ok(());
        }
        match &self.kind {
            PrinterKind::Unquoted(formatter) => {
                let start = out.len();
                formatter.value(row).write(out)?;
                quote_if_not_finite(out, start);
            }
            PrinterKind::Quoted(formatter) => {
                out.push_str(&json_string(&formatter.value(row).try_to_string()?))
            }
            PrinterKind::Time(times) => {
                out.push('"');
                times.write(row, out);
                out.push('"');
            }
            PrinterKind::Variant(variants) => variants.write_json(row, out)?,
            PrinterKind::Struct(members) => write_json_object(members, row, out)?,
            PrinterKind::List { offsets, items } => {
                out.push('[');
                for (index, item) in entries_of_row(offsets, row).enumerate() {
                    if index > 0 {
                        out.push(',');
                    }
                    items.write_json(item, out)?;
                }
                out.push(']');
            }
            PrinterKind::Map {
                offsets,
                keys,
                values,
            } => {
                let mut buffer = String::new();
                out.push('{');
                for (index, entry) in entries_of_row(offsets, row).enumerate() {
                    if index > 0 {
                        out.push(',');
                    }
                    let key = keys.text(entry, &mut buffer)?.unwrap_or("");
                    out.push_str(&json_string(key));
                    out.push(':');
                    values.write_json(entry, out)?;
                }
                out.push('}');
            }
        }
        Ok(())
    }
}

fn entries_of_row(offsets: &[i32], row: usize) -> Range<usize> {
    offsets[row] as usize..offsets[row + 1] as usize
}
