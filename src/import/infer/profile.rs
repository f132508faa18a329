//! What the values of one column have in common, and the type and spellings that follow from it.

use super::number::{Moment, Number, is_float_word, is_null_word};
use crate::error::{Result, bail};
use crate::import::source::{DateOrder, DecimalMark};
use crate::protocol::schema::DataType;

pub const MARKS: [DecimalMark; 2] = [DecimalMark::Point, DecimalMark::Comma];
pub const ORDERS: [DateOrder; 2] = [DateOrder::DayFirst, DateOrder::MonthFirst];

/// How a value was written.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Token {
    /// A CSV cell, which may be anything.
    Cell,
    /// A JSON string, which may be a date but stays text otherwise.
    Text,
    /// A JSON number or boolean.
    Bare,
}

/// A value to quote in a message, and where it is.
#[derive(Debug, Clone)]
pub struct Example {
    pub text: String,
    pub place: String,
}

/// The values read as numbers with one decimal mark.
#[derive(Debug, Clone, Default)]
struct Numbers {
    count: u64,
    whole_digits: usize,
    fraction_digits: usize,
    /// Whether any has a fraction or an exponent.
    has_mark: bool,
    has_exponent: bool,
    is_loosely_grouped: bool,
    looks_like_code: bool,
    exceeds_long: bool,
    exceeds_double: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Profile {
    /// Values that are not NULL, nor a word for it.
    values: u64,
    has_null_words: bool,
    booleans: u64,
    /// NaN and the infinities.
    float_words: u64,
    numbers: [Numbers; 2],
    dates: [u64; 2],
    has_time: bool,
    exceeds_micros: bool,
    /// The first value that the two marks, or the two orders, read differently.
    two_numbers: Option<Example>,
    two_dates: Option<Example>,
    /// The first date whose year has two digits.
    short_year: Option<Example>,
    /// The first value that is neither a number nor a date.
    other: Option<Example>,
    pub is_padded: bool,
}

/// How a column's numbers and dates are spelled, where its values show that.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Spelling {
    pub mark: Option<DecimalMark>,
    pub order: Option<DateOrder>,
}

impl Numbers {
    fn note(&mut self, number: &Number<'_>) {
        let is_whole = !number.has_mark && !number.has_exponent;
        self.add(&Self {
            count: 1,
            whole_digits: number.whole_digits,
            fraction_digits: number.fraction_digits,
            has_mark: !is_whole,
            has_exponent: number.has_exponent,
            is_loosely_grouped: number.is_loosely_grouped,
            looks_like_code: number.looks_like_code,
            exceeds_long: is_whole
                && number.whole_digits > 18
                && number.plain.parse::<i64>().is_err(),
            exceeds_double: (number.whole_digits + number.fraction_digits > 15
                || number.has_exponent)
                && number.exact_double().is_none(),
        });
    }

    fn add(&mut self, other: &Self) {
        self.count += other.count;
        self.whole_digits = self.whole_digits.max(other.whole_digits);
        self.fraction_digits = self.fraction_digits.max(other.fraction_digits);
        self.has_mark |= other.has_mark;
        self.has_exponent |= other.has_exponent;
        self.is_loosely_grouped |= other.is_loosely_grouped;
        self.looks_like_code |= other.looks_like_code;
        self.exceeds_long |= other.exceeds_long;
        self.exceeds_double |= other.exceeds_double;
    }

    /// The type that keeps every digit; `None` if only text does.
    fn data_type(&self, has_float_words: bool) -> Option<DataType> {
        let is_whole = !self.has_mark && !has_float_words;
        match self.whole_digits + self.fraction_digits {
            _ if self.looks_like_code => None,
            _ if is_whole && !self.exceeds_long => Some(DataType::Long),
            _ if !is_whole && !self.exceeds_double => Some(DataType::Double),
            ..=38 if !self.has_exponent && !has_float_words => {
                Some(DataType::Decimal(38, self.fraction_digits as u8))
            }
            _ => None,
        }
    }
}

