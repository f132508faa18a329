//! An object store, with its errors translated and scrubbed of secrets.

use std::fmt::Display;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryFutureExt, TryStreamExt, future};
use object_store::path::Path;
use object_store::{
    Error as StoreError, GetOptions, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMode, PutPayload,
};
use tokio::sync::OnceCell;

use super::cache::DiskCache;
use super::entry::{FileEntry, FilePrefix, NameFilter, changed_while_read, truncated};
use super::secrets::Secrets;
use super::settings::HandleSettings;
use crate::error::{Context, Error, ErrorKind, Result, bail};
use crate::protocol::paths::TableRoot;

/// Requests kept in flight to an object store.
pub const REMOTE_CONCURRENCY: usize = 32;
/// Ranges nearer than this are fetched as one: the gap costs less than a request.
const MAX_COALESCED_GAP: u64 = 256 << 10;
/// Ranges are not coalesced past this, so that a large read still uses several connections.
const MAX_COALESCED_BYTES: u64 = 16 << 20;
/// A store's message can quote a whole response.
const MAX_MESSAGE_CHARS: usize = 1000;

/// One bucket or container. Its methods take keys, which are not encoded and start at the top of
/// the bucket.
pub struct Remote {
    pub store: Arc<dyn ObjectStore>,
    /// `scheme://authority`.
    address: String,
    pub cache: Option<Arc<DiskCache>>,
    secrets: Secrets,
    /// Set once the store has been seen to honour create-if-absent.
    honours_create: OnceCell<()>,
}

/// The answer to a request for one range.
struct RangeResponse {
    file_size: u64,
    bytes: Bytes,
}

impl Remote {
    pub fn new(
        store: Arc<dyn ObjectStore>,
        root: &TableRoot,
        settings: &HandleSettings,
    ) -> Arc<Self> {
        let cache_dir = if settings.uses_cache {
            settings.cache_dir.as_deref()
        } else {
            None
        };
        Arc::new(Self {
            store,
            address: format!("{}://{}", root.scheme, root.authority),
            cache: cache_dir.map(|folder| DiskCache::new(folder, settings.cache_limit)),
            secrets: Secrets::gather(&settings.options),
            honours_create: OnceCell::new(),
        })
    }

    /// A key's full name, not encoded.
    pub fn url(&self, key: &str) -> String {
        format!("{}/{key}", self.address)
    }

    /// A path in the log can hold credentials, so the URL is scrubbed as an error is.
    fn trace(&self, request: impl Display, key: &str) {
        tracing::trace!("{request} {}", self.secrets.redact(&self.url(key)));
    }

    /// The store's error is not kept as the source, because its text can hold a signed URL.
    pub fn error(&self, key: &str, error: StoreError) -> Error {
        let kind = match error {
            StoreError::NotFound { .. } => ErrorKind::NotFound,
            StoreError::AlreadyExists { .. } | StoreError::Precondition { .. } => {
                ErrorKind::AlreadyExists
            }
            StoreError::NotImplemented { .. } | StoreError::NotSupported { .. } => {
                ErrorKind::Unsupported
            }
            _ => ErrorKind::Storage,
        };
        let message = self.secrets.redact(&message_with_causes(&error));
        Error::new(
            kind,
            format!("{}: {message:.MAX_MESSAGE_CHARS$}", self.url(key)),
        )
    }

    pub async fn get(&self, key: &str) -> Result<Bytes> {
        self.trace("GET", key);
        let translate = |error| self.error(key, error);
        let response = self.store.get(&store_path(key)?).await.map_err(translate)?;
        response.bytes().await.map_err(translate)
    }

    /// Up to `limit` of the file's first bytes.
    pub async fn get_prefix(&self, key: &str, limit: u64) -> Result<FilePrefix> {
        match self.get_range(key, 0..limit, None).await {
            Ok(RangeResponse { file_size, bytes }) => Ok(FilePrefix { file_size, bytes }),
            // An empty file has no range to give.
            Err(error) if error.kind() == ErrorKind::Storage && self.head(key).await?.size == 0 => {
                Ok(FilePrefix::default())
            }
            Err(error) => Err(error),
        }
    }

    async fn get_range(
        &self,
        key: &str,
        range: Range<u64>,
        pin: Option<&FileEntry>,
    ) -> Result<RangeResponse> {
        self.trace(format_args!("GET {range:?}"), key);
        let translate = |error| self.error(key, error);
        let options = GetOptions {
            range: Some(range.into()),
            if_match: pin.and_then(|listed| listed.etag.clone()),
            ..GetOptions::default()
        };
        let response = match self.store.get_opts(&store_path(key)?, options).await {
            Err(StoreError::Precondition { .. }) => return Err(changed_while_read(self.url(key))),
            response => response.map_err(translate)?,
        };
        let file = entry("", response.meta.clone());
        // Some stores have no ETags, or ignore If-Match.
        if pin.is_some_and(|listed| !listed.is_same_content(&file)) {
            return Err(changed_while_read(self.url(key)));
        }
        Ok(RangeResponse {
            file_size: file.size,
            bytes: response.bytes().await.map_err(translate)?,
        })
    }

