//! Conversions between this crate's errors and DataFusion's.

use datafusion::error::DataFusionError;

use crate::error::{Error, ErrorKind, Hint, err};

/// DataFusion lists its memory consumers at great length.
const MAX_DETAIL_CHARS: usize = 300;

pub type DataFusionResult<T> = Result<T, DataFusionError>;

/// Wraps an error so that [`from_datafusion`] gives it back unchanged.
pub fn to_datafusion(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

/// The error of this crate that `error` wraps, or else a new one with `error` as its source.
pub fn from_datafusion(error: DataFusionError) -> Error {
    if let Some(wrapped) = find_wrapped(&error) {
        return wrapped.clone();
    }
    let root = error.find_root();
    let converted = match root {
        DataFusionError::ResourcesExhausted(detail) => err!(
            InvalidInput,
            "the query needs a higher memory limit: {detail:.MAX_DETAIL_CHARS$}"
        )
        .with_hint(Hint::RaiseMemoryLimit),
        DataFusionError::NotImplemented(_) => {
            Error::new(ErrorKind::Unsupported, root.strip_backtrace())
        }
        DataFusionError::IoError(_) | DataFusionError::ObjectStore(_) => {
            Error::new(ErrorKind::Storage, root.strip_backtrace())
        }
        _ => Error::new(ErrorKind::InvalidInput, root.strip_backtrace()),
    };
    converted.with_source(error)
}

fn find_wrapped(error: &DataFusionError) -> Option<&Error> {
    let outermost: &(dyn std::error::Error + 'static) = error;
    std::iter::successors(Some(outermost), |cause| cause.source())
        .find_map(|cause| cause.downcast_ref())
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;

    use super::*;

    #[test]
    fn running_out_of_memory_has_a_hint_and_a_source() {
        let exhausted = DataFusionError::ResourcesExhausted("sort".into());
        let error = from_datafusion(exhausted.context("while sorting"));
        assert_eq!(error.hint(), Some(Hint::RaiseMemoryLimit));
        assert!(error.source().unwrap().is::<DataFusionError>());
    }

    #[test]
    fn an_error_of_this_crate_comes_back_unchanged() {
        let wrapped = to_datafusion(err!(Corrupt, "bad page")).context("while reading");
        let error = from_datafusion(wrapped);
        assert_eq!(error.kind(), ErrorKind::Corrupt);
        assert_eq!(error.message(), "bad page");
    }
}
