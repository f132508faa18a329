//! Writes one file piece by piece. A large file goes to an object store in parts.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};
use object_store::{MultipartUpload, ObjectStoreExt, PutMode};

use super::local::{self, Mode};
use super::object::Object;
use super::remote;
use crate::error::Result;
use crate::runtime::task::{self, Task};

/// All parts but the last have this size, which some S3 compatibles require. 10,000 of them make 78 GiB.
const PART_SIZE: usize = 8 << 20;
const PARTS_IN_FLIGHT: usize = 4;

pub struct Upload {
    object: Object,
    mode: Mode,
    size: u64,
    local: Option<local::Writer>,
    buffer: BytesMut,
    multipart: Option<Box<dyn MultipartUpload>>,
    parts: VecDeque<Task<()>>,
}

impl Upload {
    pub fn new(object: Object, mode: Mode) -> Self {
        Self {
            object,
            mode,
            size: 0,
            local: None,
            buffer: BytesMut::new(),
            multipart: None,
            parts: VecDeque::new(),
        }
    }

    pub async fn write(&mut self, bytes: Bytes) -> Result<()> {
        self.push(bytes, false).await
    }

    /// Writes the last bytes and makes the file durable. Returns its size.
    pub async fn finish(mut self, bytes: Bytes) -> Result<u64> {
        self.push(bytes, true).await.map(|()| self.size)
    }

    async fn push(&mut self, bytes: Bytes, is_last: bool) -> Result<()> {
        self.size += bytes.len() as u64;
        let (remote, key) = match self.object.clone() {
            Object::Remote(remote, key, _) => (remote, key),
            Object::Local(path) => {
                let (writer, mode) = (self.local.take(), self.mode);
                let write = move || {
                    let mut writer = writer.map_or_else(|| local::Writer::start(path, mode), Ok)?;
                    writer.write(&bytes)?;
                    if is_last {
                        writer.finish().map(|()| None)
                    } else {
                        Ok(Some(writer))
                    }
                };
                self.local = task::blocking(write).await?;
                return Ok(());
            }
        };
        self.buffer.extend_from_slice(&bytes);
        // Only a single request can be conditional.
        let is_conditional = self.mode == Mode::Create;
        if self.multipart.is_none() && (is_conditional || self.buffer.len() < 2 * PART_SIZE) {
            let mode = if is_conditional {
                PutMode::Create
            } else {
                PutMode::Overwrite
            };
            return if is_last {
                remote
                    .put(&key, self.buffer.split().freeze().into(), mode)
                    .await
            } else {
                Ok(())
            };
        }
        let multipart = match self.multipart.take() {
            Some(started) => started,
            None => remote
                .store
                .put_multipart(&remote::path(&key)?)
                .await
                .map_err(|error| remote.error(&key, error))?,
        };
        let multipart = self.multipart.insert(multipart);
        while self.buffer.len() >= if is_last { 1 } else { PART_SIZE } {
            let part = multipart.put_part(
                self.buffer
                    .split_to(PART_SIZE.min(self.buffer.len()))
                    .freeze()
                    .into(),
            );
            let (remote, key) = (remote.clone(), key.clone());
            self.parts.push_back(task::spawn(async move {
                part.await.map_err(|error| remote.error(&key, error))
            }));
            if self.parts.len() > PARTS_IN_FLIGHT
                && let Some(oldest) = self.parts.pop_front()
            {
                oldest.await?;
            }
        }
        if is_last {
            futures::future::try_join_all(self.parts.drain(..)).await?;
            multipart
                .complete()
                .await
                .map_err(|error| remote.error(&key, error))?;
            self.multipart = None;
        }
        Ok(())
    }
}

impl Drop for Upload {
    /// Stores bill for the parts of an upload that is neither completed nor aborted.
    fn drop(&mut self) {
        if let Some(mut multipart) = self.multipart.take() {
            task::spawn(async move { Ok(multipart.abort().await.is_ok()) }).detach();
        }
    }
}
