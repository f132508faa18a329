//! Chooses a scalar column's type and notation from its profile, and refuses values that stay
//! ambiguous.

use super::profile::{ExampleValue, Notation, NumberProfile, ValueProfile};
use crate::error::{Hint, Result, Warning, err, warning};
use crate::import::options::{DateOrder, DecimalMark};
use crate::protocol::schema::DataType;

const MAX_DECIMAL_PRECISION: u8 = 38;
/// A loosely grouped integer of this many digits may be a telephone number.
const TELEPHONE_DIGITS: usize = 10;

/// The evidence about one scalar column.
pub struct ScalarResolver<'a> {
    name: &'a str,
    profile: &'a ValueProfile,
    /// What the user chose.
    chosen: Notation,
    /// Whether the user or the other columns settle the decimal mark.
    has_outside_mark: bool,
    /// The notation in which the column is read.
    pub notation: Notation,
}

impl<'a> ScalarResolver<'a> {
    /// The user's choice overrules the column's own values, and those the notation that is `common`
    /// to all columns.
    pub fn new(
        name: &'a str,
        profile: &'a ValueProfile,
        chosen: Notation,
        common: Notation,
    ) -> Self {
        Self {
            name,
            profile,
            chosen,
            has_outside_mark: chosen.or(common).decimal_mark.is_some(),
            notation: chosen.or(profile.majority_notation()).or(common),
        }
    }

    /// The column's type, which is `known_type` if there is one.
    pub fn resolve(
        &self,
        known_type: Option<&DataType>,
        warnings: &mut Vec<Warning>,
    ) -> Result<DataType> {
        let data_type = match known_type {
            Some(known_type) => known_type.clone(),
            None => self.infer_type(warnings),
        };
        if data_type.is_temporal() {
            self.check_dates(warnings)?;
        }
        if data_type.is_numeric() {
            self.check_numbers(&data_type, warnings)?;
        }
        Ok(data_type)
    }

    fn check_dates(&self, warnings: &mut Vec<Warning>) -> Result<()> {
        let name = self.name;
        if let Some(ExampleValue { text, location }) = &self.profile.short_year {
            if self.chosen.date_order.is_none() {
                let error = err!(
                    InvalidInput,
                    "{location}, column `{name}`: the date '{text}' is ambiguous, because its year \
                     has two digits, and can be read only if the year comes last"
                );
                return Err(error.with_hint(Hint::SetDateOrder));
            }
            warnings.push(warning!(
                InputGuess,
                "the two-digit years in column `{name}` are read as 1969 to 2068"
            ));
        }
        if let Some(ExampleValue { text, location }) = &self.profile.ambiguous_date
            && self.notation.date_order.is_none()
        {
            let error = err!(
                InvalidInput,
                "{location}, column `{name}`: the date '{text}' is ambiguous, \
                 and no value says whether the day or the month comes first"
            );
            return Err(error.with_hint(Hint::SetDateOrder));
        }
        Ok(())
    }

    fn check_numbers(&self, data_type: &DataType, warnings: &mut Vec<Warning>) -> Result<()> {
        let name = self.name;
        if self.profile.point_numbers.looks_like_code {
            warnings.push(warning!(
                InputGuess,
                "some values in column `{name}` start with a zero or a plus, \
                 which its type {data_type} does not keep"
            ));
        }
        // By itself, 1.234 is a fraction, as nearly every program writes it; but not where there
        // can be none.
        if let Some(ExampleValue { text, location }) = &self.profile.ambiguous_number
            && self.notation.decimal_mark.is_none()
            && (text.contains(',') || data_type.is_integer())
        {
            let mark = if text.contains(',') { "comma" } else { "point" };
            let error = err!(
                InvalidInput,
                "{location}, column `{name}`: the {mark} in '{text}' may mark thousands \
                 or decimals, and no value says which"
            );
            return Err(error.with_hint(Hint::SetDecimalMark));
        }
        Ok(())
    }

