//! A table's files, on local disk or in an object store.

mod cache;
pub mod capabilities;
mod connect;
mod local;
pub mod object;
mod remote;
pub mod settings;
pub mod staging;
pub mod upload;

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use self::capabilities::Capabilities;
pub use self::connect::parse_location;
pub use self::local::entry as local_entry;
use self::object::Object;
use self::remote::Remote;
use self::settings::Settings;
use crate::error::{Result, bail};
use crate::protocol::paths::{TableRoot, Target};
use crate::runtime::task;

/// Where this library keeps its own files. Other engines' VACUUM leaves hidden folders at the root alone.
pub const PRIVATE_DIRECTORY: &str = "_alluvium";

/// Requests kept in flight to an object store.
const REMOTE_WIDTH: usize = 32;
/// Local files that one trip to a blocking thread reads.
const LOCAL_RUN: usize = 64;

/// A listed file.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Entry {
    /// Relative to the table's root, not encoded.
    pub path: String,
    pub size: u64,
    /// Milliseconds since the epoch.
    pub modified: i64,
    /// Changes whenever the file is replaced. For a local file it is made from the inode and its exact time.
    pub etag: Option<String>,
}

impl Entry {
    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or(&self.path)
    }

    /// Whether two looks at one path saw the same content.
    pub fn is_same_content(&self, other: &Self) -> bool {
        let is_same_write = match (&self.etag, &other.etag) {
            // Azure quotes an ETag in a header, and not in a listing.
            (Some(ours), Some(theirs)) => ours.trim_matches('"') == theirs.trim_matches('"'),
            // A header gives whole seconds.
            _ => self.modified / 1000 == other.modified / 1000,
        };
        is_same_write && self.size == other.size
    }
}

/// Says, from its name, whether a walk takes a file or enters a folder.
pub type NameFilter = Arc<dyn Fn(&str) -> bool + Send + Sync>;

enum Backend {
    Local(PathBuf),
    Remote(Arc<Remote>),
}

pub struct Storage {
    pub root: TableRoot,
    pub settings: Settings,
    backend: Backend,
    /// Stores that the log's absolute paths lead to, by scheme and authority.
    others: Mutex<HashMap<(String, String), Arc<Remote>>>,
}

impl Storage {
    pub fn open(root: TableRoot, settings: Settings) -> Result<Arc<Self>> {
        let backend = match (&settings.store, root.scheme.as_str()) {
            (Some(store), _) => Backend::Remote(Remote::new(store.clone(), &root, &settings)),
            (None, "file") => Backend::Local(local::path_of(&root)),
            (None, _) => Backend::Remote(Remote::new(
                connect::store(&root, &settings.options)?,
                &root,
                &settings,
            )),
        };
        Ok(Arc::new(Self {
            root,
            settings,
            backend,
            others: Mutex::default(),
        }))
    }

    /// Another location, reached as this one is.
    pub fn open_beside(&self, root: TableRoot) -> Result<Arc<Self>> {
        let mut settings = self.settings.clone();
        let shares_store =
            (&root.scheme, &root.authority) == (&self.root.scheme, &self.root.authority);
        settings.store = if let (Backend::Remote(remote), true) = (&self.backend, shares_store) {
            Some(remote.store.clone())
        } else {
            None
        };
        Self::open(root, settings)
    }

    pub fn capabilities(&self) -> Capabilities {
        match self.backend {
            Backend::Local(_) => Capabilities::LOCAL_DISK,
            Backend::Remote(_) => Capabilities::OBJECT_STORE,
        }
    }

    /// The table's folder, if it is on a local disk.
    pub fn local_path(&self) -> Option<&std::path::Path> {
        match &self.backend {
            Backend::Local(root) => Some(root),
            Backend::Remote(_) => None,
        }
    }

    pub fn is_local(&self) -> bool {
        matches!(self.backend, Backend::Local(_))
    }

