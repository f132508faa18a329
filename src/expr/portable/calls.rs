//! Equivalents for the calls that Spark lacks, and for those that it forbids in a generated column.

use super::DefinitionKind;
use super::print::{PrintedTerm, SparkPrinter, case};
use crate::error::Result;
use crate::expr::parse::{FUNCTIONS_WITH_UNIT, SUBSCRIPT};
use crate::protocol::properties::unit_micros;
use crate::protocol::schema::DataType;

/// The functions that Spark allows in a generated column.
const ALLOWED_IN_GENERATED: &str = "\
    & | ^ ~ [] abs acos acosh add_months aggregate array array_contains array_distinct \
    array_except array_intersect array_join array_max array_min array_position array_remove \
    array_repeat array_sort array_union arrays_overlap arrays_zip ascii asin asinh assert_true \
    atan atan2 atanh base64 bigint bin binary bit_count bit_length boolean bround cardinality \
    cbrt ceil ceiling char char_length character_length chr coalesce concat concat_ws conv cos \
    cosh cot crc32 date date_add date_diff date_format date_part date_sub date_trunc dateadd \
    datediff datepart day dayofmonth dayofweek dayofyear decimal decode degrees div double e \
    element_at elt encode exists exp expm1 factorial filter find_in_set flatten float floor \
    forall format_number format_string from_json from_unixtime from_utc_timestamp \
    get_json_object greatest hash hex hour hypot if ifnull initcap instr int isnan isnotnull \
    isnull last_day lcase least left len length levenshtein ln locate log log10 log1p log2 lower \
    lpad ltrim make_date make_timestamp map map_concat map_entries map_filter map_from_arrays \
    map_from_entries map_keys map_values map_zip_with md5 minute mod month months_between \
    named_struct nanvl negative next_day now nullif nvl nvl2 octet_length overlay parse_url pi \
    pmod position positive pow power printf quarter radians reduce regexp regexp_extract \
    regexp_like regexp_replace repeat replace reverse right rint rlike round rpad rtrim second \
    sequence sha sha1 sha2 shiftleft shiftright shiftrightunsigned sign signum sin sinh size \
    slice smallint sort_array soundex space split sqrt str_to_map string struct substr substring \
    substring_index tan tanh timediff timestamp timestampadd timestampdiff tinyint to_date \
    to_json to_timestamp to_timestamp_ntz to_unix_timestamp to_utc_timestamp transform \
    transform_keys transform_values translate trim trunc typeof ucase unbase64 unhex \
    unix_timestamp upper weekday weekofyear xxhash64 year zip_with";

const EPOCH: &str = "DATE '1970-01-01'";

/// The equivalent of `split_part` pads each value with this many delimiters at most.
const MAX_PART_NUMBER: u64 = 1000;

