//! SQL's three-valued logic, over the set of results that a predicate may have in a container.

use arrow::buffer::BooleanBuffer;

/// For each container, which results a predicate may give for its rows.
///
/// A set bit only fails to rule the result out. An unset bit proves that no row gives it.
pub(super) struct PossibleOutcomes {
    pub may_be_true: BooleanBuffer,
    pub may_be_false: BooleanBuffer,
    pub may_be_null: BooleanBuffer,
}

impl PossibleOutcomes {
    /// Nothing is ruled out.
    pub fn unknown(containers: usize) -> Self {
        Self {
            may_be_true: BooleanBuffer::new_set(containers),
            may_be_false: BooleanBuffer::new_set(containers),
            may_be_null: BooleanBuffer::new_set(containers),
        }
    }

    /// The conjunction of `terms`, which is TRUE if there are none.
    pub fn all(terms: impl Iterator<Item = Self>, containers: usize) -> Self {
        let always_true = Self {
            may_be_true: BooleanBuffer::new_set(containers),
            may_be_false: BooleanBuffer::new_unset(containers),
            may_be_null: BooleanBuffer::new_unset(containers),
        };
        terms.fold(always_true, Self::and)
    }

    /// The disjunction of `terms`, by De Morgan's law.
    pub fn any(terms: impl Iterator<Item = Self>, containers: usize) -> Self {
        Self::all(terms.map(Self::negated), containers).negated()
    }

    pub fn negated(self) -> Self {
        Self {
            may_be_true: self.may_be_false,
            may_be_false: self.may_be_true,
            may_be_null: self.may_be_null,
        }
    }

    /// The containers in which TRUE is the only possible result.
    pub fn is_always_true(&self) -> BooleanBuffer {
        let may_differ = &self.may_be_false | &self.may_be_null;
        &self.may_be_true & &!&may_differ
    }

    fn and(self, other: Self) -> Self {
        // AND is NULL where one side is NULL and the other is not FALSE.
        let null_from_self = &self.may_be_null & &other.may_be_true_or_null();
        let null_from_other = &other.may_be_null & &self.may_be_true_or_null();
        Self {
            may_be_true: &self.may_be_true & &other.may_be_true,
            may_be_false: &self.may_be_false | &other.may_be_false,
            may_be_null: &null_from_self | &null_from_other,
        }
    }

    fn may_be_true_or_null(&self) -> BooleanBuffer {
        &self.may_be_true | &self.may_be_null
    }
}