impl Profile {
    pub fn observe(&mut self, raw: &str, token: Token, place: impl Fn() -> String) {
        let (text, example) = (raw.trim(), || Example {
            text: format!("{:.60}", raw.trim()),
            place: place(),
        });
        self.is_padded |= token == Token::Cell && text.len() < raw.len() && !text.is_empty();
        if is_null_word(text) {
            self.has_null_words |= !text.is_empty();
            return;
        }
        self.values += 1;
        let digits = text.strip_prefix('-').unwrap_or(text);
        if token != Token::Text
            && (1..=15).contains(&digits.len())
            && digits.bytes().all(|byte| byte.is_ascii_digit())
        {
            let plain = Numbers {
                count: 1,
                whole_digits: digits.len(),
                looks_like_code: digits.len() > 1 && digits.starts_with('0'),
                ..Numbers::default()
            };
            return self
                .numbers
                .iter_mut()
                .for_each(|numbers| numbers.add(&plain));
        }
        let read = |style: usize| {
            Number::parse(text, MARKS[if token == Token::Bare { 0 } else { style }])
                .filter(|_| token != Token::Text)
        };
        if let readings @ ([Some(_), _] | [_, Some(_)]) = [read(0), read(1)] {
            self.numbers
                .iter_mut()
                .zip(&readings)
                .for_each(|(numbers, number)| {
                    number.iter().for_each(|number| numbers.note(number))
                });
            if self.two_numbers.is_none()
                && matches!(&readings, [Some(point), Some(comma)] if point.plain != comma.plain)
            {
                self.two_numbers = Some(example());
            }
        } else if let Some(moment) = Moment::parse(text) {
            self.dates
                .iter_mut()
                .zip(ORDERS)
                .for_each(|(count, order)| *count += u64::from(moment.days(order).is_some()));
            self.has_time |= moment.time.is_some();
            self.exceeds_micros |= moment.time.is_some_and(|time| time.truncated);
            if self.short_year.is_none() && moment.has_short_year {
                self.short_year = Some(example());
            }
            if self.two_dates.is_none()
                && moment
                    .day_first
                    .zip(moment.month_first)
                    .is_some_and(|(a, b)| a != b)
            {
                self.two_dates = Some(example());
            }
        } else if token != Token::Text
            && ["true", "false"]
                .iter()
                .any(|word| word.eq_ignore_ascii_case(text))
        {
            self.booleans += 1;
        } else if is_float_word(text) {
            self.float_words += 1;
        } else if self.other.is_none() {
            self.other = Some(example());
        }
    }

    pub fn add(&mut self, later: Self) {
        self.values += later.values;
        self.has_null_words |= later.has_null_words;
        self.booleans += later.booleans;
        self.float_words += later.float_words;
        self.numbers
            .iter_mut()
            .zip(&later.numbers)
            .for_each(|(sum, more)| sum.add(more));
        self.dates
            .iter_mut()
            .zip(later.dates)
            .for_each(|(sum, more)| *sum += more);
        self.has_time |= later.has_time;
        self.exceeds_micros |= later.exceeds_micros;
        self.is_padded |= later.is_padded;
        self.two_numbers = self.two_numbers.take().or(later.two_numbers);
        self.two_dates = self.two_dates.take().or(later.two_dates);
        self.short_year = self.short_year.take().or(later.short_year);
        self.other = self.other.take().or(later.other);
    }

    pub fn is_empty(&self) -> bool {
        self.values == 0
    }

    pub fn is_blank(&self) -> bool {
        self.is_empty() && !self.has_null_words
    }

    fn all_numbers(&self, mark: DecimalMark) -> Option<&Numbers> {
        Some(&self.numbers[usize::from(mark == DecimalMark::Comma)])
            .filter(|it| it.count > 0 && it.count + self.float_words == self.values)
    }

    /// The spelling that reads more of the values than the other does.
    fn leaning(&self) -> Spelling {
        let more = |counts: [u64; 2]| {
            (counts[0] != counts[1]).then_some(usize::from(counts[1] > counts[0]))
        };
        Spelling {
            mark: more([0, 1].map(|at| self.numbers[at].count)).map(|at| MARKS[at]),
            order: more(self.dates).map(|at| ORDERS[at]),
        }
    }

    /// A value that the two marks read differently, if no other value chooses between them.
    pub fn doubtful_number(&self) -> Option<&Example> {
        self.two_numbers
            .as_ref()
            .filter(|_| self.leaning().mark.is_none())
    }

    /// What this column proves about the spelling of those beside it.
    pub fn evidence(&self) -> Spelling {
        let Spelling { mark, order } = self.leaning();
        let mark = mark.filter(|mark| {
            self.all_numbers(*mark)
                .is_some_and(|numbers| numbers.has_mark)
        });
        Spelling {
            mark,
            order: order.filter(|_| self.dates.contains(&self.values) && self.short_year.is_none()),
        }
    }

