//! Expressions on `char(n)` columns.
//!
//! Such a value reads as if spaces filled it up to its length, and what it is compared with is
//! padded to match. But a file may hold it with any number of those spaces, and statistics, bloom
//! filters and partition values describe what is stored. So the bare column appears only in tests
//! that give one result however many there are. Elsewhere a call pads it, through which nothing is
//! pruned wrongly.

use crate::error::Result;
use crate::expr::bound::BoundExpr;
use crate::expr::coerce;
use crate::expr::compare::Comparison;
use crate::expr::functions::bind_call;
use crate::protocol::schema::DataType;

/// The spellings of a test's constants are listed only up to about this size.
const MAX_SPELLING_BYTES: usize = 1 << 20;

/// A top-level `char(n)` column.
pub(super) struct CharColumn {
    /// The bare column.
    pub stored: BoundExpr,
    pub width: usize,
    /// Whether pruning may see the bare column. It may not if a partition may be generated from it,
    /// as other writers compute that from the unpadded value.
    pub allows_pruning: bool,
}

impl CharColumn {
    /// `self <op> other`. `None` unless `other` is a string constant.
    pub fn compare_constant(&self, op: Comparison, other: &BoundExpr) -> Result<Option<BoundExpr>> {
        let Some(text) = other.as_text() else {
            return Ok(None);
        };
        if op == Comparison::Eq {
            return self.in_constants(std::slice::from_ref(other));
        }
        let width = self.width.max(text.chars().count());
        let constant = padded(other.clone(), width)?;
        let left = padded(self.stored.clone(), width)?;
        let mut terms = vec![coerce::comparison(op, left, constant.clone())?];

        // These follow from the first term, and statistics can decide them.
        let bound = |op, limit| coerce::comparison(op, self.stored.clone(), limit);
        match op {
            Comparison::Lt | Comparison::LtEq if self.allows_pruning => {
                terms.push(bound(Comparison::LtEq, constant)?);
            }
            Comparison::Gt | Comparison::GtEq if self.allows_pruning => {
                let first_word = text.split(|c| c <= ' ').next().unwrap_or_default();
                terms.push(bound(Comparison::GtEq, BoundExpr::string(first_word))?);
            }
            _ => {}
        }
        Ok(Some(BoundExpr::all(terms)))
    }

    /// `self IN (list)`. `None` unless the list has only string constants and NULLs.
    pub fn in_constants(&self, list: &[BoundExpr]) -> Result<Option<BoundExpr>> {
        let is_text_or_null = |item: &BoundExpr| {
            item.is_literal() && matches!(item.data_type, DataType::String | DataType::Void)
        };
        if !list.iter().all(is_text_or_null) {
            return Ok(None);
        }
        let texts = list.iter().filter_map(BoundExpr::as_text);
        let width = texts
            .map(|text| text.chars().count())
            .fold(self.width, usize::max);
        let spelling_bytes = width.saturating_mul(width).saturating_mul(list.len());
        if !self.allows_pruning || spelling_bytes > MAX_SPELLING_BYTES {
            let list = list.iter().cloned().map(trimmed).collect::<Result<_>>()?;
            return coerce::in_list(trimmed(self.stored.clone())?, list).map(Some);
        }
        let mut spellings = Vec::new();
        for item in list {
            let Some(text) = item.as_text() else {
                spellings.push(item.clone());
                continue;
            };
            let mut spelling = text.trim_end_matches(' ').to_owned();
            for _ in spelling.chars().count()..=width {
                spellings.push(BoundExpr::string(&spelling));
                spelling.push(' ');
            }
        }
        coerce::in_list(self.stored.clone(), spellings).map(Some)
    }
}

/// A string with spaces added up to `width` characters. A longer one stays as it is.
pub fn padded(value: BoundExpr, width: usize) -> Result<BoundExpr> {
    let width = BoundExpr::long(i64::try_from(width).unwrap_or(i64::MAX));
    let length = bind_call("length", vec![value.clone()])?;
    let length = bind_call("greatest", vec![length, width])?;
    bind_call("rpad", vec![value, length])
}

/// A string without its trailing spaces.
pub(super) fn trimmed(value: BoundExpr) -> Result<BoundExpr> {
    bind_call("rtrim", vec![value])
}