    pub async fn head(&self, key: &str) -> Result<FileEntry> {
        self.trace("HEAD", key);
        match self.store.head(&store_path(key)?).await {
            Ok(meta) => Ok(entry("", meta)),
            Err(error) => Err(self.error(key, error)),
        }
    }

    /// Fetches ranges, coalescing neighbours and keeping the requests in flight together.
    ///
    /// With a `pin`, each must come from that content.
    pub async fn get_ranges(
        &self,
        key: &str,
        ranges: &[Range<u64>],
        pin: Option<&FileEntry>,
    ) -> Result<Vec<Bytes>> {
        let coalesced = coalesce(ranges);
        let requests: Vec<_> = coalesced
            .iter()
            .map(|range| {
                self.get_range(key, range.clone(), pin)
                    .map_ok(|response| response.bytes)
            })
            .collect();
        let responses = stream::iter(requests).buffered(REMOTE_CONCURRENCY);
        let fetched: Vec<Bytes> = match responses.try_collect().await {
            Ok(fetched) => fetched,
            Err(error) => {
                // A range that starts past the end fails like any other request.
                let may_be_truncated = error.kind() == ErrorKind::Storage && pin.is_none();
                if may_be_truncated
                    && let Ok(file) = self.head(key).await
                    && coalesced.iter().any(|range| range.end > file.size)
                {
                    return Err(truncated());
                }
                return Err(error);
            }
        };
        for (range, bytes) in coalesced.iter().zip(&fetched) {
            if bytes.len() as u64 != range.end - range.start {
                return Err(truncated());
            }
        }
        let slice = |range| slice_coalesced(&coalesced, &fetched, range);
        Ok(ranges.iter().map(slice).collect())
    }

    pub async fn put(&self, key: &str, payload: PutPayload, mode: PutMode) -> Result<()> {
        self.trace("PUT", key);
        let written = self
            .store
            .put_opts(&store_path(key)?, payload, mode.into())
            .await;
        written.map_err(|error| self.error(key, error))?;
        Ok(())
    }

    pub async fn start_multipart(&self, key: &str) -> Result<Box<dyn MultipartUpload>> {
        self.trace("PUT in parts", key);
        let started = self.store.put_multipart(&store_path(key)?).await;
        started.map_err(|error| self.error(key, error))
    }

    /// Everything below `folder` that sorts after its child `after`, in any order, with paths
    /// relative to `root`.
    pub fn list(
        self: &Arc<Self>,
        root: &str,
        folder: &str,
        after: &str,
    ) -> BoxStream<'static, Result<FileEntry>> {
        let listing = match self.start_listing(folder, after) {
            Ok(listing) => listing,
            Err(error) => return stream::once(future::ready(Err(error))).boxed(),
        };
        let remote = self.clone();
        let root = root.to_owned();
        let folder = folder.to_owned();
        listing
            .map_ok(move |meta| entry(&root, meta))
            .map_err(move |error| remote.error(&folder, error))
            .boxed()
    }

    fn start_listing(
        &self,
        folder: &str,
        after: &str,
    ) -> Result<BoxStream<'static, object_store::Result<ObjectMeta>>> {
        self.trace("LIST", folder);
        let prefix = store_path(folder)?;
        if after.is_empty() {
            return Ok(self.store.list(Some(&prefix)));
        }
        let offset = store_path(&format!("{folder}/{after}"))?;
        Ok(self.store.list_with_offset(Some(&prefix), &offset))
    }

    async fn list_top_level(&self, root: &str) -> Result<ListResult> {
        self.trace("LIST", root);
        let listed = self
            .store
            .list_with_delimiter(Some(&store_path(root)?))
            .await;
        listed.map_err(|error| self.error(root, error))
    }

    /// The names of the folders directly below `root`.
    pub async fn folders(&self, root: &str) -> Result<Vec<String>> {
        let folders = self.list_top_level(root).await?.common_prefixes;
        let names = folders.iter().filter_map(Path::filename);
        Ok(names.map(str::to_owned).collect())
    }

    /// Lists the top level first, so that the log, which may be most of the keys, is never listed.
    pub fn walk(
        self: &Arc<Self>,
        root: &str,
        visible: NameFilter,
    ) -> BoxStream<'static, Result<FileEntry>> {
        let remote = self.clone();
        let root = root.to_owned();
        let visible_folder = visible.clone();
        let listings = async move {
            let top = remote.list_top_level(&root).await?;
            let top_files: Vec<_> = top
                .objects
                .into_iter()
                .map(|meta| Ok(entry(&root, meta)))
                .collect();
            let folders = top
                .common_prefixes
                .into_iter()
                .filter(move |folder| folder.filename().is_some_and(|name| visible_folder(name)));
            let deeper_files = stream::iter(folders)
                .map(move |folder| remote.list(&root, folder.as_ref(), ""))
                .flatten_unordered(REMOTE_CONCURRENCY);
            Ok::<_, Error>(stream::iter(top_files).chain(deeper_files))
        };
        stream::once(listings)
            .try_flatten()
            .try_filter(move |entry| {
                let path = &entry.path;
                future::ready(!path.is_empty() && path.split('/').all(|name| visible(name)))
            })
            .boxed()
    }

    /// object_store groups the keys into bulk requests of the size that each service allows.
    pub async fn delete(&self, keys: Vec<String>) -> Result<()> {
        let paths = keys
            .iter()
            .inspect(|key| self.trace("DELETE", key))
            .map(|key| store_path(key))
            .collect::<Result<Vec<_>>>()?;
        let mut results = self
            .store
            .delete_stream(stream::iter(paths).map(Ok).boxed());
        while let Some(result) = results.next().await {
            result.map_err(|error| self.error("", error)).optional()?;
        }
        Ok(())
    }

    /// Fails unless the store refuses to create `key` twice. After one success it makes no further
    /// request.
    pub async fn check_create_if_absent(&self, key: &str) -> Result<()> {
        let probe = || self.probe_create_if_absent(key);
        self.honours_create.get_or_try_init(probe).await?;
        Ok(())
    }

    /// The probe object stays in place, so that later handles need only the first of the two
    /// requests.
    async fn probe_create_if_absent(&self, key: &str) -> Result<()> {
        for _ in 0..2 {
            let payload = PutPayload::from_static(b"probe");
            match self.put(key, payload, PutMode::Create).await {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(()),
                Err(error) => {
                    return Err(
                        error.context("cannot check that the store honours create-if-absent")
                    );
                }
            }
        }
        bail!(
            Unsupported,
            "{} ignores create-if-absent, so writers would overwrite each other's commits",
            self.address
        )
    }
}

