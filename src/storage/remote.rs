//! An object store, with its errors translated and scrubbed of secrets.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryFutureExt, TryStreamExt, future};
use object_store::path::Path;
use object_store::{
    Error as StoreError, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutPayload,
};
use regex::Regex;
use tokio::sync::OnceCell;

use super::cache::Cache;
use super::object::changed_while_read;
use super::settings::Settings;
use super::{Entry, NameFilter, REMOTE_WIDTH};
use crate::error::{Context, Error, ErrorKind, Result, bail, err};
use crate::protocol::paths::TableRoot;

/// Ranges nearer than this are fetched as one: the gap costs less than a request.
const MERGE_GAP: u64 = 256 << 10;
/// Ranges are not merged past this, so that a large read still uses several connections.
const MERGE_LIMIT: u64 = 16 << 20;

pub struct Secrets(Vec<String>);

impl Secrets {
    /// The credentials among the options and the environment.
    pub fn gather(options: &BTreeMap<String, String>) -> Self {
        let environment = std::env::vars_os()
            .filter_map(|(key, value)| Some((key.into_string().ok()?, value.into_string().ok()?)));
        let environment = environment.filter(|(key, _)| {
            ["AWS_", "AZURE_", "GOOGLE_"]
                .iter()
                .any(|it| key.starts_with(it))
        });
        let is_secret = |key: &str| {
            ["secret", "key", "token", "sas", "password"]
                .iter()
                .any(|it| key.to_lowercase().contains(it))
        };
        let secrets = options
            .clone()
            .into_iter()
            .chain(environment)
            .filter(|(key, value)| is_secret(key) && value.len() >= 6);
        Self(secrets.map(|(_, value)| value).collect())
    }

    pub fn redact(&self, message: &str) -> String {
        static SIGNED: LazyLock<Result<Regex, regex::Error>> = LazyLock::new(|| {
            Regex::new(
                r#"(?i)((?:sig|signature|credential|security-token)=|://[^/\s:@]+:)[^&\s)"'@/]+"#,
            )
        });
        let message = self.0.iter().fold(message.to_owned(), |message, secret| {
            message.replace(secret, "[hidden]")
        });
        SIGNED.as_ref().map_or_else(
            |_| message.clone(),
            |signed| signed.replace_all(&message, "$1[hidden]").into_owned(),
        )
    }
}

pub struct Remote {
    pub store: Arc<dyn ObjectStore>,
    /// `scheme://authority`.
    pub address: String,
    pub cache: Option<Arc<Cache>>,
    secrets: Secrets,
    honours_create: OnceCell<()>,
}

/// A key as object_store holds it. `Path::from` would encode it a second time.
pub fn path(key: &str) -> Result<Path> {
    Path::parse(key).map_err(|error| err!(InvalidInput, "{error}"))
}

impl Remote {
    pub fn new(store: Arc<dyn ObjectStore>, root: &TableRoot, settings: &Settings) -> Arc<Self> {
        Arc::new(Self {
            store,
            address: format!("{}://{}", root.scheme, root.authority),
            cache: settings
                .cache_dir
                .clone()
                .map(|folder| Cache::new(folder, settings.cache_limit)),
            secrets: Secrets::gather(&settings.options),
            honours_create: OnceCell::new(),
        })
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
        let mut message = error.to_string();
        for cause in
            std::iter::successors(std::error::Error::source(&error), |cause| cause.source())
        {
            if !message.contains(&cause.to_string()) {
                message = format!("{message}: {cause}");
            }
        }
        Error::new(
            kind,
            format!(
                "{}/{key}: {:.1000}",
                self.address,
                self.secrets.redact(&message)
            ),
        )
    }

    pub async fn get(&self, key: &str) -> Result<Bytes> {
        let path = path(key)?;
        async { self.store.get(&path).await?.bytes().await }
            .await
            .map_err(|error| self.error(key, error))
    }

