//! Counts what the scalar values of one column could be, under each decimal mark and each date
//! order.

use std::cmp::Ordering;

use super::date::{DateSpelling, ParsedDate, may_be_serial_date};
use super::number::{DOUBLE_DIGITS, ParsedNumber, is_digits};
use super::words::{NullWords, is_boolean_word, is_float_word, is_null_word, is_quantity};
use crate::import::location::excerpt;
use crate::import::options::{DateOrder, DecimalMark};
use crate::protocol::time_zone::TimeZone;

/// A `long` holds any integer of this many digits.
const LONG_DIGITS: usize = 18;

/// How a value was written.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ValueSyntax {
    /// A CSV cell, which may be anything.
    CsvCell,
    /// A sheet's cell that holds text. A number in it may be there on purpose.
    SheetText,
    /// A JSON string, which may be a date but stays text otherwise.
    JsonString,
    /// A number or boolean of JSON, or a sheet's cell that is not text. Its spelling is fixed.
    Literal,
}

/// How a column's numbers and dates are written, as far as that is known.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Notation {
    pub decimal_mark: Option<DecimalMark>,
    pub date_order: Option<DateOrder>,
    /// Of the times without an offset. It is never guessed.
    pub time_zone: TimeZone,
}

impl Notation {
    /// Takes what is unknown from `fallback`.
    pub fn or(self, fallback: Self) -> Self {
        Self {
            decimal_mark: self.decimal_mark.or(fallback.decimal_mark),
            date_order: self.date_order.or(fallback.date_order),
            ..self
        }
    }
}

/// How the files read a column's ambiguous numbers, such as `1,250`.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum MarkReading {
    /// It has none.
    #[default]
    Unneeded,
    Proven(DecimalMark),
    /// Well enough founded to go on, with a warning.
    Likely(DecimalMark),
    Unsettled,
}

impl MarkReading {
    pub fn mark(self) -> Option<DecimalMark> {
        match self {
            Self::Proven(mark) | Self::Likely(mark) => Some(mark),
            Self::Unneeded | Self::Unsettled => None,
        }
    }

    /// The weaker of two files' readings.
    fn merge(self, other: Self) -> Self {
        match (self, other) {
            (Self::Unneeded, only) | (only, Self::Unneeded) => only,
            _ if self.mark() != other.mark() => Self::Unsettled,
            (Self::Proven(_), weaker) | (weaker, _) => weaker,
        }
    }
}

/// A value to quote in a message, with its file and line.
#[derive(Debug, Clone)]
pub struct ExampleValue {
    pub text: String,
    pub location: String,
}

/// The values that are numbers under one decimal mark. Each flag says whether any of them is so.
#[derive(Debug, Clone, Default)]
pub(super) struct NumberProfile {
    pub count: u64,
    pub max_whole_digits: usize,
    pub max_fraction_digits: usize,
    /// Whether any has a decimal mark or an exponent.
    pub has_non_integer: bool,
    pub has_exponent: bool,
    /// The most digits that any one has.
    pub max_digits: usize,
    /// Those with a decimal mark or a signed exponent, which no code has.
    pub plain_fractions: u64,
    /// Whether any is like `12E10`, where a program would write `1.2E11`.
    pub has_unnormalized_exponent: bool,
    /// Those with a decimal mark that are no numbers under the other mark.
    pub sure_fractions: u64,
    /// Whether any is grouped by the other mark, and no number under that.
    pub is_surely_grouped: bool,
    /// Those like `100,200,300`, which may be lists.
    pub triplet_lists: u64,
    pub is_loosely_grouped: bool,
    pub looks_like_code: bool,
    pub exceeds_long: bool,
    pub exceeds_double: bool,
}