    /// How many reads or writes are worth having under way at once.
    pub fn io_concurrency(&self) -> usize {
        if self.is_local() {
            2 * task::cores()
        } else {
            REMOTE_WIDTH.max(2 * task::cores())
        }
    }

    /// Milliseconds since the epoch.
    pub fn now(&self) -> i64 {
        self.settings.clock.now().timestamp_millis()
    }

    fn key(&self, path: &str) -> String {
        format!("{}/{path}", self.root.path)
            .trim_matches('/')
            .to_owned()
    }

    /// The file at a path, not encoded, below the root.
    pub fn object(&self, path: &str) -> Object {
        match &self.backend {
            Backend::Local(root) => Object::Local(root.join(path)),
            Backend::Remote(remote) => Object::Remote(remote.clone(), self.key(path), None),
        }
    }

    /// The file that a path in the log means.
    pub fn resolve(&self, uri: &str) -> Result<Object> {
        let target = match self.root.resolve(uri) {
            Target::Inside(path) => return Ok(self.object(&path)),
            Target::Outside(target) => target,
        };
        let place = (target.scheme.clone(), target.authority.clone());
        let is_here = (&place.0, &place.1) == (&self.root.scheme, &self.root.authority);
        let remote = match &self.backend {
            Backend::Remote(remote) if is_here => remote.clone(),
            Backend::Local(_) if target.scheme == "file" => {
                return Ok(Object::Local(local::path_of(&target)));
            }
            // Whoever can write the log could otherwise make us read this machine's files.
            _ if target.scheme == "file" => bail!(
                Unsupported,
                "a table in an object store names the local file {uri}"
            ),
            _ => match task::lock(&self.others).entry(place) {
                std::collections::hash_map::Entry::Occupied(known) => known.get().clone(),
                std::collections::hash_map::Entry::Vacant(slot) => {
                    let store = connect::store(&target, &self.settings.options)?;
                    slot.insert(Remote::new(store, &target, &self.settings))
                        .clone()
                }
            },
        };
        Ok(Object::Remote(remote, target.path, None))
    }

    /// The files directly in `directory` whose names sort after `after`, in name order.
    ///
    /// Without `detail`, sizes and times may be zero: on local disk they cost a call for each file.
    pub async fn list(&self, directory: &str, after: &str, detail: bool) -> Result<Vec<Entry>> {
        let mut entries = match &self.backend {
            Backend::Local(root) => {
                let (root, directory, after) =
                    (root.clone(), directory.to_owned(), after.to_owned());
                task::blocking(move || local::list(&root, &directory, &after, detail)).await?
            }
            Backend::Remote(remote) => {
                let is_child =
                    |entry: &Entry| entry.path.len() == directory.len() + 1 + entry.name().len();
                let mut entries: Vec<_> = remote
                    .list(&self.root.path, &self.key(directory), after)
                    .try_collect()
                    .await?;
                entries.retain(|entry| is_child(entry) && entry.name() > after);
                entries
            }
        };
        entries.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(entries)
    }

    /// Whether `directory` holds any file. Of a large remote one, this lists only the first page.
    pub async fn has_files_in(&self, directory: &str) -> Result<bool> {
        match &self.backend {
            Backend::Local(_) => Ok(!self.list(directory, "", false).await?.is_empty()),
            Backend::Remote(remote) => Ok(remote
                .list(&self.root.path, &self.key(directory), "")
                .try_next()
                .await?
                .is_some()),
        }
    }

    /// The names of the folders directly below the root.
    pub async fn folders(&self) -> Result<Vec<String>> {
        match &self.backend {
            Backend::Local(root) => {
                let root = root.clone();
                task::blocking(move || local::folders(&root)).await
            }
            Backend::Remote(remote) => remote.folders(&self.root.path).await,
        }
    }

    /// Removes a local root that holds nothing.
    pub async fn remove_if_empty(&self) {
        if let Backend::Local(root) = &self.backend {
            let root = root.clone();
            let _ = task::blocking(move || Ok(std::fs::remove_dir(root)?)).await;
        }
    }