impl SparkPrinter<'_> {
    pub(super) fn function(&mut self, name: &str, args: &[PrintedTerm]) -> Result<PrintedTerm> {
        let mut equivalent = None;
        if self.is_generated() {
            equivalent = self.generated_equivalent(name, args)?;
        }
        if equivalent.is_none() {
            equivalent = self.general_equivalent(name, args)?;
        }
        if let Some(equivalent) = equivalent {
            self.has_respelled = true;
            return Ok(equivalent);
        }
        // Spark allows only the fields that have a function of their own.
        let is_rare_field = matches!(name, "date_part" | "datepart")
            && self
                .bind(&PrintedTerm::call(name, args))?
                .is_call_to("date_part");
        if self.is_generated() && (is_rare_field || !is_allowed_in_generated(name, args)) {
            self.obstacle = Some(format!("{name}()"));
        }
        if args.is_empty() && self.bind(&PrintedTerm::call(name, args))?.is_volatile() {
            self.obstacle = Some(format!("{name}()"));
        }
        Ok(match (name, args) {
            (SUBSCRIPT, [value, index]) => {
                PrintedTerm::atom(format!("{}[{}]", value.operand(), index.sql))
            }
            ("div", _) => PrintedTerm::infix("DIV", args),
            ("rlike", _) => PrintedTerm::infix("RLIKE", args),
            ("trim", [characters, text]) => trim(characters, text),
            ("&" | "|" | "^", _) => PrintedTerm::infix(name, args),
            ("~", [value]) => PrintedTerm::operation(format!("~{}", value.operand())),
            (":", [value, path]) => {
                let path = self.bind(path)?;
                let steps = path
                    .as_text()
                    .unwrap_or_default()
                    .trim_start_matches(['$', '.']);
                PrintedTerm::operation(format!("{}:{steps}", value.operand()))
            }
            (_, [unit, count, time]) if FUNCTIONS_WITH_UNIT.contains(&name) => {
                let unit = PrintedTerm::atom(unit.sql.replace('\'', ""));
                PrintedTerm::call(name, &[unit, count.clone(), time.clone()])
            }
            _ => PrintedTerm::call(name, args),
        })
    }

    /// For a call that Spark rejects, or answers otherwise, in any definition of this kind.
    fn general_equivalent(&self, name: &str, args: &[PrintedTerm]) -> Result<Option<PrintedTerm>> {
        Ok(Some(match (name, args) {
            ("iff", _) => PrintedTerm::call("if", args),
            ("starts_with" | "ends_with", _) => PrintedTerm::call(&name.replace('_', ""), args),
            // A constraint may have `nullif`, but not one inside another.
            ("nullif", [value, _])
                if self.kind != DefinitionKind::Constraint
                    || args.iter().any(|arg| arg.sql.contains("nullif(")) =>
            {
                let null = PrintedTerm::atom("NULL".into());
                case(&[PrintedTerm::infix("=", args), null], value)
            }
            ("date_add" | "dateadd" | "date_sub", [date, days])
                if self.type_of(days)? == DataType::Long =>
            {
                let days = self.cast_term(days, &DataType::Integer)?;
                PrintedTerm::call(name, &[date.clone(), days])
            }
            ("date_trunc", [unit, time]) => match self.bind(unit)?.as_text().and_then(singular) {
                Some(unit) => PrintedTerm::atom(format!("date_trunc('{unit}', {})", time.sql)),
                None => return Ok(None),
            },
            ("greatest" | "least", _) => return self.with_strings_cast(name, args),
            _ => return Ok(None),
        }))
    }

    /// Spark's `greatest` and `least` do not compare a string with another type.
    fn with_strings_cast(&self, name: &str, args: &[PrintedTerm]) -> Result<Option<PrintedTerm>> {
        let result = self.type_of(&PrintedTerm::call(name, args))?;
        let types = args.iter().map(|arg| self.type_of(arg));
        let has_string = types
            .collect::<Result<Vec<_>>>()?
            .contains(&DataType::String);
        if !has_string || result == DataType::String {
            return Ok(None);
        }
        let cast_args = args.iter().map(|arg| self.cast_term(arg, &result));
        Ok(Some(PrintedTerm::call(
            name,
            &cast_args.collect::<Result<Vec<_>>>()?,
        )))
    }

    /// For a call that Spark forbids only in a generated column.
    fn generated_equivalent(
        &self,
        name: &str,
        args: &[PrintedTerm],
    ) -> Result<Option<PrintedTerm>> {
        use DataType::{Integer, Long, Map, Timestamp};
        let atom = PrintedTerm::atom;
        Ok(Some(match (name, args) {
            ("startswith" | "starts_with", [text, part]) => self.has_at("left", text, part)?,
            ("endswith" | "ends_with", [text, part]) => self.has_at("right", text, part)?,
            ("contains", _) => {
                PrintedTerm::operation(format!("{} > 0", PrintedTerm::call("instr", args).sql))
            }
            ("btrim", [_]) => PrintedTerm::call("trim", args),
            ("btrim", [text, characters]) => trim(characters, text),
            ("split_part", [text, delimiter, part]) => {
                return self.split_part(text, delimiter, part);
            }
            (SUBSCRIPT, [map, _]) if matches!(self.type_of(map)?, Map { .. }) => {
                PrintedTerm::call("element_at", args)
            }
            ("unix_date", [date]) => atom(format!("datediff({}, {EPOCH})", date.sql)),
            ("date_from_unix_date", [days]) => atom(format!(
                "date_add({EPOCH}, {})",
                self.cast_term(days, &Integer)?.sql
            )),
            ("unix_seconds", [time]) => {
                self.cast_term(&self.cast_term(time, &Timestamp)?, &Long)?
            }
            ("timestamp_seconds", [count])
                if self.type_of(count)?.is_numeric() && !self.type_of(count)?.is_integer() =>
            {
                self.cast_term(count, &Timestamp)?
            }
            ("timestamp_seconds", [count]) => {
                self.cast_term(&self.cast_term(count, &Long)?, &Timestamp)?
            }
            ("timestamp_millis", [count]) => self.to_timestamp(count, "0.001")?,
            ("timestamp_micros", [count]) => self.to_timestamp(count, "0.000001")?,
            _ => return Ok(None),
        }))
    }

    /// Whether `text` has `part` at the end that the function `side` takes.
    fn has_at(&self, side: &str, text: &PrintedTerm, part: &PrintedTerm) -> Result<PrintedTerm> {
        let part = self.cast_term(part, &DataType::String)?;
        let end = PrintedTerm::atom(format!("{side}({}, length({}))", text.sql, part.sql));
        Ok(PrintedTerm::infix("=", &[end, part]))
    }

    /// The time `count` units after 1970. `unit` is in seconds, as an exact decimal.
    fn to_timestamp(&self, count: &PrintedTerm, unit: &str) -> Result<PrintedTerm> {
        let factors = [
            self.cast_term(count, &DataType::Long)?,
            PrintedTerm::atom(unit.into()),
        ];
        self.cast_term(&PrintedTerm::infix("*", &factors), &DataType::Timestamp)
    }

    /// Only for a constant part and a constant delimiter that cannot overlap itself. The text is
    /// padded with delimiters, so that a part that it lacks is empty.
    fn split_part(
        &self,
        text: &PrintedTerm,
        delimiter: &PrintedTerm,
        part: &PrintedTerm,
    ) -> Result<Option<PrintedTerm>> {
        let cannot_overlap = self.bind(delimiter)?.as_text().is_some_and(|delimiter| {
            let mut chars = delimiter.chars();
            chars
                .next()
                .is_some_and(|first| !chars.as_str().contains(first))
        });
        let Some(part) = self.bind(part)?.cast_to(&DataType::Long)?.as_long() else {
            return Ok(None);
        };
        if !cannot_overlap || !(1..=MAX_PART_NUMBER).contains(&part.unsigned_abs()) {
            return Ok(None);
        }
        let text = self.cast_term(text, &DataType::String)?.sql;
        let delimiter = &delimiter.sql;
        let padding = format!("repeat({delimiter}, {})", part.abs());
        let padded = if part > 0 {
            format!("concat({text}, {padding})")
        } else {
            format!("concat({padding}, {text})")
        };
        let up_to_part = format!("substring_index({padded}, {delimiter}, {part})");
        let last = format!(
            "substring_index({up_to_part}, {delimiter}, {})",
            -part.signum()
        );
        Ok(Some(PrintedTerm::atom(last)))
    }
}

fn is_allowed_in_generated(name: &str, args: &[PrintedTerm]) -> bool {
    // To Spark, these are other functions when they take a number of digits.
    let has_digits = matches!((name, args), ("floor" | "ceil" | "ceiling", [_, _]));
    !has_digits
        && ALLOWED_IN_GENERATED
            .split(' ')
            .any(|allowed| allowed == name)
}

fn trim(characters: &PrintedTerm, text: &PrintedTerm) -> PrintedTerm {
    PrintedTerm::atom(format!(
        "trim(BOTH {} FROM {})",
        characters.operand(),
        text.sql
    ))
}

/// The singular of a unit such as `days`, for which Spark's `date_trunc` gives NULL.
fn singular(unit: &str) -> Option<String> {
    let unit = unit.to_ascii_lowercase();
    let is_plural = unit.ends_with('s') && unit_micros(&unit).is_some();
    is_plural.then(|| unit.trim_end_matches('s').to_owned())
}
