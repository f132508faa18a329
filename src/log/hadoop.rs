//! The checksum `.NAME.crc` that Hadoop keeps beside each file that it writes to a local disk.
//!
//! Spark fails to read a file that does not match it, so it goes whenever its file does.

use crate::error::Result;
use crate::storage::Storage;

/// The name of the file that the checksum file `name` describes, if it is one.
pub fn checksummed_name(name: &str) -> Option<&str> {
    name.strip_prefix('.')?.strip_suffix(".crc")
}

/// Deletes the checksums of files that are about to be replaced or deleted.
pub async fn delete_checksums(storage: &Storage, paths: &[String]) -> Result<()> {
    if storage.local_path().is_none() {
        return Ok(());
    }
    let checksums = paths.iter().map(|path| match path.rsplit_once('/') {
        Some((folder, name)) => format!("{folder}/.{name}.crc"),
        None => format!(".{path}.crc"),
    });
    storage.delete(checksums.collect()).await
}
