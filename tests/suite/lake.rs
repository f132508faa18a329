//! A table to test on, and short ways to fill and inspect it.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use alluvium::arrow::array::{ArrayRef, BooleanArray, Int64Array, RecordBatch};
use alluvium::arrow::compute::{concat_batches, filter_record_batch};
use alluvium::arrow::util::display::{ArrayFormatter, FormatOptions};
use alluvium::chrono::{DateTime, TimeDelta, Utc};
use alluvium::object_store::ObjectStoreExt;
use alluvium::sql::{Output, Session, split};
use alluvium::{Clock, ErrorKind, Options, Result, Scan, Table};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde_json::{Value, json};

use crate::store::{Client, Disk, Fate, Request};

pub const VECTORS: &str = "TBLPROPERTIES (delta.enableDeletionVectors = true)";
pub const DAY: Duration = Duration::from_secs(86_400);

/// The real time, plus what a test has skipped.
#[derive(Default)]
pub struct Calendar(AtomicI64);

impl Calendar {
    pub fn skip(&self, time: Duration) {
        self.0.fetch_add(time.as_millis() as i64, Ordering::SeqCst);
    }
}

impl Clock for Calendar {
    fn now(&self) -> DateTime<Utc> {
        Utc::now() + TimeDelta::milliseconds(self.0.load(Ordering::SeqCst))
    }
}

/// A table named `t`, in a folder or in the test store.
pub struct Lake {
    pub table: Table,
    pub options: Options,
    pub folder: tempfile::TempDir,
    pub calendar: Arc<Calendar>,
    pub store: Client,
}

impl Lake {
    fn new(is_local: bool) -> Self {
        let (folder, calendar) = (tempfile::tempdir().unwrap(), Arc::new(Calendar::default()));
        let (store, options) = (
            Client::new(&Disk::new(calendar.clone())),
            Options::new().clock(calendar.clone()),
        );
        let options = if is_local {
            options
        } else {
            options.store(Arc::new(store.clone()))
        };
        let location = if is_local {
            folder.path().join("t")
        } else {
            "test:///t".into()
        };
        Self {
            table: options.table(location).unwrap(),
            options,
            folder,
            calendar,
            store,
        }
    }

    pub fn empty() -> Self {
        Self::new(true)
    }

    pub fn empty_remote() -> Self {
        Self::new(false)
    }

    /// `script` follows `CREATE TABLE t`.
    pub async fn with(script: &str) -> Self {
        Self::empty().created(script).await
    }

    pub async fn remote(script: &str) -> Self {
        Self::empty_remote().created(script).await
    }

    async fn created(self, script: &str) -> Self {
        self.run(&format!("CREATE TABLE t {script}")).await;
        self
    }

    /// A handle that has read nothing yet.
    pub fn reopened(&self) -> Table {
        self.options.table(self.table.url()).unwrap()
    }

    /// A handle on the test store whose requests meet no hook.
    pub fn rival(&self) -> Table {
        self.options
            .clone()
            .store(Arc::new(Client::new(&self.store.disk)))
            .table(self.table.url())
            .unwrap()
    }

    pub async fn try_run(&self, script: &str) -> Result<Output> {
        let mut session = Session::new(self.options.clone());
        if self.table.url().starts_with("file:") {
            session = session.warehouse(self.folder.path().to_str().unwrap());
        }
        run_in(session, &self.table, script).await
    }

    pub async fn run(&self, script: &str) -> Output {
        self.try_run(script)
            .await
            .unwrap_or_else(|error| panic!("{script}: {error:?}"))
    }

    /// Checks that `script` fails, naming `cause`, and commits nothing.
    pub async fn refuses(&self, script: &str, kind: ErrorKind, cause: &str) {
        let before = self.version().await;
        assert_fails(self.try_run(script).await, kind, cause);
        assert_eq!(self.version().await, before, "{script}");
    }

    pub async fn version(&self) -> u64 {
        self.table.snapshot().await.unwrap().version()
    }

    pub async fn rows(&self) -> String {
        rows(self.reopened().scan()).await
    }