    /// The file's size, and up to `limit` of its first bytes.
    pub async fn get_start(&self, key: &str, limit: u64) -> Result<(u64, Bytes)> {
        match self.get_range(key, 0..limit, None).await {
            Ok((file, bytes)) => Ok((file.size, bytes)),
            // An empty file has no range to give.
            Err(error) if error.kind() == ErrorKind::Storage && self.head(key).await?.size == 0 => {
                Ok((0, Bytes::new()))
            }
            Err(error) => Err(error),
        }
    }

    async fn get_range(
        &self,
        key: &str,
        range: Range<u64>,
        pin: Option<&Entry>,
    ) -> Result<(Entry, Bytes)> {
        let changed = || changed_while_read(format_args!("{}/{key}", self.address));
        let if_match = pin.and_then(|listed| listed.etag.clone());
        let options = GetOptions {
            range: Some(range.into()),
            if_match,
            ..GetOptions::default()
        };
        let found = match self.store.get_opts(&path(key)?, options).await {
            Err(StoreError::Precondition { .. }) => return Err(changed()),
            found => found.map_err(|error| self.error(key, error))?,
        };
        let file = entry("", found.meta.clone());
        // Some stores have no ETags, or ignore If-Match.
        if pin.is_some_and(|listed| !listed.is_same_content(&file)) {
            return Err(changed());
        }
        Ok((
            file,
            found
                .bytes()
                .await
                .map_err(|error| self.error(key, error))?,
        ))
    }

    pub async fn head(&self, key: &str) -> Result<Entry> {
        Ok(entry(
            "",
            self.store
                .head(&path(key)?)
                .await
                .map_err(|error| self.error(key, error))?,
        ))
    }

    /// Fetches ranges, merging neighbours and keeping the requests in flight together.
    ///
    /// With a `pin`, each must come from that content.
    pub async fn get_ranges(
        &self,
        key: &str,
        ranges: &[Range<u64>],
        pin: Option<&Entry>,
    ) -> Result<Vec<Bytes>> {
        let mut sorted: Vec<_> = ranges
            .iter()
            .filter(|range| !range.is_empty())
            .cloned()
            .collect();
        sorted.sort_unstable_by_key(|range| range.start);
        let mut merged: Vec<Range<u64>> = Vec::new();
        for range in sorted {
            match merged.last_mut() {
                Some(last)
                    if range.start < last.end
                        || (range.start - last.end <= MERGE_GAP
                            && range.end - last.start <= MERGE_LIMIT) =>
                {
                    last.end = last.end.max(range.end);
                }
                _ => merged.push(range),
            }
        }
        let fetch = |range: &Range<u64>| {
            self.get_range(key, range.clone(), pin)
                .map_ok(|(_, bytes)| bytes)
        };
        let requests: Vec<_> = merged.iter().map(fetch).collect();
        let fetched: Vec<Bytes> = match stream::iter(requests)
            .buffered(REMOTE_WIDTH)
            .try_collect()
            .await
        {
            // A range that starts past the end fails like any other request.
            Err(error)
                if error.kind() == ErrorKind::Storage
                    && pin.is_none()
                    && self
                        .head(key)
                        .await
                        .is_ok_and(|file| merged.iter().any(|it| it.end > file.size)) =>
            {
                bail!(Corrupt, "it is shorter than expected")
            }
            fetched => fetched?,
        };
        if merged
            .iter()
            .zip(&fetched)
            .any(|(range, bytes)| bytes.len() as u64 != range.end - range.start)
        {
            bail!(Corrupt, "it is shorter than expected");
        }
        let cut = |range: &Range<u64>| match merged
            .partition_point(|it| it.start <= range.start)
            .checked_sub(1)
        {
            Some(at) if !range.is_empty() => fetched[at].slice(
                (range.start - merged[at].start) as usize..(range.end - merged[at].start) as usize,
            ),
            _ => Bytes::new(),
        };
        Ok(ranges.iter().map(cut).collect())
    }

    pub async fn put(&self, key: &str, payload: PutPayload, mode: PutMode) -> Result<()> {
        self.store
            .put_opts(&path(key)?, payload, mode.into())
            .await
            .map(drop)
            .map_err(|error| self.error(key, error))
    }

