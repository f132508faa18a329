//! Values as text and as JSON. Arrow's JSON writer would print NaN as null, and refuses maps with other keys than strings.

use std::ops::Range;

use alluvium::Result;
use alluvium::arrow::array::{Array, ArrayRef, AsArray, StringArray};
use alluvium::arrow::buffer::NullBuffer;
use alluvium::arrow::datatypes::{DataType, Field};
use alluvium::arrow::util::display::{ArrayFormatter, FormatOptions};

static OPTIONS: FormatOptions<'static> = FormatOptions::new();

pub struct Printer<'a> {
    nulls: Option<NullBuffer>,
    kind: Kind<'a>,
}

enum Kind<'a> {
    /// A number or boolean, which JSON leaves unquoted.
    Bare(ArrayFormatter<'a>),
    Quoted(ArrayFormatter<'a>),
    /// Variants, as their JSON.
    Json(StringArray),
    Struct(Vec<(String, Printer<'a>)>),
    List(&'a [i32], Box<Printer<'a>>),
    Map(&'a [i32], Box<[Printer<'a>; 2]>),
}

pub fn json_string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn span(offsets: &[i32], row: usize) -> Range<usize> {
    offsets[row] as usize..offsets[row + 1] as usize
}

/// One row of `members`, whose keys are already quoted, as an object.
pub fn object<'a>(
    members: impl Iterator<Item = (&'a String, &'a Printer<'a>)>,
    row: usize,
    out: &mut String,
) -> Result<()> {
    out.push('{');
    for (at, (key, value)) in members.enumerate() {
        out.extend([if at > 0 { "," } else { "" }, key, ":"]);
        value.json(row, out)?;
    }
    out.push('}');
    Ok(())
}

impl<'a> Printer<'a> {
    pub fn new(field: &Field, array: &'a ArrayRef) -> Result<Self> {
        let formatter = || ArrayFormatter::try_new(array.as_ref(), &OPTIONS);
        let kind = match array.data_type() {
            _ if field.extension_type_name() == Some("arrow.parquet.variant") => {
                Kind::Json(parquet_variant_compute::variant_to_json(array)?)
            }
            DataType::Struct(fields) => {
                let members =
                    fields
                        .iter()
                        .zip(array.as_struct().columns())
                        .map(|(field, child)| {
                            Ok((json_string(field.name()), Self::new(field, child)?))
                        });
                Kind::Struct(members.collect::<Result<_>>()?)
            }
            DataType::List(item) => Kind::List(
                array.as_list::<i32>().value_offsets(),
                Box::new(Self::new(item, array.as_list::<i32>().values())?),
            ),
            DataType::Map(..) => {
                let (map, (key, value)) = (array.as_map(), array.as_map().entries_fields());
                Kind::Map(
                    map.value_offsets(),
                    Box::new([Self::new(key, map.keys())?, Self::new(value, map.values())?]),
                )
            }
            bare if bare.is_numeric() || *bare == DataType::Boolean => Kind::Bare(formatter()?),
            _ => Kind::Quoted(formatter()?),
        };
        Ok(Self {
            nulls: array.logical_nulls(),
            kind,
        })
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// The value as plain text, made in `buffer`; nested values are JSON.
    pub fn text<'b>(&self, row: usize, buffer: &'b mut String) -> Result<Option<&'b str>> {
        buffer.clear();
        match &self.kind {
            _ if self.is_null(row) => return Ok(None),
            Kind::Bare(formatter) | Kind::Quoted(formatter) => {
                formatter.value(row).write(buffer)?
            }
            _ => self.json(row, buffer)?,
        }
        Ok(Some(buffer))
    }

    fn json(&self, row: usize, out: &mut String) -> Result<()> {
        match &self.kind {
            _ if self.is_null(row) => out.push_str("null"),
            Kind::Bare(formatter) => {
                let start = out.len();
                formatter.value(row).write(out)?;
                // JSON has no such numbers.
                if let Some((_, word)) =
                    [("NaN", "NaN"), ("inf", "Infinity"), ("-inf", "-Infinity")]
                        .iter()
                        .find(|(own, _)| **own == out[start..])
                {
                    out.replace_range(start.., &json_string(word));
                }
            }
            Kind::Quoted(formatter) => {
                out.push_str(&json_string(&formatter.value(row).try_to_string()?))
            }
            Kind::Json(texts) => out.push_str(texts.value(row)),
            Kind::Struct(members) => {
                object(members.iter().map(|(key, value)| (key, value)), row, out)?
            }
            Kind::List(offsets, items) => {
                out.push('[');
                for (at, item) in span(offsets, row).enumerate() {
                    out.extend((at > 0).then_some(','));
                    items.json(item, out)?;
                }
                out.push(']');
            }
            Kind::Map(offsets, sides) => {
                out.push('{');
                for (at, entry) in span(offsets, row).enumerate() {
                    out.extend([
                        if at > 0 { "," } else { "" },
                        &json_string(sides[0].text(entry, &mut String::new())?.unwrap_or("")),
                        ":",
                    ]);
                    sides[1].json(entry, out)?;
                }
                out.push('}');
            }
        }
        Ok(())
    }
}
