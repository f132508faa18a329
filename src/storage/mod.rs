//! A table's files as bytes, on local disk or in an object store.
//!
//! A [`Storage`] stands for one table's root. It lists and deletes files, and gives an [`Object`]
//! for each path, which is read directly and written through an [`upload`]. [`staging`] tracks the
//! files that no commit names yet.
//!
//! There are two back ends. `local` and [`local_file`] call the file system, and sync what they
//! write. `remote` wraps the `object_store` client that `connect` builds, reads immutable files
//! through `cache`, and hides `secrets` in its errors. The layers above tell the two apart only by
//! their [`capabilities`].

mod cache;
pub mod capabilities;
mod connect;
mod entry;
mod local;
pub mod local_file;
pub mod object;
mod remote;
mod secrets;
pub mod settings;
pub mod staging;
pub mod upload;

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use self::capabilities::Capabilities;
pub use self::connect::parse_location;
pub use self::entry::{FileEntry, ListDetail, NameFilter};
pub use self::local::entry as local_entry;
use self::object::Object;
use self::remote::{REMOTE_CONCURRENCY, Remote};
use self::settings::HandleSettings;
use crate::error::{Result, bail};
use crate::protocol::paths::{ResolvedPath, TableRoot};
use crate::runtime::{prefetch, task, threads};

/// Where this library keeps its own files. Other engines' VACUUM leaves hidden folders at the root
/// alone.
pub const PRIVATE_DIRECTORY: &str = "_alluvium";

/// Local files or folders that one task on a blocking thread handles.
const LOCAL_TASK_FILES: usize = 64;
/// Syncs wait for the disk rather than for a core.
const SYNC_CONCURRENCY: usize = 32;
/// Entries that a walk of a local folder lists ahead of its consumer.
const WALK_READ_AHEAD: usize = 4096;

enum Backend {
    Local(PathBuf),
    Remote(Arc<Remote>),
}

/// The files below one table's root. Its methods take paths that are relative to the root, and not
/// encoded.
pub struct Storage {
    pub root: TableRoot,
    pub settings: HandleSettings,
    backend: Backend,
    /// The stores that the log's absolute paths lead to, by scheme and authority.
    other_stores: Mutex<HashMap<(String, String), Arc<Remote>>>,
}

impl Storage {
    /// Makes no request.
    pub fn open(root: TableRoot, settings: HandleSettings) -> Result<Arc<Self>> {
        let backend = match &settings.store {
            Some(store) => Backend::Remote(Remote::new(store.clone(), &root, &settings)),
            None if root.scheme == "file" => Backend::Local(local::path_of(&root)),
            None => {
                let store = connect::store(&root, &settings.options)?;
                Backend::Remote(Remote::new(store, &root, &settings))
            }
        };
        Ok(Arc::new(Self {
            root,
            settings,
            backend,
            other_stores: Mutex::default(),
        }))
    }

    /// The same location through the same client, with other settings.
    pub fn with_settings(&self, settings: HandleSettings) -> Arc<Self> {
        let backend = match &self.backend {
            Backend::Local(root) => Backend::Local(root.clone()),
            Backend::Remote(remote) => {
                Backend::Remote(Remote::new(remote.store.clone(), &self.root, &settings))
            }
        };
        Arc::new(Self {
            root: self.root.clone(),
            settings,
            backend,
            other_stores: Mutex::default(),
        })
    }

    /// Another location, with the same settings, and the same client if it is in the same store.
    pub fn open_beside(&self, root: TableRoot) -> Result<Arc<Self>> {
        let mut settings = self.settings.clone();
        settings.store = match &self.backend {
            Backend::Remote(remote) if self.is_same_store(&root) => Some(remote.store.clone()),
            _ => None,
        };
        Self::open(root, settings)
    }

    fn is_same_store(&self, other: &TableRoot) -> bool {
        other.scheme == self.root.scheme && other.authority == self.root.authority
    }