    /// The type that keeps every value; text if no other does.
    fn infer_type(&self, warnings: &mut Vec<Warning>) -> DataType {
        if self.profile.is_empty() {
            return DataType::String;
        }
        if self.profile.booleans == self.profile.values {
            return DataType::Boolean;
        }
        if let Some(data_type) = self.numeric_type().or_else(|| self.temporal_type()) {
            return data_type;
        }
        if let Some(warning) = self.explain_text() {
            warnings.push(warning);
        }
        DataType::String
    }

    fn numeric_type(&self) -> Option<DataType> {
        let mark = self.notation.decimal_mark.unwrap_or(DecimalMark::Point);
        let numbers = self.profile.all_numbers(mark)?;
        if numbers.looks_like_code || self.may_be_identifiers(numbers) {
            return None;
        }
        let has_float_words = self.profile.float_words > 0;
        let are_integers = !numbers.has_non_integer && !has_float_words;
        if are_integers && !numbers.exceeds_long {
            return Some(DataType::Long);
        }
        if !are_integers && !numbers.exceeds_double {
            return Some(DataType::Double);
        }
        let precision = numbers.max_whole_digits + numbers.max_fraction_digits;
        if precision > usize::from(MAX_DECIMAL_PRECISION) || numbers.has_exponent || has_float_words
        {
            return None;
        }
        Some(DataType::Decimal(
            MAX_DECIMAL_PRECISION,
            numbers.max_fraction_digits as u8,
        ))
    }

    /// Integers such as `192.168.100.200` or `555 123 456` need outside evidence to count as
    /// numbers.
    fn may_be_identifiers(&self, numbers: &NumberProfile) -> bool {
        let is_vouched_for = self.has_outside_mark && numbers.max_whole_digits < TELEPHONE_DIGITS;
        numbers.is_loosely_grouped && !numbers.has_non_integer && !is_vouched_for
    }

    fn temporal_type(&self) -> Option<DataType> {
        let order = self.notation.date_order.unwrap_or(DateOrder::DayFirst);
        if !self.profile.all_dates(order)
            || self.profile.exceeds_micros
            || self.has_unordered_short_years()
        {
            return None;
        }
        if self.profile.has_time {
            Some(DataType::Timestamp)
        } else {
            Some(DataType::Date)
        }
    }

    fn has_unordered_short_years(&self) -> bool {
        self.profile.short_year.is_some() && self.chosen.date_order.is_none()
    }

    /// Says why a column is text, if at least half of its values are numbers or dates.
    fn explain_text(&self) -> Option<Warning> {
        let profile = self.profile;
        let numbers = profile.point_numbers.count.max(profile.comma_numbers.count);
        let dates = profile.day_first_dates.max(profile.month_first_dates);
        let typed_values = numbers.max(dates);
        if typed_values * 2 < profile.values || profile.point_numbers.looks_like_code {
            return None;
        }
        let because = |reason: &str, hint: Hint| {
            let name = self.name;
            warning!(
                InputGuess,
                "column `{name}` is read as text, because {reason}"
            )
            .with_hint(hint)
        };
        Some(
            if let Some(ExampleValue { text, location }) = &profile.plain_text {
                let reason = format!("'{text}' ({location}) is not like its other values");
                because(&reason, Hint::SetColumnTypeOrNulls)
            } else if profile.exceeds_micros {
                because(
                    "its times are finer than the microseconds that Delta stores",
                    Hint::SetColumnTypeOrNulls,
                )
            } else if self.has_unordered_short_years() {
                because(
                    "its years have two digits, which are read only in a given order",
                    Hint::SetDateOrderOrColumnType,
                )
            } else if profile.all_dates_in_some_order() {
                because(
                    "not all of its dates fit the given order",
                    Hint::SetDateOrderOrColumnType,
                )
            } else if typed_values == profile.values {
                because(
                    "a number type might not keep its values as they are",
                    Hint::SetColumnTypeOrNulls,
                )
            } else {
                because(
                    "its values are not all spelled one way",
                    Hint::SetColumnTypeOrNulls,
                )
            },
        )
    }
}