impl NumberProfile {
    /// `rival` is the same text under the other mark.
    fn observe(&mut self, number: &ParsedNumber<'_>, rival: Option<&ParsedNumber<'_>>) {
        let exceeds_long = number.is_integer()
            && number.whole_digits > LONG_DIGITS
            && number.normalized.parse::<i64>().is_err();
        self.merge(&Self {
            count: 1,
            max_whole_digits: number.whole_digits,
            max_fraction_digits: number.fraction_digits,
            has_non_integer: !number.is_integer(),
            has_exponent: number.has_exponent,
            max_digits: number.whole_digits + number.fraction_digits,
            plain_fractions: u64::from(!number.is_integer() && !number.has_bare_exponent),
            has_unnormalized_exponent: number.has_bare_exponent
                && (number.whole_digits > 1 || !number.is_nonzero()),
            sure_fractions: u64::from(rival.is_none() && number.has_decimal_mark),
            is_surely_grouped: rival.is_none() && number.is_grouped_by_mark,
            triplet_lists: u64::from(
                number.is_grouped_by_mark
                    && number.is_integer()
                    && number.whole_digits.is_multiple_of(3),
            ),
            is_loosely_grouped: number.is_loosely_grouped,
            looks_like_code: number.looks_like_code,
            exceeds_long,
            exceeds_double: !number.fits_double(),
        });
    }

    /// The common case, which needs no parsing: digits alone, few enough for any number type.
    fn observe_short_integer(&mut self, digits: &str) {
        self.count += 1;
        self.max_whole_digits = self.max_whole_digits.max(digits.len());
        self.looks_like_code |= digits.len() > 1 && digits.starts_with('0');
    }

    fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.max_whole_digits = self.max_whole_digits.max(other.max_whole_digits);
        self.max_fraction_digits = self.max_fraction_digits.max(other.max_fraction_digits);
        self.has_non_integer |= other.has_non_integer;
        self.has_exponent |= other.has_exponent;
        self.max_digits = self.max_digits.max(other.max_digits);
        self.plain_fractions += other.plain_fractions;
        self.has_unnormalized_exponent |= other.has_unnormalized_exponent;
        self.triplet_lists += other.triplet_lists;
        self.sure_fractions += other.sure_fractions;
        self.is_surely_grouped |= other.is_surely_grouped;
        self.is_loosely_grouped |= other.is_loosely_grouped;
        self.looks_like_code |= other.looks_like_code;
        self.exceeds_long |= other.exceeds_long;
        self.exceeds_double |= other.exceeds_double;
    }
}

/// A summary of a column's scalar values, of a constant size.
#[derive(Debug, Clone, Default)]
pub struct ValueProfile {
    /// Values that are not NULL, nor a word for it.
    pub(super) values: u64,
    null_words: NullWords,
    /// Whether any value is a CSV cell or a JSON string.
    pub(super) has_text: bool,
    /// Whether any number is a JSON string.
    pub(super) has_quoted_numbers: bool,
    /// The numbers that a sheet holds as text.
    pub(super) sheet_text_numbers: u64,
    /// Whether any CSV cell has spaces around its text.
    is_padded: bool,
    pub(super) booleans: u64,
    /// The numbers that a spreadsheet would show as dates of these decades.
    pub(super) serial_dates: u64,
    /// NaN and the infinities.
    pub(super) float_words: u64,
    pub(super) point_numbers: NumberProfile,
    pub(super) comma_numbers: NumberProfile,
    pub(super) day_first_dates: u64,
    pub(super) month_first_dates: u64,
    pub(super) has_time: bool,
    /// Whether any time is finer than a microsecond.
    pub(super) exceeds_micros: bool,
    /// The first value such as `1.250`, which the two decimal marks read differently.
    pub(super) ambiguous_point: Option<ExampleValue>,
    /// The first value such as `1,250`.
    pub(super) ambiguous_comma: Option<ExampleValue>,
    /// Known only once a whole file has been seen.
    pub(super) mark_reading: MarkReading,
    /// Whether a file has ambiguous dates here, and none that shows their order.
    pub(super) borrows_date_order: bool,
    pub(super) code_like_dates: u64,
    /// The first date that may be something else.
    pub(super) doubtful_date: Option<ExampleValue>,
    /// The first value that the two date orders read differently.
    pub(super) ambiguous_date: Option<ExampleValue>,
    /// The first date whose year has two digits.
    pub(super) short_year: Option<ExampleValue>,
    /// The first value that can only be text.
    pub(super) plain_text: Option<ExampleValue>,
    /// Whether any such value is not even a number with a unit.
    pub(super) has_words: bool,
}