    pub fn capabilities(&self) -> Capabilities {
        match self.backend {
            Backend::Local(_) => Capabilities::LOCAL_DISK,
            Backend::Remote(_) => Capabilities::OBJECT_STORE,
        }
    }

    /// The table's folder, if it is on a local disk.
    pub fn local_path(&self) -> Option<&Path> {
        match &self.backend {
            Backend::Local(root) => Some(root),
            Backend::Remote(_) => None,
        }
    }

    /// How many reads or writes are worth having in flight at once.
    pub fn io_concurrency(&self) -> usize {
        let for_cores = 2 * threads::thread_count();
        match self.backend {
            Backend::Local(_) => for_cores,
            Backend::Remote(_) => REMOTE_CONCURRENCY.max(for_cores),
        }
    }

    /// Milliseconds since the epoch.
    pub fn now(&self) -> i64 {
        self.settings.clock.now().timestamp_millis()
    }

    /// A path as the object store names it.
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
            ResolvedPath::Inside(path) => return Ok(self.object(&path)),
            ResolvedPath::Outside(target) => target,
        };
        let remote = match &self.backend {
            Backend::Remote(remote) if self.is_same_store(&target) => remote.clone(),
            Backend::Local(_) if target.scheme == "file" => {
                return Ok(Object::Local(local::path_of(&target)));
            }
            // Whoever can write the log could otherwise make us read this machine's files.
            Backend::Remote(_) if target.scheme == "file" => bail!(
                Unsupported,
                "a table in an object store names the local file {uri}"
            ),
            _ => self.other_store(&target)?,
        };
        Ok(Object::Remote(remote, target.path, None))
    }

    /// The store that holds `target`, connected on first use.
    fn other_store(&self, target: &TableRoot) -> Result<Arc<Remote>> {
        let address = (target.scheme.clone(), target.authority.clone());
        let mut stores = task::lock(&self.other_stores);
        if let Some(known) = stores.get(&address) {
            return Ok(known.clone());
        }
        let store = connect::store(target, &self.settings.options)?;
        let remote = Remote::new(store, target, &self.settings);
        stores.insert(address, remote.clone());
        Ok(remote)
    }

    /// The files directly in `directory` whose names sort after `after`, in name order.
    pub async fn list(
        &self,
        directory: &str,
        after: &str,
        detail: ListDetail,
    ) -> Result<Vec<FileEntry>> {
        let mut entries = match &self.backend {
            Backend::Local(root) => {
                let root = root.clone();
                let directory = directory.to_owned();
                let after = after.to_owned();
                task::blocking(move || local::list(&root, &directory, &after, detail)).await?
            }
            Backend::Remote(remote) => {
                let listing = remote.list(&self.root.path, &self.key(directory), after);
                let mut entries: Vec<FileEntry> = listing.try_collect().await?;
                // An object store also lists what is in subfolders.
                entries.retain(|entry| {
                    let is_child = entry.path.len() == directory.len() + 1 + entry.name().len();
                    is_child && entry.name() > after
                });
                entries
            }
        };
        entries.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(entries)
    }

    /// Whether `directory` holds any file. Of a large remote one, this lists only the first page.
    pub async fn has_files_in(&self, directory: &str) -> Result<bool> {
        match &self.backend {
            Backend::Local(_) => {
                let entries = self.list(directory, "", ListDetail::Names).await?;
                Ok(!entries.is_empty())
            }
            Backend::Remote(remote) => {
                let mut listing = remote.list(&self.root.path, &self.key(directory), "");
                Ok(listing.try_next().await?.is_some())
            }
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

    /// Every file whose name and folders' names pass `visible`, in any order. Symbolic links are
    /// not followed.
    pub fn walk(&self, visible: NameFilter) -> BoxStream<'static, Result<FileEntry>> {
        match &self.backend {
            Backend::Local(root) => prefetch::produce(
                local::walk(root.clone(), visible),
                WALK_READ_AHEAD,
                Vec::len,
            )
            .map_ok(|entries| stream::iter(entries).map(Ok))
            .try_flatten()
            .boxed(),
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
        let files_per_task = match self.backend {
            Backend::Local(_) => files
                .len()
                .div_ceil(threads::thread_count())
                .clamp(1, LOCAL_TASK_FILES),
            Backend::Remote(_) => 1,
        };
        let parse = Arc::new(parse);
        let weight = 1;
        let tasks = stream::iter(files)
            .chunks(files_per_task)
            .map(move |files| Ok((weight, read_and_parse(files, parse.clone()))));
        task::read_ahead(tasks, self.io_concurrency())
            .map_ok(stream::iter)
            .try_flatten()
            .boxed()
    }

    /// Deletes files below the root, and local folders that this leaves empty. A missing file is no
    /// error.
    pub async fn delete(&self, paths: Vec<String>) -> Result<()> {
        if paths.is_empty() {
            return Ok(());
        }
        match &self.backend {
            Backend::Local(root) => {
                let root = root.clone();
                task::blocking(move || paths.iter().try_for_each(|path| local::delete(&root, path)))
                    .await
            }
            Backend::Remote(remote) => {
                let keys = paths.iter().map(|path| self.key(path)).collect();
                remote.delete(keys).await
            }
        }
    }

    /// Makes the names of newly written files durable. Their contents already are.
    pub async fn sync_names(&self, paths: &[String]) -> Result<()> {
        let Backend::Local(root) = &self.backend else {
            return Ok(());
        };
        let ancestors: BTreeSet<&Path> = paths
            .iter()
            .flat_map(|path| Path::new(path).ancestors().skip(1))
            .collect();
        let folders: Vec<_> = ancestors.iter().map(|folder| root.join(folder)).collect();
        let syncs = folders
            .chunks(LOCAL_TASK_FILES)
            .map(|chunk| sync_folders(chunk.to_vec()))
            .collect();
        task::in_parallel(syncs, SYNC_CONCURRENCY)
            .try_collect()
            .await
    }

    /// Makes files that another program wrote durable, with their names.
    pub async fn sync_files(&self, paths: &[String]) -> Result<()> {
        let Backend::Local(root) = &self.backend else {
            return Ok(());
        };
        let files: Vec<_> = paths.iter().map(|path| root.join(path)).collect();
        task::blocking(move || files.iter().try_for_each(|file| local::sync_file(file))).await?;
        self.sync_names(paths).await
    }

    /// Refuses a store that would let two writers both create one commit.
    pub async fn check_create_if_absent(&self) -> Result<()> {
        match &self.backend {
            Backend::Local(_) => Ok(()),
            Backend::Remote(remote) => {
                let probe = self.key(&format!("{PRIVATE_DIRECTORY}/probe"));
                remote.check_create_if_absent(&probe).await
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

async fn sync_folders(folders: Vec<PathBuf>) -> Result<()> {
    task::blocking(move || {
        folders
            .iter()
            .try_for_each(|folder| local::sync_folder(folder))
    })
    .await
}

/// One task of [`Storage::read_each`]. Remote files are fetched first; local ones are read on the
/// thread that parses.
async fn read_and_parse<K, T>(
    files: Vec<(K, Object)>,
    parse: Arc<impl Fn(K, &Object, Result<Bytes>) -> Result<T> + Send + Sync + 'static>,
) -> Result<Vec<Result<T>>>
where
    K: Send + 'static,
    T: Send + 'static,
{
    let mut fetched = Vec::new();
    for (key, object) in files {
        let remote_bytes = match object {
            Object::Local(_) => None,
            Object::Remote(..) => Some(object.read().await),
        };
        fetched.push((key, object, remote_bytes));
    }
    let is_large = fetched.len() == LOCAL_TASK_FILES;
    task::compute_if(is_large, move || {
        let mut parsed = Vec::with_capacity(fetched.len());
        for (key, object, remote_bytes) in fetched {
            let bytes = remote_bytes.unwrap_or_else(|| object.read_local());
            parsed.push(parse(key, &object, bytes));
        }
        Ok(parsed)
    })
    .await
}