    /// The rows that match, which must be the same with and without skipping.
    pub async fn matching(&self, predicate: &str) -> String {
        let table = self.reopened();
        let found = rows(table.scan().filter(predicate)).await;
        assert_eq!(
            found,
            rows(table.scan().filter(predicate).skipping(false)).await,
            "{predicate}"
        );
        let unskipped = table
            .scan()
            .filter(predicate)
            .skipping(false)
            .count()
            .await
            .unwrap();
        assert_eq!(
            table.scan().filter(predicate).count().await.unwrap(),
            unskipped,
            "{predicate}"
        );
        found
    }

    pub async fn files_for(&self, predicate: &str) -> usize {
        self.reopened()
            .scan()
            .filter(predicate)
            .files()
            .await
            .unwrap()
            .into_vec()
            .await
            .unwrap()
            .len()
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join("t").join(relative)
    }

    /// Puts a small file into the table's folder, at the calendar's time.
    pub fn write_file(&self, relative: &str) {
        let path = self.path(relative);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, "x").unwrap();
        std::fs::File::open(path)
            .unwrap()
            .set_modified(self.calendar.now().into())
            .unwrap();
    }

    /// Has another writer run `script` just before our next commit.
    pub fn interrupt(&self, script: &'static str) {
        let rival = self.rival();
        self.before_request(Request::is_commit, async move {
            drop(run_on(&rival, script).await.unwrap())
        });
    }

    /// Runs `event` while the first request for which `is_due` holds is on its way.
    pub fn before_request(
        &self,
        is_due: impl Fn(&Request) -> bool + Send + Sync + 'static,
        event: impl Future<Output = ()> + Send + 'static,
    ) {
        let event = Mutex::new(Some(event));
        self.store.set_hook(move |request| {
            let event = event.lock().unwrap().take_if(|_| is_due(&request));
            async move {
                if let Some(event) = event {
                    event.await;
                }
                Fate::Pass
            }
        });
    }

    pub fn log_file(&self, version: u64, extension: &str) -> PathBuf {
        self.path(&format!("_delta_log/{version:020}.{extension}"))
    }

    /// The files below the table's folder whose paths contain `part`.
    pub fn files(&self, part: &str) -> Vec<PathBuf> {
        let mut found = files_below(&self.path(""));
        found.retain(|(name, _)| name.contains(part));
        found.into_iter().map(|(_, path)| path).collect()
    }

    pub fn commit(&self, version: u64) -> Vec<Value> {
        json_lines(&std::fs::read(self.log_file(version, "json")).unwrap())
    }

    pub fn actions(&self, version: u64, kind: &str) -> Vec<Value> {
        self.commit(version)
            .into_iter()
            .filter_map(|action| action.get(kind).cloned())
            .collect()
    }

    pub fn action(&self, version: u64, kind: &str) -> Value {
        let [only] = &self.actions(version, kind)[..] else {
            panic!("version {version} should have one {kind}")
        };
        only.clone()
    }

    pub fn stats(&self, version: u64) -> Value {
        serde_json::from_str(self.action(version, "add")["stats"].as_str().unwrap()).unwrap()
    }

    /// Writes a commit as another engine would: with no checksum file.
    pub fn forge(&self, version: u64, actions: &[Value]) {
        let _ = std::fs::remove_file(self.log_file(version, "crc"));
        std::fs::create_dir_all(self.path("_delta_log")).unwrap();
        std::fs::write(
            self.log_file(version, "json"),
            actions
                .iter()
                .map(|it| format!("{it}\n"))
                .collect::<String>(),
        )
        .unwrap();
    }

    /// Gives the one file of a commit another writer's statistics.
    pub fn forge_stats(&self, version: u64, stats: &str) {
        let mut add = self.action(version, "add");
        (add["stats"], add["tags"]) = (stats.into(), Value::Null);
        self.forge(version, &[json!({"add": add})]);
    }

    /// A file of the table in the test store.
    pub async fn stored(&self, relative: &str) -> Option<Vec<u8>> {
        let file = self
            .store
            .disk
            .live
            .get(&format!("t/{relative}").into())
            .await
            .ok()?;
        Some(file.bytes().await.unwrap().into())
    }

    /// Writes a file anywhere in the test store, meeting no hook.
    pub async fn put(&self, key: &str, bytes: impl Into<Vec<u8>>) {
        Client::new(&self.store.disk)
            .put(&key.into(), bytes.into().into())
            .await
            .unwrap();
    }

    /// The requests since the last call.
    pub fn requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.store.requests.lock().unwrap())
    }
}

