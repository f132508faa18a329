//! Chooses a scalar column's type and notation from its profile, and refuses values that stay
//! ambiguous.

use super::profile::{ExampleValue, MarkReading, Notation, NumberProfile, ValueProfile};
use super::words::is_date_name;
use crate::error::{Hint, Result, Warning, err, warning};
use crate::import::options::{DateOrder, DecimalMark};
use crate::protocol::schema::DataType;

const MAX_DECIMAL_PRECISION: u8 = 38;
/// A loosely grouped integer of this many digits may be a telephone number.
const TELEPHONE_DIGITS: usize = 10;
/// A float keeps about this many digits.
const FLOAT_DIGITS: usize = 7;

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
    /// The user's choice overrules the column's own values, and those the columns beside it, of
    /// which `common` is the notation.
    pub fn new(
        name: &'a str,
        profile: &'a ValueProfile,
        chosen: Notation,
        common: Notation,
    ) -> Self {
        let beside = Notation {
            decimal_mark: profile.mark_reading.mark(),
            ..common
        };
        Self {
            name,
            profile,
            chosen,
            has_outside_mark: chosen.or(common).decimal_mark.is_some(),
            notation: chosen.or(profile.majority_notation()).or(beside),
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
            self.check_decimal_mark(warnings)?;
            warnings.extend(self.lost_digits_warning(&data_type));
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
        if let Some(ExampleValue { text, location }) = &self.profile.doubtful_date {
            let warning = warning!(
                InputGuess,
                "column `{name}` is read as dates, though '{text}' ({location}) may be something \
                 else"
            );
            warnings.push(warning.with_hint(Hint::SetColumnType));
        }
        let Some(ExampleValue { text, location }) = &self.profile.ambiguous_date else {
            return Ok(());
        };
        let first = match self.notation.date_order {
            Some(DateOrder::DayFirst) => "day",
            Some(DateOrder::MonthFirst) => "month",
            None => {
                let error = err!(
                    InvalidInput,
                    "{location}, column `{name}`: the date '{text}' is ambiguous, \
                     and no value says whether the day or the month comes first"
                );
                return Err(error.with_hint(Hint::SetDateOrder));
            }
        };
        if self.profile.borrows_date_order && self.chosen.date_order.is_none() {
            let warning = warning!(
                InputGuess,
                "dates such as '{text}' in column `{name}` are read with the {first} first, \
                 as other columns or files have it"
            );
            warnings.push(warning.with_hint(Hint::SetDateOrder));
        }
        Ok(())
    }

    /// Refuses ambiguous numbers, unless their own files read them as the column is read.
    fn check_decimal_mark(&self, warnings: &mut Vec<Warning>) -> Result<()> {
        let name = self.name;
        let profile = self.profile;
        let mark = self.notation.decimal_mark;
        let point = profile.ambiguous_point.as_ref().map(|it| ("point", it));
        let comma = profile.ambiguous_comma.as_ref().map(|it| ("comma", it));
        // The one that would become thousands is the one to show.
        let ambiguous = match mark {
            Some(DecimalMark::Comma) => point.or(comma),
            _ => comma.or(point),
        };
        let Some((sign, ExampleValue { text, location })) = ambiguous else {
            return Ok(());
        };
        if self.chosen.decimal_mark.is_some() {
            return Ok(());
        }
        match profile.mark_reading {
            MarkReading::Proven(proven) if Some(proven) == mark => {}
            MarkReading::Likely(likely) if Some(likely) == mark => {
                let is_decimal = text.contains(',') == (likely == DecimalMark::Comma);
                let role = if is_decimal { "decimals" } else { "thousands" };
                let warning = warning!(
                    InputGuess,
                    "the {sign} in '{text}' ({location}, column `{name}`) is taken to mark \
                     {role}, as the other numbers suggest"
                );
                warnings.push(warning.with_hint(Hint::SetDecimalMark));
            }
            _ => {
                let error = err!(
                    InvalidInput,
                    "{location}, column `{name}`: the {sign} in '{text}' may mark thousands \
                     or decimals, and the numbers in that file do not settle which"
                );
                return Err(error.with_hint(Hint::SetDecimalMark));
            }
        }
        Ok(())
    }

    /// Says what a numeric type, which the table or the user chose, does not keep.
    fn lost_digits_warning(&self, data_type: &DataType) -> Option<Warning> {
        let name = self.name;
        let numbers = self.profile.numbers(self.decimal_mark());
        if numbers.looks_like_code {
            return Some(warning!(
                InputGuess,
                "some values in column `{name}` start with a zero or a plus, \
                 which its type {data_type} does not keep"
            ));
        }
        let is_rounded = match data_type {
            DataType::Double => numbers.exceeds_double,
            DataType::Float => numbers.max_digits > FLOAT_DIGITS,
            _ => false,
        };
        is_rounded.then(|| {
            warning!(
                InputGuess,
                "some values in column `{name}` have more digits than its type {data_type} is \
                 sure to keep, and take the nearest value that it has"
            )
        })
    }

    fn decimal_mark(&self) -> DecimalMark {
        self.notation.decimal_mark.unwrap_or(DecimalMark::Point)
    }

    /// The type that keeps every value; text if no other does.
    fn infer_type(&self, warnings: &mut Vec<Warning>) -> DataType {
        if self.profile.is_empty() {
            return DataType::String;
        }
        if self.profile.booleans == self.profile.values {
            return DataType::Boolean;
        }
        if let Some(data_type) = self.numeric_type() {
            warnings.extend(self.doubt_numbers());
            return data_type;
        }
        if let Some(data_type) = self.temporal_type() {
            return data_type;
        }
        if let Some(warning) = self.explain_text() {
            warnings.push(warning);
        }
        DataType::String
    }

    fn numeric_type(&self) -> Option<DataType> {
        let numbers = self.profile.all_numbers(self.decimal_mark())?;
        let has_codes = numbers.looks_like_code
            || (numbers.has_unnormalized_exponent && self.has_only_bare_exponents());
        if has_codes || self.profile.has_numbers_as_text() || self.may_be_identifiers(numbers) {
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

    /// Says what else a column that is read as numbers may hold.
    fn doubt_numbers(&self) -> Option<Warning> {
        let name = self.name;
        if self.has_only_bare_exponents() {
            let warning = warning!(
                InputGuess,
                "column `{name}` is read as numbers with exponents, which may be codes"
            );
            return Some(warning.with_hint(Hint::SetColumnType));
        }
        if self.profile.numbers(self.decimal_mark()).triplet_lists == self.profile.values {
            let warning = warning!(
                InputGuess,
                "column `{name}` is read as numbers with thousands, which may be lists"
            );
            return Some(warning.with_hint(Hint::SetColumnType));
        }
        let are_serial_dates = self.profile.serial_dates == self.profile.values;
        (are_serial_dates && is_date_name(name)).then(|| {
            warning!(
                InputGuess,
                "column `{name}` is read as numbers, which may be a spreadsheet's dates; \
                 if so, save them with a date format"
            )
        })
    }

    /// Whether texts such as `1E5` are all that keeps the column from being whole numbers.
    fn has_only_bare_exponents(&self) -> bool {
        let numbers = self.profile.numbers(self.decimal_mark());
        self.profile.has_text && numbers.has_exponent && numbers.plain_fractions == 0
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
            || self.are_dates_like_codes()
        {
            return None;
        }
        if self.profile.has_time {
            Some(DataType::Timestamp)
        } else {
            Some(DataType::Date)
        }
    }

    fn are_dates_like_codes(&self) -> bool {
        self.profile.code_like_dates * 2 > self.profile.values
    }

    fn has_unordered_short_years(&self) -> bool {
        self.profile.short_year.is_some() && self.chosen.date_order.is_none()
    }

    /// Says why a column is text, if at least half of its values are numbers or dates, or all are
    /// quantities.
    fn explain_text(&self) -> Option<Warning> {
        let profile = self.profile;
        let numbers = profile.point_numbers.count.max(profile.comma_numbers.count);
        let dates = profile.day_first_dates.max(profile.month_first_dates);
        let typed_values = numbers.max(dates);
        let has_only_quantities = profile.plain_text.is_some() && !profile.has_words;
        let is_mostly_text = typed_values * 2 < profile.values && !has_only_quantities;
        if is_mostly_text || profile.point_numbers.looks_like_code {
            return None;
        }
        let (reason, hint) = match (&profile.plain_text, &profile.doubtful_date) {
            (Some(ExampleValue { text, location }), _) if has_only_quantities => (
                format!("values such as '{text}' ({location}) have a unit"),
                None,
            ),
            (Some(ExampleValue { text, location }), _) => (
                format!("'{text}' ({location}) is not like its other values"),
                Some(Hint::SetColumnTypeOrNulls),
            ),
            (_, Some(ExampleValue { text, location })) if self.are_dates_like_codes() => (
                format!("'{text}' ({location}) may be no date"),
                Some(Hint::SetColumnType),
            ),
            _ => {
                let (reason, hint) = self.explain_typed_values(typed_values);
                (reason.to_owned(), Some(hint))
            }
        };
        let name = self.name;
        let mut warning = warning!(
            InputGuess,
            "column `{name}` is read as text, because {reason}"
        );
        warning.hint = hint;
        Some(warning)
    }

    /// Why a column is text though none of its values is plain text.
    fn explain_typed_values(&self, typed_values: u64) -> (&'static str, Hint) {
        let profile = self.profile;
        if profile.exceeds_micros {
            let reason = "its times are finer than the microseconds that Delta stores";
            (reason, Hint::SetColumnTypeOrNulls)
        } else if self.has_unordered_short_years() {
            let reason = "its years have two digits, which are read only in a given order";
            (reason, Hint::SetDateOrderOrColumnType)
        } else if profile.all_dates_in_some_order() {
            let reason = "not all of its dates fit the given order";
            (reason, Hint::SetDateOrderOrColumnType)
        } else if profile.has_numbers_as_text() {
            ("the file stores its numbers as text", Hint::SetColumnType)
        } else if typed_values == profile.values {
            let reason = "a number type might not keep its values as they are";
            (reason, Hint::SetColumnTypeOrNulls)
        } else {
            let reason = "its values are not all spelled one way";
            (reason, Hint::SetColumnTypeOrNulls)
        }
    }
}
