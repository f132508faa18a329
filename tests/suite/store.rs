//! An object store in memory that records its requests, and meets each with the fate that a test
//! chooses.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use alluvium::Clock;
use alluvium::chrono::{DateTime, Utc};
use alluvium::object_store::memory::InMemory;
use alluvium::object_store::path::Path;
use alluvium::object_store::*;
use async_trait::async_trait;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};

#[derive(Debug, Clone, PartialEq)]
pub struct Request {
    pub verb: &'static str,
    pub path: String,
}

impl Request {
    pub fn is_commit(&self) -> bool {
        self.verb == "PUT" && self.path.contains("_delta_log/") && self.path.ends_with(".json")
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fate {
    Pass,
    FailBefore,
    /// It takes effect, and the reply is lost.
    FailAfter,
    /// It takes effect, and a retry inside the client finds it there.
    ExistsAfter,
    /// It is turned away because another write is under way.
    ExistsBefore,
    /// It times out, and takes effect this much later.
    Late(Duration),
    /// It takes effect, and the reply takes this long.
    SlowReply(Duration),
    IgnoreCondition,
}

type Hook = Arc<dyn Fn(Request) -> BoxFuture<'static, Fate> + Send + Sync>;

/// What all clients of one store share.
pub struct Disk {
    pub live: Arc<InMemory>,
    /// Everything that was ever written, and of each commit the first content.
    pub archive: Arc<InMemory>,
    pub journal: Mutex<Journal>,
    /// When each file was last written, and as which write of all.
    writes: Mutex<HashMap<Path, (DateTime<Utc>, usize)>>,
    clock: Arc<dyn Clock>,
}

/// What has happened to the one table of a store.
#[derive(Default, Clone)]
pub struct Journal {
    pub latest_version: u64,
    /// Each deleted file, with the latest version at that moment.
    pub deletions: Vec<(String, u64)>,
    /// The versions whose name was taken again after it had been deleted.
    pub reused_versions: Vec<u64>,
}

fn commit_version(path: &Path) -> Option<u64> {
    path.as_ref()
        .split_once("_delta_log/")?
        .1
        .strip_suffix(".json")?
        .parse()
        .ok()
}

impl Disk {
    pub fn new(clock: Arc<dyn Clock>) -> Arc<Self> {
        let (live, archive, journal, writes) = Default::default();
        Arc::new(Self {
            live,
            archive,
            journal,
            writes,
            clock,
        })
    }

    /// Deletes everything, as someone does who removes a table's folder.
    pub async fn wipe(&self) {
        for store in [&self.live, &self.archive] {
            for file in store.list(None).try_collect::<Vec<_>>().await.unwrap() {
                store.delete(&file.location).await.unwrap();
            }
        }
        *self.journal.lock().unwrap() = Journal::default();
    }

    async fn put(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let result = self.live.put_opts(path, payload.clone(), options).await?;
        let nth = result
            .e_tag
            .as_ref()
            .unwrap()
            .trim_matches('"')
            .parse()
            .unwrap();
        self.writes
            .lock()
            .unwrap()
            .insert(path.clone(), (self.clock.now(), nth));
        match commit_version(path) {
            Some(version) if self.archive.head(path).await.is_ok() => {
                self.journal.lock().unwrap().reused_versions.push(version)
            }
            version => {
                self.archive.put(path, payload).await?;
                let latest = &mut self.journal.lock().unwrap().latest_version;
                *latest = version.unwrap_or(0).max(*latest);
            }
        }
        Ok(result)
    }

    async fn delete(&self, path: &Path) -> Result<()> {
        self.live.delete(path).await?;
        let journal = &mut *self.journal.lock().unwrap();
        journal
            .deletions
            .push((path.to_string(), journal.latest_version));
        Ok(())
    }

    fn stamped(&self, meta: ObjectMeta) -> ObjectMeta {
        let time = self
            .writes
            .lock()
            .unwrap()
            .get(&meta.location)
            .map(|(time, _)| *time);
        ObjectMeta {
            last_modified: time.unwrap_or(meta.last_modified),
            ..meta
        }
    }

    /// The log by name, and other files by age, as their random names would make no two runs alike.
    fn order(&self, path: &Path) -> (usize, Path) {
        let nth = self
            .writes
            .lock()
            .unwrap()
            .get(path)
            .map_or(0, |(_, nth)| *nth);
        (
            if path.as_ref().contains("_delta_log/") {
                0
            } else {
                nth
            },
            path.clone(),
        )
    }
}

#[derive(Clone)]
pub struct Client {
    pub disk: Arc<Disk>,
    pub requests: Arc<Mutex<Vec<Request>>>,
    /// The most files that one request lists.
    pub page_size: usize,
    hook: Arc<Mutex<Option<Hook>>>,
}

fn broken() -> Error {
    Error::Generic {
        store: "test",
        source: "the connection broke".into(),
    }
}

impl Client {
    pub fn new(disk: &Arc<Disk>) -> Self {
        Self {
            disk: disk.clone(),
            requests: Arc::default(),
            page_size: 1000,
            hook: Arc::default(),
        }
    }

    pub fn set_hook<F: Future<Output = Fate> + Send + 'static>(
        &self,
        hook: impl Fn(Request) -> F + Send + Sync + 'static,
    ) {
        *self.hook.lock().unwrap() = Some(Arc::new(move |request| hook(request).boxed()));
    }

    async fn fate(&self, verb: &'static str, path: Option<&Path>) -> Result<Fate> {
        let request = Request {
            verb,
            path: path.map(Path::to_string).unwrap_or_default(),
        };
        self.requests.lock().unwrap().push(request.clone());
        let Some(hook) = self.hook.lock().unwrap().clone() else {
            return Ok(Fate::Pass);
        };
        Some(hook(request).await)
            .filter(|fate| *fate != Fate::FailBefore)
            .ok_or_else(broken)
    }

    async fn read<T>(
        &self,
        verb: &'static str,
        path: Option<&Path>,
        read: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let fate = self.fate(verb, path).await?;
        let found = read.await;
        match fate {
            Fate::FailAfter => return Err(broken()),
            Fate::SlowReply(delay) => tokio::time::sleep(delay).await,
            _ => {}
        }
        found
    }

    /// Each page is a request, and shows the store as it is then. Within one, a caller can rely on
    /// no order.
    fn pages(
        &self,
        prefix: Option<&Path>,
        offset: Option<&Path>,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        let request = Arc::new((self.clone(), prefix.cloned(), offset.cloned()));
        let next_page = move |cursor: Option<Option<(usize, Path)>>| {
            let request = request.clone();
            async move {
                let (client, prefix, offset) = &*request;
                let Some(after) = cursor else { return Ok(None) };
                let read = async {
                    client
                        .disk
                        .live
                        .list(prefix.as_ref())
                        .try_collect::<Vec<_>>()
                        .await
                };
                let mut page = client.read("LIST", prefix.as_ref(), read).await?;
                page.retain(|file| Some(&file.location) > offset.as_ref());
                page.retain(|file| Some(client.disk.order(&file.location)) > after);
                page.sort_by_cached_key(|file| client.disk.order(&file.location));
                let is_last = page.len() <= client.page_size;
                page.truncate(client.page_size);
                let cursor =
                    (!is_last).then(|| page.last().map(|file| client.disk.order(&file.location)));
                fastrand::Rng::with_seed(page.len() as u64).shuffle(&mut page);
                let page: Vec<_> = page
                    .into_iter()
                    .map(|file| Ok(client.disk.stamped(file)))
                    .collect();
                Ok::<_, Error>(Some((stream::iter(page), cursor)))
            }
        };
        stream::try_unfold(Some(None), next_page)
            .try_flatten()
            .boxed()
    }
}

#[async_trait]
impl ObjectStore for Client {
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        mut options: PutOptions,
    ) -> Result<PutResult> {
        let exists = || Error::AlreadyExists {
            path: path.to_string(),
            source: "409".into(),
        };
        let (fate, is_conditional) = (
            self.fate("PUT", Some(path)).await?,
            options.mode == PutMode::Create,
        );
        match fate {
            Fate::ExistsBefore if is_conditional => return Err(exists()),
            Fate::IgnoreCondition => options.mode = PutMode::Overwrite,
            Fate::Late(delay) => {
                let (disk, path) = (self.disk.clone(), path.clone());
                tokio::spawn(
                    tokio::time::sleep(delay)
                        .then(async move |()| disk.put(&path, payload, options).await),
                );
                return Err(broken());
            }
            _ => {}
        }
        let result = self.disk.put(path, payload, options).await;
        if let Fate::SlowReply(delay) = fate {
            tokio::time::sleep(delay).await;
        }
        let result = result?;
        match fate {
            Fate::FailAfter => Err(broken()),
            Fate::ExistsAfter if is_conditional => Err(exists()),
            _ => Ok(result),
        }
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.read(
            "MULTIPART",
            Some(path),
            self.disk.live.put_multipart_opts(path, options),
        )
        .await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let verb = if options.head { "HEAD" } else { "GET" };
        let found = self
            .read(verb, Some(path), self.disk.live.get_opts(path, options))
            .await?;
        Ok(GetResult {
            meta: self.disk.stamped(found.meta),
            ..found
        })
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let client = self.clone();
        let delete = move |path: Path| {
            let client = client.clone();
            async move {
                let fate = client.fate("DELETE", Some(&path)).await?;
                if let Fate::Late(delay) = fate {
                    tokio::spawn(
                        tokio::time::sleep(delay)
                            .then(async move |()| client.disk.delete(&path).await),
                    );
                    return Err(broken());
                }
                client.disk.delete(&path).await?;
                if fate == Fate::FailAfter {
                    Err(broken())
                } else {
                    Ok(path)
                }
            }
        };
        let disk = self.disk.clone();
        let in_order = paths.try_collect().map_ok(move |mut paths: Vec<Path>| {
            paths.sort_by_cached_key(|path| disk.order(path));
            stream::iter(paths).map(Ok)
        });
        in_order.try_flatten_stream().and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.pages(prefix, None)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.pages(prefix, Some(offset))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let found = self
            .read("LIST", prefix, self.disk.live.list_with_delimiter(prefix))
            .await?;
        Ok(ListResult {
            objects: found
                .objects
                .into_iter()
                .map(|meta| self.disk.stamped(meta))
                .collect(),
            ..found
        })
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        panic!("a table is never written by copying")
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the test store")
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