impl ValueProfile {
    /// Counts one value. `location` is called only if the value is kept as an example.
    pub fn observe(&mut self, raw: &str, syntax: ValueSyntax, location: impl Fn() -> String) {
        let text = raw.trim();
        self.has_text |= syntax != ValueSyntax::Literal;
        self.is_padded |= matches!(syntax, ValueSyntax::CsvCell | ValueSyntax::SheetText)
            && text.len() < raw.len()
            && !text.is_empty();
        if is_null_word(text) {
            self.null_words = self.null_words.union(NullWords::of(text));
            return;
        }
        self.values += 1;
        let example = || ExampleValue {
            text: excerpt(text),
            location: location(),
        };
        let is_json_string = syntax == ValueSyntax::JsonString;
        if self.try_observe_number(text, syntax, example) {
            self.has_quoted_numbers |= is_json_string;
            self.sheet_text_numbers += u64::from(syntax == ValueSyntax::SheetText);
            self.serial_dates += u64::from(may_be_serial_date(text));
            return;
        }
        if let Some(date) = ParsedDate::parse(text) {
            self.observe_date(&date, example);
        } else if !is_json_string && is_boolean_word(text) {
            self.booleans += 1;
        } else if is_float_word(text) {
            self.float_words += 1;
        } else {
            self.plain_text.get_or_insert_with(example);
            self.has_words = self.has_words || !is_quantity(text);
        }
    }

    /// Returns whether `text` is a number under either decimal mark.
    fn try_observe_number(
        &mut self,
        text: &str,
        syntax: ValueSyntax,
        example: impl Fn() -> ExampleValue,
    ) -> bool {
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        if (1..=DOUBLE_DIGITS).contains(&unsigned.len()) && is_digits(unsigned) {
            self.point_numbers.observe_short_integer(unsigned);
            self.comma_numbers.observe_short_integer(unsigned);
            return true;
        }
        let with_point = ParsedNumber::parse(text, DecimalMark::Point);
        // A literal has a point whatever mark the column's other values have, so it counts under
        // both.
        let with_comma = match syntax {
            ValueSyntax::Literal => ParsedNumber::parse(text, DecimalMark::Point),
            _ => ParsedNumber::parse(text, DecimalMark::Comma),
        };
        if let Some(number) = &with_point {
            self.point_numbers.observe(number, with_comma.as_ref());
        }
        if let Some(number) = &with_comma {
            self.comma_numbers.observe(number, with_point.as_ref());
        }
        if let Some(point) = &with_point
            && let Some(comma) = &with_comma
            && point.normalized != comma.normalized
        {
            let first = if point.has_decimal_mark {
                &mut self.ambiguous_point
            } else {
                &mut self.ambiguous_comma
            };
            first.get_or_insert_with(example);
        }
        with_point.is_some() || with_comma.is_some()
    }

    fn observe_date(&mut self, date: &ParsedDate, example: impl Fn() -> ExampleValue) {
        self.day_first_dates += u64::from(date.days(DateOrder::DayFirst).is_some());
        self.month_first_dates += u64::from(date.days(DateOrder::MonthFirst).is_some());
        self.has_time |= date.time.is_some();
        self.exceeds_micros |= date.time.is_some_and(|time| time.truncated);
        if date.has_short_year {
            self.short_year.get_or_insert_with(&example);
        }
        self.code_like_dates += u64::from(date.spelling == DateSpelling::CodeLike);
        if date.spelling != DateSpelling::Usual {
            self.doubtful_date.get_or_insert_with(&example);
        }
        if date.is_ambiguous() {
            self.ambiguous_date.get_or_insert_with(&example);
        }
    }