/// Each file below `folder`, in order, with its relative path.
pub fn files_below(folder: &Path) -> Vec<(String, PathBuf)> {
    let pattern = format!("{}/**/*", glob::Pattern::escape(folder.to_str().unwrap()));
    let mut files = Vec::new();
    for path in glob::glob(&pattern).unwrap().flatten() {
        if path.is_file() {
            let relative = path.strip_prefix(folder).unwrap().to_str().unwrap();
            files.push((relative.replace('\\', "/"), path));
        }
    }
    files
}

pub async fn run_in(mut session: Session, table: &Table, script: &str) -> Result<Output> {
    session.register("t", table.clone());
    let mut last = None;
    for statement in split(script)? {
        last = Some(session.execute(statement).await?);
    }
    Ok(last.unwrap())
}

pub async fn run_on(table: &Table, script: &str) -> Result<Output> {
    run_in(Session::new(Options::new()), table, script).await
}

/// Each row with commas between its values.
pub fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let (options, mut lines) = (FormatOptions::new().with_null("NULL"), Vec::new());
    for batch in batches {
        let columns: Vec<_> = batch
            .columns()
            .iter()
            .map(|it| ArrayFormatter::try_new(it, &options).unwrap())
            .collect();
        let line = |row| {
            columns
                .iter()
                .map(|it| it.value(row).to_string())
                .collect::<Vec<_>>()
                .join(",")
        };
        lines.extend((0..batch.num_rows()).map(line));
    }
    lines
}

/// The rows sorted as text, with spaces between them.
pub fn text(batches: &[RecordBatch]) -> String {
    let mut lines = lines(batches);
    lines.sort();
    lines.join(" ")
}

pub async fn rows(scan: Scan) -> String {
    text(&scan.collect().await.unwrap())
}

/// A name as Spark gives its data files.
pub fn writers_name(nth: u8) -> String {
    format!("part-00000-3a0d65cd-4056-49b8-937b-95f9e3ee90{nth:02x}-c000.snappy.parquet")
}

pub fn log_name(version: u64, extension: &str) -> String {
    format!("_delta_log/{version:020}.{extension}")
}

pub fn json_lines(bytes: &[u8]) -> Vec<Value> {
    serde_json::Deserializer::from_slice(bytes)
        .into_iter()
        .map(|line| line.unwrap())
        .collect()
}

/// A checkpoint with only the rows that `keep` chooses.
pub fn filtered_checkpoint(
    checkpoint: Vec<u8>,
    keep: impl FnOnce(&RecordBatch) -> BooleanArray,
) -> Vec<u8> {
    let reader = ParquetRecordBatchReaderBuilder::try_new(bytes::Bytes::from(checkpoint)).unwrap();
    let rows = concat_batches(
        &reader.schema().clone(),
        &reader.build().unwrap().flatten().collect::<Vec<_>>(),
    )
    .unwrap();
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), None).unwrap();
    writer
        .write(&filter_record_batch(&rows, &keep(&rows)).unwrap())
        .unwrap();
    writer.into_inner().unwrap()
}

pub fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

pub fn longs(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

pub fn ids(values: impl IntoIterator<Item = i64>) -> RecordBatch {
    batch([("id", longs(values))])
}

#[track_caller]
pub fn assert_fails<T>(result: Result<T>, kind: ErrorKind, cause: &str) {
    let Err(error) = result else {
        panic!("expected an error that names {cause}")
    };
    assert!(
        error.kind() == kind && error.to_string().contains(cause),
        "expected {kind:?} with {cause}, got {error:?}"
    );
}

/// Runs one case of a property test.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(work)
}

/// `PROPTEST_CASES` asks for more.
pub fn cases(count: u32) -> proptest::test_runner::Config {
    let cases = std::env::var("PROPTEST_CASES").map_or(count, |asked| asked.parse().unwrap());
    proptest::test_runner::Config {
        cases,
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Default::default()
    }
}
