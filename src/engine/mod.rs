//! Queries: a DataFusion table provider, and the same on a Ballista cluster.

mod changes;
mod clauses;
#[cfg(feature = "ballista")]
pub mod cluster;
mod file_source;
mod filters;
mod leaf;
mod lift;
mod planners;
mod provider;
pub mod query;
pub mod statement;
mod udf;

use datafusion::error::DataFusionError;

use crate::error::{Error, ErrorKind};

type Outcome<T> = Result<T, DataFusionError>;

fn theirs(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

/// One of our own errors comes back as it was.
fn ours(error: DataFusionError) -> Error {
    let mut causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| {
        cause.source()
    });
    if let Some(own) = causes.find_map(|cause| cause.downcast_ref::<Error>()) {
        return own.clone();
    }
    let kind = match error.find_root() {
        DataFusionError::NotImplemented(_) => ErrorKind::Unsupported,
        DataFusionError::IoError(_) | DataFusionError::ObjectStore(_) => ErrorKind::Storage,
        DataFusionError::ResourcesExhausted(what) => {
            return Error::new(
                ErrorKind::InvalidInput,
                format!("the query needs a higher memory limit: {what:.300}"),
            );
        }
        _ => ErrorKind::InvalidInput,
    };
    Error::new(kind, error.find_root().strip_backtrace())
}
