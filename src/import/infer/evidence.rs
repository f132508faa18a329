//! Settles the numbers of one file that the two decimal marks read differently, such as `1,250`.
//!
//! A wrong guess is off by a thousand, so only columns of numbers count as evidence, and only in
//! their own file. A number such as `1.234,5` is proof for its own column. A number such as `12,5`
//! may be a list or a slip, so it takes a delimiter that suits it, and the guess is reported.

use super::plan::find_field;
use super::profile::{MarkReading, ValueProfile};
use super::shape::ObservedShape;
use crate::import::options::DecimalMark;
use crate::protocol::schema::{DataType, Field};

/// Notes in each profile of a file's `shape` how that file reads its ambiguous values.
pub fn weigh_evidence(shape: &mut ObservedShape, known_fields: &[Field], delimiter: Option<u8>) {
    let mut columns = Vec::new();
    for field in &mut shape.fields {
        let known = find_field(known_fields, &field.name).map(|field| &field.data_type);
        collect_columns(&mut field.shape, known, &mut columns);
    }
    let file = FileEvidence {
        point: MarkEvidence::gather(&columns, DecimalMark::Point),
        comma: MarkEvidence::gather(&columns, DecimalMark::Comma),
        delimiter,
    };
    for column in columns {
        column.profile.mark_reading = file.read(column.profile, column.known_type);
        let has_own_order = column.profile.majority_notation().date_order.is_some();
        column.profile.borrows_date_order =
            column.profile.ambiguous_date.is_some() && !has_own_order;
    }
}

struct ScalarColumn<'a> {
    profile: &'a mut ValueProfile,
    known_type: Option<&'a DataType>,
}

impl ScalarColumn<'_> {
    fn is_numeric_under(&self, mark: DecimalMark) -> bool {
        match self.known_type {
            Some(known_type) => known_type.is_numeric(),
            None => self
                .profile
                .all_numbers(mark)
                .is_some_and(|numbers| numbers.has_non_integer && !numbers.looks_like_code),
        }
    }
}

fn collect_columns<'a>(
    shape: &'a mut ObservedShape,
    known_type: Option<&'a DataType>,
    columns: &mut Vec<ScalarColumn<'a>>,
) {
    columns.push(ScalarColumn {
        profile: &mut shape.scalars,
        known_type,
    });
    let inner_type = match known_type {
        Some(DataType::Array { element, .. }) => Some(&**element),
        Some(DataType::Map { value, .. }) => Some(&**value),
        other => other,
    };
    for field in &mut shape.fields {
        let field_type = match known_type {
            Some(DataType::Struct(fields)) => {
                find_field(fields, &field.name).map(|field| &field.data_type)
            }
            _ => inner_type,
        };
        collect_columns(&mut field.shape, field_type, columns);
    }
    for inner in shape.element.iter_mut().chain(&mut shape.excess_fields) {
        collect_columns(inner, inner_type, columns);
    }
}

/// The numbers that can be read with one mark only.
#[derive(Clone, Copy, Default)]
struct MarkEvidence {
    fractions: u64,
    has_grouped_number: bool,
}

impl MarkEvidence {
    fn gather(columns: &[ScalarColumn<'_>], mark: DecimalMark) -> Self {
        let mut evidence = Self::default();
        for column in columns {
            if column.is_numeric_under(mark) {
                let numbers = column.profile.numbers(mark);
                evidence.fractions += numbers.sure_fractions;
                evidence.has_grouped_number |= numbers.is_surely_grouped;
            }
        }
        evidence
    }

    fn exists(self) -> bool {
        self.fractions > 0 || self.has_grouped_number
    }
}

struct FileEvidence {
    point: MarkEvidence,
    comma: MarkEvidence,
    /// `None` for JSON and sheets.
    delimiter: Option<u8>,
}

impl FileEvidence {
    fn read(&self, profile: &ValueProfile, known_type: Option<&DataType>) -> MarkReading {
        let has_points = profile.ambiguous_point.is_some();
        let has_commas = profile.ambiguous_comma.is_some();
        if !has_points && !has_commas {
            return MarkReading::Unneeded;
        }
        let makes_thousands = |mark| match mark {
            DecimalMark::Point => has_commas,
            DecimalMark::Comma => has_points,
        };
        if let Some(mark) = profile.majority_notation().decimal_mark {
            if !makes_thousands(mark) || profile.numbers(mark).is_surely_grouped {
                return MarkReading::Proven(mark);
            }
            return self.judge(mark, AmbiguousPart::Thousands);
        }
        // By itself, 1.234 is a fraction, as nearly every program writes it; but not where there
        // can be none.
        let is_plain_fraction = !has_commas && !known_type.is_some_and(DataType::is_integer);
        let mark = match (self.point.exists(), self.comma.exists()) {
            (true, false) => DecimalMark::Point,
            (false, true) => DecimalMark::Comma,
            _ if is_plain_fraction && !self.comma.has_grouped_number => {
                return MarkReading::Proven(DecimalMark::Point);
            }
            _ => return MarkReading::Unsettled,
        };
        if makes_thousands(mark) {
            self.judge(mark, AmbiguousPart::Thousands)
        } else if is_plain_fraction {
            MarkReading::Proven(mark)
        } else {
            self.judge(mark, AmbiguousPart::Fraction)
        }
    }

    /// Whether the file's numbers are enough to take `mark` for its decimal mark.
    fn judge(&self, mark: DecimalMark, part: AmbiguousPart) -> MarkReading {
        let (evidence, contrary) = match mark {
            DecimalMark::Point => (self.point, self.comma),
            DecimalMark::Comma => (self.comma, self.point),
        };
        let makes_thousands = part == AmbiguousPart::Thousands;
        let needed_fractions = match (mark, self.delimiter) {
            _ if contrary.exists() => return MarkReading::Unsettled,
            // Programs that write decimal commas separate cells with something else.
            (DecimalMark::Comma, Some(b',')) => return MarkReading::Unsettled,
            (DecimalMark::Comma, _) if evidence.has_grouped_number && makes_thousands => 0,
            _ if evidence.has_grouped_number => return MarkReading::Proven(mark),
            (DecimalMark::Point, Some(b',')) => 1,
            (DecimalMark::Point, _) | (DecimalMark::Comma, Some(b';')) => 2,
            (DecimalMark::Comma, _) if !makes_thousands => 2,
            (DecimalMark::Comma, _) => return MarkReading::Unsettled,
        };
        if evidence.fractions >= needed_fractions {
            MarkReading::Likely(mark)
        } else {
            MarkReading::Unsettled
        }
    }
}

/// What a reading makes of the last three digits of an ambiguous number.
#[derive(Clone, Copy, PartialEq)]
enum AmbiguousPart {
    Thousands,
    Fraction,
}