    /// Every file whose name and folders' names pass `visible`, in any order. Symbolic links are not followed.
    pub fn walk(&self, visible: NameFilter) -> BoxStream<'static, Result<Entry>> {
        match &self.backend {
            Backend::Local(root) => {
                task::produce(local::walk(root.clone(), visible), 4096, Vec::len)
                    .map_ok(|entries| stream::iter(entries).map(Ok))
                    .try_flatten()
                    .boxed()
            }
            Backend::Remote(remote) => remote.walk(&self.root.path, visible),
        }
    }

    /// Reads and parses many small files at once, and yields the results in order.
    pub fn read_each<K, T>(
        &self,
        files: Vec<(K, Object)>,
        parse: impl Fn(K, &Object, Result<Bytes>) -> Result<T> + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<T>>
    where
        K: Send + 'static,
        T: Send + 'static,
    {
        let run_length = if self.is_local() {
            LOCAL_RUN.min(files.len().div_ceil(task::cores()))
        } else {
            1
        };
        let parse = Arc::new(parse);
        let job = move |run: Vec<(K, Object)>| {
            let parse = parse.clone();
            let work = async move {
                let mut fetched = Vec::new();
                for (key, object) in run {
                    let bytes = if let Object::Local(_) = object {
                        None
                    } else {
                        Some(object.read().await)
                    };
                    fetched.push((key, object, bytes));
                }
                let finish = move |(key, object, bytes): (K, Object, Option<Result<Bytes>>)| {
                    parse(key, &object, bytes.unwrap_or_else(|| object.read_local()))
                };
                task::compute_if(fetched.len() == LOCAL_RUN, move || {
                    Ok(fetched.into_iter().map(finish).collect::<Vec<_>>())
                })
                .await
            };
            Ok((1, work))
        };
        let runs = stream::iter(files).chunks(run_length.max(1)).map(job);
        task::read_ahead(runs, self.io_concurrency())
            .map_ok(stream::iter)
            .try_flatten()
            .boxed()
    }

    /// Deletes files below the root, and local folders that this leaves empty. A missing file is no error.
    pub async fn delete(&self, paths: Vec<String>) -> Result<()> {
        match &self.backend {
            _ if paths.is_empty() => Ok(()),
            Backend::Local(root) => {
                let root = root.clone();
                task::blocking(move || paths.iter().try_for_each(|path| local::delete(&root, path)))
                    .await
            }
            Backend::Remote(remote) => {
                remote
                    .delete(paths.iter().map(|path| self.key(path)).collect())
                    .await
            }
        }
    }

    /// Makes the names of newly written files durable. Their contents already are.
    pub async fn sync_names(&self, paths: &[String]) -> Result<()> {
        let Backend::Local(root) = &self.backend else {
            return Ok(());
        };
        let folders = paths
            .iter()
            .flat_map(|path| std::path::Path::new(path).ancestors().skip(1));
        let folders: Vec<_> = folders
            .collect::<BTreeSet<_>>()
            .into_iter()
            .map(|folder| root.join(folder))
            .collect();
        let sync = |run: &[PathBuf]| {
            let run = run.to_vec();
            async {
                task::blocking(move || run.iter().try_for_each(|folder| local::sync_folder(folder)))
                    .await
            }
        };
        task::in_parallel(folders.chunks(LOCAL_RUN).map(sync).collect(), REMOTE_WIDTH)
            .try_collect()
            .await
    }

    /// Refuses a store that would let two writers both create one commit.
    pub async fn check_create_if_absent(&self) -> Result<()> {
        match &self.backend {
            Backend::Local(_) => Ok(()),
            Backend::Remote(remote) => {
                remote
                    .check_create_if_absent(&self.key(&format!("{PRIVATE_DIRECTORY}/probe")))
                    .await
            }
        }
    }
}

impl fmt::Display for Storage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.backend {
            Backend::Local(root) => root.display().fmt(f),
            Backend::Remote(_) => f.write_str(&self.root.to_uri()),
        }
    }
}
