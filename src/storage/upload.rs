//! Writes one file, whole or piece by piece. A large file goes to an object store in parts.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use object_store::{MultipartUpload, PutMode};

use super::local::{LocalWriter, WriteMode};
use super::object::Object;
use super::remote::Remote;
use crate::error::{Error, Result};
use crate::runtime::task::{self, Task};

/// All parts but the last have this size, which some S3 compatibles require.
const PART_BYTES: usize = 8 << 20;
/// The limit of S3 and GCS. Other stores take more, so it is for the store to refuse.
const USUAL_MAX_PARTS: u64 = 10_000;
/// A smaller file is sent in one request.
const MIN_MULTIPART_BYTES: usize = 2 * PART_BYTES;
const MAX_PARTS_IN_FLIGHT: usize = 4;

impl Object {
    /// Writes the whole file, durably.
    pub async fn put(&self, bytes: impl Into<Bytes>, mode: WriteMode) -> Result<()> {
        Upload::new(self.clone(), mode).finish(bytes.into()).await?;
        Ok(())
    }
}

/// A file being written. Dropping it before [`finish`](Self::finish) abandons the file.
pub struct Upload {
    object: Object,
    mode: WriteMode,
    size: u64,
    local: Option<LocalWriter>,
    /// Bytes that have not been sent to the object store yet.
    buffer: BytesMut,
    multipart: Option<Box<dyn MultipartUpload>>,
    parts_in_flight: VecDeque<Task<()>>,
}

#[derive(Clone, Copy, PartialEq)]
enum UploadStep {
    Continue,
    Finish,
}

impl Upload {
    /// Touches nothing until the first write.
    pub fn new(object: Object, mode: WriteMode) -> Self {
        Self {
            object,
            mode,
            size: 0,
            local: None,
            buffer: BytesMut::new(),
            multipart: None,
            parts_in_flight: VecDeque::new(),
        }
    }

    pub async fn write(&mut self, bytes: Bytes) -> Result<()> {
        self.push(bytes, UploadStep::Continue).await
    }

    /// Writes the last bytes and makes the file durable. Returns its size.
    pub async fn finish(mut self, bytes: Bytes) -> Result<u64> {
        self.push(bytes, UploadStep::Finish).await?;
        Ok(self.size)
    }

    async fn push(&mut self, bytes: Bytes, step: UploadStep) -> Result<()> {
        self.size += bytes.len() as u64;
        match self.object.clone() {
            Object::Local(path) => self.push_local(path, bytes, step).await,
            Object::Remote(remote, key, _) => {
                self.buffer.extend_from_slice(&bytes);
                let sent = self.send_buffer(&remote, &key, step).await;
                sent.map_err(|error| with_size_limit(error, self.size))
            }
        }
    }

    async fn push_local(&mut self, path: PathBuf, bytes: Bytes, step: UploadStep) -> Result<()> {
        let started = self.local.take();
        let mode = self.mode;
        self.local = task::blocking(move || {
            let mut writer = match started {
                Some(writer) => writer,
                None => LocalWriter::start(path, mode)?,
            };
            writer.write(&bytes)?;
            if step == UploadStep::Continue {
                return Ok(Some(writer));
            }
            writer.finish()?;
            Ok(None)
        })
        .await?;
        Ok(())
    }

    async fn send_buffer(
        &mut self,
        remote: &Arc<Remote>,
        key: &str,
        step: UploadStep,
    ) -> Result<()> {
        // Only a single request can be conditional.
        let is_large = self.mode != WriteMode::Create && self.buffer.len() >= MIN_MULTIPART_BYTES;
        if self.multipart.is_some() || is_large {
            return self.send_parts(remote, key, step).await;
        }
        if step == UploadStep::Continue {
            return Ok(());
        }
        let mode = match self.mode {
            WriteMode::Create => PutMode::Create,
            WriteMode::Unique | WriteMode::Replace => PutMode::Overwrite,
        };
        let payload = self.buffer.split().freeze();
        remote.put(key, payload.into(), mode).await
    }

    async fn send_parts(
        &mut self,
        remote: &Arc<Remote>,
        key: &str,
        step: UploadStep,
    ) -> Result<()> {
        let multipart = match self.multipart.take() {
            Some(started) => started,
            None => remote.start_multipart(key).await?,
        };
        let multipart = self.multipart.insert(multipart);
        let min_part_bytes = match step {
            UploadStep::Continue => PART_BYTES,
            UploadStep::Finish => 1,
        };
        while self.buffer.len() >= min_part_bytes {
            let payload = self.buffer.split_to(PART_BYTES.min(self.buffer.len()));
            let request = multipart.put_part(payload.freeze().into());
            let remote = remote.clone();
            let key = key.to_owned();
            self.parts_in_flight.push_back(task::spawn(async move {
                request.await.map_err(|error| remote.error(&key, error))
            }));
            if self.parts_in_flight.len() > MAX_PARTS_IN_FLIGHT
                && let Some(oldest) = self.parts_in_flight.pop_front()
            {
                oldest.await?;
            }
        }
        if step == UploadStep::Finish {
            futures::future::try_join_all(self.parts_in_flight.drain(..)).await?;
            let completed = multipart.complete().await;
            completed.map_err(|error| remote.error(key, error))?;
            self.multipart = None;
        }
        Ok(())
    }
}

/// A store's refusal of one part too many speaks of part numbers, which the caller never chose.
fn with_size_limit(error: Error, size: u64) -> Error {
    let max_bytes = USUAL_MAX_PARTS * PART_BYTES as u64;
    if size <= max_bytes {
        return error;
    }
    error.context(format_args!(
        "a file may take at most {} GiB where the store allows {USUAL_MAX_PARTS} parts",
        max_bytes >> 30
    ))
}

impl Drop for Upload {
    /// Stores bill for the parts of an upload that is neither completed nor aborted.
    fn drop(&mut self) {
        if let Some(mut multipart) = self.multipart.take() {
            task::spawn(async move { Ok(multipart.abort().await.is_ok()) }).detach();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::err;

    #[test]
    fn a_failure_past_the_last_part_names_the_size_limit() {
        let message = |size| with_size_limit(err!(Storage, "refused"), size).to_string();
        let largest = 10_000 * (8 << 20);
        assert_eq!(message(largest), "refused");
        assert!(message(largest + 1).contains("at most 78 GiB"));
    }
}