    /// Adds the profile of values that come later, so that each example stays the first of its
    /// kind.
    pub fn merge(&mut self, later: Self) {
        self.values += later.values;
        self.null_words = self.null_words.union(later.null_words);
        self.has_quoted_numbers |= later.has_quoted_numbers;
        self.has_words |= later.has_words;
        self.has_text |= later.has_text;
        self.is_padded |= later.is_padded;
        self.booleans += later.booleans;
        self.sheet_text_numbers += later.sheet_text_numbers;
        self.serial_dates += later.serial_dates;
        self.float_words += later.float_words;
        self.point_numbers.merge(&later.point_numbers);
        self.comma_numbers.merge(&later.comma_numbers);
        self.day_first_dates += later.day_first_dates;
        self.month_first_dates += later.month_first_dates;
        self.has_time |= later.has_time;
        self.exceeds_micros |= later.exceeds_micros;
        // An error must quote a file that is to blame.
        if later.mark_reading == MarkReading::Unsettled && self.mark_reading != later.mark_reading {
            self.ambiguous_point = None;
            self.ambiguous_comma = None;
        }
        self.mark_reading = self.mark_reading.merge(later.mark_reading);
        self.borrows_date_order |= later.borrows_date_order;
        self.code_like_dates += later.code_like_dates;
        self.doubtful_date = self.doubtful_date.take().or(later.doubtful_date);
        self.ambiguous_point = self.ambiguous_point.take().or(later.ambiguous_point);
        self.ambiguous_comma = self.ambiguous_comma.take().or(later.ambiguous_comma);
        self.ambiguous_date = self.ambiguous_date.take().or(later.ambiguous_date);
        self.short_year = self.short_year.take().or(later.short_year);
        self.plain_text = self.plain_text.take().or(later.plain_text);
    }

    /// Whether there is nothing but NULLs and words for NULL.
    pub fn is_empty(&self) -> bool {
        self.values == 0
    }

    /// Whether the file says that its numbers are text. In a sheet, a few such are a slip.
    pub(super) fn has_numbers_as_text(&self) -> bool {
        self.has_quoted_numbers || self.sheet_text_numbers == self.values
    }

    /// Whether there is not even a word for NULL.
    pub fn is_blank(&self) -> bool {
        self.is_empty() && self.null_words.is_empty()
    }

    pub fn null_words(&self) -> NullWords {
        self.null_words
    }

    pub fn is_padded(&self) -> bool {
        self.is_padded
    }

    pub(super) fn numbers(&self, mark: DecimalMark) -> &NumberProfile {
        match mark {
            DecimalMark::Point => &self.point_numbers,
            DecimalMark::Comma => &self.comma_numbers,
        }
    }

    /// The profile of the numbers, if every value is a number under this mark.
    pub(super) fn all_numbers(&self, mark: DecimalMark) -> Option<&NumberProfile> {
        let numbers = self.numbers(mark);
        let covers_all = numbers.count > 0 && numbers.count + self.float_words == self.values;
        covers_all.then_some(numbers)
    }

    /// Whether every value is a date in this order.
    pub(super) fn all_dates(&self, order: DateOrder) -> bool {
        match order {
            DateOrder::DayFirst => self.day_first_dates == self.values,
            DateOrder::MonthFirst => self.month_first_dates == self.values,
        }
    }

    pub(super) fn all_dates_in_some_order(&self) -> bool {
        self.all_dates(DateOrder::DayFirst) || self.all_dates(DateOrder::MonthFirst)
    }

    /// The mark and the order that read more of the values than the other does.
    pub(super) fn majority_notation(&self) -> Notation {
        let decimal_mark = match self.point_numbers.count.cmp(&self.comma_numbers.count) {
            Ordering::Greater => Some(DecimalMark::Point),
            Ordering::Less => Some(DecimalMark::Comma),
            Ordering::Equal => None,
        };
        let date_order = match self.day_first_dates.cmp(&self.month_first_dates) {
            Ordering::Greater => Some(DateOrder::DayFirst),
            Ordering::Less => Some(DateOrder::MonthFirst),
            Ordering::Equal => None,
        };
        Notation {
            decimal_mark,
            date_order,
            ..Notation::default()
        }
    }

    /// What this column proves about the notation of the columns beside it.
    pub fn proven_notation(&self) -> Notation {
        let majority = self.majority_notation();
        let proves_mark = |mark: &DecimalMark| {
            self.all_numbers(*mark)
                .is_some_and(|numbers| numbers.has_non_integer)
        };
        let proves_order = self.all_dates_in_some_order() && self.short_year.is_none();
        Notation {
            decimal_mark: majority.decimal_mark.filter(proves_mark),
            date_order: if proves_order {
                majority.date_order
            } else {
                None
            },
            ..majority
        }
    }
}
