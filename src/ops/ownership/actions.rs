//! The stored files that an `add` or `remove` action refers to.

use std::borrow::Cow;
use std::iter;

use crate::error::Result;
use crate::protocol::deletion_vector::DeletionVectorDescriptor;

/// The data file's URI, and then that of its deletion vector's file if there is one.
pub fn referenced_uris<'a>(
    path: &'a str,
    deletion_vector: Option<&DeletionVectorDescriptor>,
) -> Result<impl Iterator<Item = Cow<'a, str>> + use<'a>> {
    let deletion_vector = deletion_vector_uri(deletion_vector)?;
    Ok(iter::once(Cow::Borrowed(path)).chain(deletion_vector.map(Cow::Owned)))
}

/// `None` if there is no deletion vector, or it is inline.
pub fn deletion_vector_uri(
    deletion_vector: Option<&DeletionVectorDescriptor>,
) -> Result<Option<String>> {
    match deletion_vector {
        Some(descriptor) => descriptor.file_uri(),
        None => Ok(None),
    }
}