    /// Everything below `folder` that sorts after its child `after`, in any order, with paths relative to `root`.
    pub fn list(
        self: &Arc<Self>,
        root: &str,
        folder: &str,
        after: &str,
    ) -> BoxStream<'static, Result<Entry>> {
        let start = || {
            Ok(match after {
                "" => self.store.list(Some(&path(folder)?)),
                _ => self
                    .store
                    .list_with_offset(Some(&path(folder)?), &path(&format!("{folder}/{after}"))?),
            })
        };
        let (remote, root, folder) = (self.clone(), root.to_owned(), folder.to_owned());
        let translate = move |found: object_store::Result<ObjectMeta>| match found {
            Ok(meta) => Ok(entry(&root, meta)),
            Err(error) => Err(remote.error(&folder, error)),
        };
        match start() {
            Ok(listing) => listing.map(translate).boxed(),
            Err(error) => stream::once(future::ready(Err(error))).boxed(),
        }
    }

    pub async fn folders(&self, root: &str) -> Result<Vec<String>> {
        let top = self
            .store
            .list_with_delimiter(Some(&path(root)?))
            .await
            .map_err(|error| self.error(root, error))?;
        Ok(top
            .common_prefixes
            .iter()
            .filter_map(|folder| Some(folder.filename()?.to_owned()))
            .collect())
    }

    /// Lists the top level first, so that the log, which may be most of the keys, is never listed.
    pub fn walk(
        self: &Arc<Self>,
        root: &str,
        visible: NameFilter,
    ) -> BoxStream<'static, Result<Entry>> {
        let (remote, root, top_visible) = (self.clone(), root.to_owned(), visible.clone());
        let listings = async move {
            let top = remote
                .store
                .list_with_delimiter(Some(&path(&root)?))
                .await
                .map_err(|error| remote.error(&root, error))?;
            let files: Vec<_> = top
                .objects
                .into_iter()
                .map(|meta| Ok(entry(&root, meta)))
                .collect();
            let folders = top
                .common_prefixes
                .into_iter()
                .filter(move |it| it.filename().is_some_and(|name| top_visible(name)));
            let below =
                stream::iter(folders).map(move |folder| remote.list(&root, folder.as_ref(), ""));
            Ok::<_, Error>(stream::iter(files).chain(below.flatten_unordered(REMOTE_WIDTH)))
        };
        let is_visible = move |entry: &Entry| {
            future::ready(!entry.path.is_empty() && entry.path.split('/').all(|name| visible(name)))
        };
        stream::once(listings)
            .try_flatten()
            .try_filter(is_visible)
            .boxed()
    }

    /// object_store groups the keys into bulk requests of the size that each service allows.
    pub async fn delete(&self, keys: Vec<String>) -> Result<()> {
        let paths = keys
            .iter()
            .map(|key| path(key))
            .collect::<Result<Vec<_>>>()?;
        let mut results = self
            .store
            .delete_stream(stream::iter(paths).map(Ok).boxed());
        while let Some(result) = results.next().await {
            result.map_err(|error| self.error("", error)).optional()?;
        }
        Ok(())
    }

    /// Creates a small object that stays in place, so that later handles need one request.
    pub async fn check_create_if_absent(&self, key: &str) -> Result<()> {
        let probe = async {
            for _ in 0..2 {
                match self
                    .put(key, PutPayload::from_static(b"probe"), PutMode::Create)
                    .await
                {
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
        };
        self.honours_create.get_or_try_init(|| probe).await.copied()
    }
}

fn entry(root: &str, meta: ObjectMeta) -> Entry {
    let key: &str = meta.location.as_ref();
    let path = key
        .strip_prefix(root)
        .unwrap_or(key)
        .trim_start_matches('/')
        .to_owned();
    Entry {
        path,
        size: meta.size,
        modified: meta.last_modified.timestamp_millis(),
        etag: meta.e_tag,
    }
}
