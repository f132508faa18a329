//! An object store in memory that records its requests, and meets each with the fate that a test chooses.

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
    IgnoreCondition,
}

type Hook = Arc<dyn Fn(Request) -> BoxFuture<'static, Fate> + Send + Sync>;

/// What all clients of one store share.
pub struct Disk {
    pub live: Arc<InMemory>,
    /// Everything that was ever written.
    pub archive: Arc<InMemory>,
    times: Mutex<HashMap<Path, DateTime<Utc>>>,
    clock: Arc<dyn Clock>,
}

impl Disk {
    pub fn new(clock: Arc<dyn Clock>) -> Arc<Self> {
        Arc::new(Self { live: Arc::default(), archive: Arc::default(), times: Mutex::default(), clock })
    }

    async fn put(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let result = self.live.put_opts(path, payload.clone(), options).await?;
        self.times.lock().unwrap().insert(path.clone(), self.clock.now());
        self.archive.put(path, payload).await?;
        Ok(result)
    }

    fn stamped(&self, meta: ObjectMeta) -> ObjectMeta {
        let time = self.times.lock().unwrap().get(&meta.location).copied();
        ObjectMeta { last_modified: time.unwrap_or(meta.last_modified), ..meta }
    }
}

#[derive(Clone)]
pub struct Client {
    pub disk: Arc<Disk>,
    pub requests: Arc<Mutex<Vec<Request>>>,
    hook: Arc<Mutex<Option<Hook>>>,
}

fn broken() -> Error {
    Error::Generic { store: "test", source: "the connection broke".into() }
}

impl Client {
    pub fn new(disk: &Arc<Disk>) -> Self {
        Self { disk: disk.clone(), requests: Arc::default(), hook: Arc::default() }
    }

    pub fn set_hook<F: Future<Output = Fate> + Send + 'static>(
        &self,
        hook: impl Fn(Request) -> F + Send + Sync + 'static,
    ) {
        *self.hook.lock().unwrap() = Some(Arc::new(move |request| hook(request).boxed()));
    }

    async fn fate(&self, verb: &'static str, path: Option<&Path>) -> Result<Fate> {
        let request = Request { verb, path: path.map(Path::to_string).unwrap_or_default() };
        self.requests.lock().unwrap().push(request.clone());
        let Some(hook) = self.hook.lock().unwrap().clone() else { return Ok(Fate::Pass) };
        Some(hook(request).await).filter(|fate| *fate != Fate::FailBefore).ok_or_else(broken)
    }

    async fn read<T>(
        &self,
        verb: &'static str,
        path: Option<&Path>,
        read: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if self.fate(verb, path).await? == Fate::FailAfter { Err(broken()) } else { read.await }
    }
}

#[async_trait]
impl ObjectStore for Client {
    async fn put_opts(&self, path: &Path, payload: PutPayload, mut options: PutOptions) -> Result<PutResult> {
        let exists = || Error::AlreadyExists { path: path.to_string(), source: "409".into() };
        let (fate, is_conditional) = (self.fate("PUT", Some(path)).await?, options.mode == PutMode::Create);
        match fate {
            Fate::ExistsBefore if is_conditional => return Err(exists()),
            Fate::IgnoreCondition => options.mode = PutMode::Overwrite,
            Fate::Late(delay) => {
                let (disk, path) = (self.disk.clone(), path.clone());
                tokio::spawn(tokio::time::sleep(delay).then(async move |()| disk.put(&path, payload, options).await));
                return Err(broken());
            }
            _ => {}
        }
        let result = self.disk.put(path, payload, options).await?;
        match fate {
            Fate::FailAfter => Err(broken()),
            Fate::ExistsAfter if is_conditional => Err(exists()),
            _ => Ok(result),
        }
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.read("MULTIPART", Some(path), self.disk.live.put_multipart_opts(path, options)).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let verb = if options.head { "HEAD" } else { "GET" };
        let found = self.read(verb, Some(path), self.disk.live.get_opts(path, options)).await?;
        Ok(GetResult { meta: self.disk.stamped(found.meta), ..found })
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let client = self.clone();
        let delete = move |path: Path| {
            let client = client.clone();
            async move {
                let fate = client.fate("DELETE", Some(&path)).await?;
                client.disk.live.delete(&path).await?;
                if fate == Fate::FailAfter { Err(broken()) } else { Ok(path) }
            }
        };
        paths.and_then(delete).boxed()
    }

    /// In no order that a caller could rely on.
    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (client, prefix) = (self.clone(), prefix.cloned());
        let listing = async move {
            let read = async { client.disk.live.list(prefix.as_ref()).try_collect::<Vec<_>>().await };
            let mut found = client.read("LIST", prefix.as_ref(), read).await?;
            fastrand::Rng::with_seed(found.len() as u64).shuffle(&mut found);
            Ok(stream::iter(found).map(move |meta| Ok(client.disk.stamped(meta))))
        };
        listing.try_flatten_stream().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let found = self.read("LIST", prefix, self.disk.live.list_with_delimiter(prefix)).await?;
        Ok(ListResult { objects: found.objects.into_iter().map(|meta| self.disk.stamped(meta)).collect(), ..found })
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