/// A key as object_store holds it. `Path::from` would encode it a second time.
fn store_path(key: &str) -> Result<Path> {
    Path::parse(key).map_err(|error| Error::caused_by(ErrorKind::InvalidInput, error))
}

fn entry(root: &str, meta: ObjectMeta) -> FileEntry {
    let key: &str = meta.location.as_ref();
    let below_root = key.strip_prefix(root).unwrap_or(key);
    FileEntry {
        path: below_root.trim_start_matches('/').to_owned(),
        size: meta.size,
        modified: meta.last_modified.timestamp_millis(),
        etag: meta.e_tag,
    }
}

/// An error's message, followed by those of its sources that it does not already quote.
fn message_with_causes(error: &dyn std::error::Error) -> String {
    let mut message = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        if !message.contains(&cause.to_string()) {
            message = format!("{message}: {cause}");
        }
    }
    message
}

/// Sorted, disjoint ranges, such that each of the non-empty `ranges` lies within one.
fn coalesce(ranges: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut sorted = ranges.to_vec();
    sorted.retain(|range| !range.is_empty());
    sorted.sort_unstable_by_key(|range| range.start);
    let mut coalesced: Vec<Range<u64>> = Vec::new();
    for range in sorted {
        match coalesced.last_mut() {
            Some(last) if should_coalesce(last, &range) => last.end = last.end.max(range.end),
            _ => coalesced.push(range),
        }
    }
    coalesced
}

fn should_coalesce(earlier: &Range<u64>, later: &Range<u64>) -> bool {
    let overlaps = later.start < earlier.end;
    overlaps
        || (later.start - earlier.end <= MAX_COALESCED_GAP
            && later.end - earlier.start <= MAX_COALESCED_BYTES)
}

/// The bytes of `range`, out of those `fetched` for the `coalesced` ranges.
fn slice_coalesced(coalesced: &[Range<u64>], fetched: &[Bytes], range: &Range<u64>) -> Bytes {
    let started = coalesced.partition_point(|candidate| candidate.start <= range.start);
    match started.checked_sub(1) {
        Some(index) if !range.is_empty() => {
            let base = coalesced[index].start;
            fetched[index].slice((range.start - base) as usize..(range.end - base) as usize)
        }
        _ => Bytes::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn near_ranges_are_fetched_together() {
        let ranges = [MIB..MIB + 1, 30..40, 5..5, 0..10, 2..8];
        assert_eq!(coalesce(&ranges), [0..40, MIB..MIB + 1]);
    }

    #[test]
    fn only_an_overlap_makes_a_request_pass_the_size_limit() {
        let touching = [0..10 * MIB, 10 * MIB..20 * MIB];
        assert_eq!(coalesce(&touching), touching);
        let overlapping = [0..10 * MIB, 9 * MIB..20 * MIB, 30 * MIB..31 * MIB];
        assert_eq!(coalesce(&overlapping), [0..20 * MIB, 30 * MIB..31 * MIB]);
    }
}
