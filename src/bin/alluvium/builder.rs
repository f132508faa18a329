//! Passes optional arguments to the library's builders without breaking their chains.

/// Calls a builder's method only where the user gave its argument.
pub trait BuilderExt: Sized {
    /// Applies `set` to `value`, if there is one.
    fn with<T>(self, value: Option<T>, set: impl FnOnce(Self, T) -> Self) -> Self {
        match value {
            Some(value) => set(self, value),
            None => self,
        }
    }

    /// Applies `set` to each value of a flag that may be repeated.
    fn with_each<T>(self, values: Vec<T>, set: impl FnMut(Self, T) -> Self) -> Self {
        values.into_iter().fold(self, set)
    }

    /// Applies `set` if `flag` is on.
    fn with_if(self, flag: bool, set: impl FnOnce(Self) -> Self) -> Self {
        if flag { set(self) } else { self }
    }
}

impl<B> BuilderExt for B {}
