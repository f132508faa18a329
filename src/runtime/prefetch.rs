//! Drives a blocking iterator as a stream, a chunk of items ahead of its consumer.
//!
//! A thread fills one chunk and is then free, so no thread ever waits for a slow consumer.

use std::task::{Poll, ready};

use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};

use super::task::{self, Task};
use crate::error::Result;

/// A blocking source of items, such as a Parquet decoder.
pub type Producer<T> = Box<dyn Iterator<Item = Result<T>> + Send>;

/// What a producer spends its time on, which decides the threads that it runs on.
#[derive(Clone, Copy)]
enum ProducerKind {
    Computes,
    /// It may wait on something else, such as a pipe.
    Blocks,
}

/// One chunk of a producer's items, and the producer if it may have more.
pub struct Prefetched<T> {
    items: Vec<T>,
    producer: Option<Producer<T>>,
    chunk_bytes: usize,
    size_of: fn(&T) -> usize,
    kind: ProducerKind,
}

impl<T: Send + 'static> Prefetched<T> {
    /// Produces the first chunk on this thread. Later ones are produced by [`task::compute`].
    pub fn first_chunk(
        producer: Producer<T>,
        chunk_bytes: usize,
        size_of: fn(&T) -> usize,
    ) -> Result<Self> {
        Self::empty(producer, chunk_bytes, size_of, ProducerKind::Computes).fill()
    }

    fn empty(
        producer: Producer<T>,
        chunk_bytes: usize,
        size_of: fn(&T) -> usize,
        kind: ProducerKind,
    ) -> Self {
        Self {
            items: Vec::new(),
            producer: Some(producer),
            chunk_bytes: chunk_bytes.max(1),
            size_of,
            kind,
        }
    }

    fn fill(mut self) -> Result<Self> {
        let mut bytes = 0;
        while bytes < self.chunk_bytes
            && let Some(producer) = &mut self.producer
        {
            match producer.next().transpose()? {
                Some(item) => {
                    bytes += (self.size_of)(&item);
                    self.items.push(item);
                }
                None => self.producer = None,
            }
        }
        Ok(self)
    }

    /// All the items. The next chunk is produced while this one is consumed.
    pub fn into_stream(mut self) -> BoxStream<'static, Result<T>> {
        let mut items = std::mem::take(&mut self.items).into_iter();
        let mut next_chunk = self.start_next_chunk();
        stream::poll_fn(move |cx| {
            loop {
                if let Some(item) = items.next() {
                    return Poll::Ready(Some(Ok(item)));
                }
                let Some(task) = &mut next_chunk else {
                    return Poll::Ready(None);
                };
                let result = ready!(task.poll_unpin(cx));
                next_chunk = None;
                let mut chunk = result?;
                items = std::mem::take(&mut chunk.items).into_iter();
                next_chunk = chunk.start_next_chunk();
            }
        })
        .boxed()
    }

    fn start_next_chunk(self) -> Option<Task<Self>> {
        match (&self.producer, self.kind) {
            (None, _) => None,
            (Some(_), ProducerKind::Computes) => Some(task::compute(move || self.fill())),
            (Some(_), ProducerKind::Blocks) => Some(task::blocking(move || self.fill())),
        }
    }
}

/// Drives a producer that may block, `chunk_bytes` at a time. Nothing starts until the stream is
/// polled.
pub fn produce<T: Send + 'static>(
    producer: Producer<T>,
    chunk_bytes: usize,
    size_of: fn(&T) -> usize,
) -> BoxStream<'static, Result<T>> {
    let start = Prefetched::empty(producer, chunk_bytes, size_of, ProducerKind::Blocks);
    stream::once(async move { start.into_stream() })
        .flatten()
        .boxed()
}