    /// The column's type, which is `wanted` if that is given, and its spelling.
    ///
    /// `given` is what the user said, and `usual` what the other columns show.
    pub fn settle(
        &self,
        name: &str,
        wanted: Option<&DataType>,
        given: Spelling,
        usual: Spelling,
        notes: &mut Vec<crate::Warning>,
    ) -> Result<(DataType, Spelling)> {
        let own = self.leaning();
        let spelling = Spelling {
            mark: given.mark.or(own.mark).or(usual.mark),
            order: given.order.or(own.order).or(usual.order),
        };
        let data_type = wanted.cloned().unwrap_or_else(|| {
            self.infer(
                name,
                spelling,
                given,
                given.mark.or(usual.mark).is_some(),
                notes,
            )
        });
        if let Some(Example { text, place }) =
            self.short_year.as_ref().filter(|_| data_type.is_temporal())
        {
            if given.order.is_none() {
                bail!(
                    InvalidInput,
                    "{place}, column `{name}`: the date '{text}' is ambiguous, because its year has two digits; if the year comes last, choose --date-order dmy or --date-order mdy"
                );
            }
            notes.push(crate::error::warning!(
                InputGuess,
                "the two-digit years in column `{name}` are read as 1969 to 2068"
            ));
        }
        if data_type.is_numeric() && self.numbers[0].looks_like_code {
            notes.push(crate::error::warning!(InputGuess,
                "some values in column `{name}` start with a zero or a plus, which its type {data_type} does not keep"
            ));
        }
        match (&self.two_numbers, &self.two_dates) {
            // By itself, 1.234 is a fraction, as nearly every program writes it; but not where there can be none.
            (Some(Example { text, place }), _)
                if data_type.is_numeric()
                    && spelling.mark.is_none()
                    && (text.contains(',') || data_type.is_integer()) =>
            {
                let mark = if text.contains(',') { "comma" } else { "point" };
                bail!(
                    InvalidInput,
                    "{place}, column `{name}`: the {mark} in '{text}' may mark thousands or decimals, and no value says which; choose with --decimal-mark point or --decimal-mark comma"
                )
            }
            (_, Some(Example { text, place }))
                if data_type.is_temporal() && spelling.order.is_none() =>
            {
                bail!(
                    InvalidInput,
                    "{place}, column `{name}`: the date '{text}' is ambiguous, and no value says whether the day or the month comes first; choose with --date-order dmy or --date-order mdy"
                )
            }
            _ => Ok((data_type, spelling)),
        }
    }

    fn infer(
        &self,
        name: &str,
        spelling: Spelling,
        given: Spelling,
        is_mark_known: bool,
        notes: &mut Vec<crate::Warning>,
    ) -> DataType {
        let numbers = self.all_numbers(spelling.mark.unwrap_or(DecimalMark::Point));
        let numbers = numbers.filter(|it| {
            !it.is_loosely_grouped || it.has_mark || (is_mark_known && it.whole_digits < 10)
        });
        let dates = self.dates[usize::from(spelling.order == Some(DateOrder::MonthFirst))];
        let lacks_order = self.short_year.is_some() && given.order.is_none();
        if self.is_empty() {
            return DataType::String;
        } else if self.booleans == self.values {
            return DataType::Boolean;
        } else if let Some(numeric) =
            numbers.and_then(|numbers| numbers.data_type(self.float_words > 0))
        {
            return numeric;
        } else if dates == self.values && !self.exceeds_micros && !lacks_order {
            return if self.has_time {
                DataType::Timestamp
            } else {
                DataType::Date
            };
        }
        let most = self.numbers[0]
            .count
            .max(self.numbers[1].count)
            .max(self.dates[0])
            .max(self.dates[1]);
        let why = match &self.other {
            _ if most * 2 < self.values || self.numbers[0].looks_like_code => None,
            Some(Example { text, place }) => {
                Some(format!("'{text}' ({place}) is not like its other values"))
            }
            None if self.exceeds_micros => {
                Some("its times are finer than the microseconds that Delta stores".into())
            }
            None if lacks_order => {
                Some("its years have two digits, which are read only with --date-order".into())
            }
            None if self.dates.contains(&self.values) => {
                Some("not all of its dates fit --date-order".into())
            }
            None if most == self.values => {
                Some("a number type might not keep its values as they are".into())
            }
            None => Some("its values are not all spelled one way".into()),
        };
        notes.extend(why.map(|why| {
            crate::error::warning!(InputGuess,
                "column `{name}` is read as text, because {why}; --schema sets a type, and --null the words for NULL"
            )
        }));
        DataType::String
    }
}
