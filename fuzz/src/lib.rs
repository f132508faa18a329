//! What the fuzz targets share. Any error is a fine answer; only a crash is not, nor a panic in a
//! task.
//!
//! Every table is in memory, and the library is built without `cloud`, so no input can reach the
//! network.

use std::sync::{Arc, OnceLock};

use alluvium::object_store::memory::InMemory;
use alluvium::object_store::path::Path;
use alluvium::object_store::{ObjectStore, ObjectStoreExt};
use alluvium::sql::{Session, split};
use alluvium::{Options, Table};
use futures::TryStreamExt;

const SCRIPT: &str = "
    CREATE TABLE t (i long, s string, d decimal(9,2), at timestamp, l array<int>, p int) PARTITIONED BY (p)
        TBLPROPERTIES (delta.enableDeletionVectors = true, delta.checkpointInterval = 3);
    INSERT INTO t VALUES (1, 'é', 1.5, '2024-01-01', array(1), 1), (2, NULL, NULL, NULL, NULL, 1);
    CREATE BLOOMFILTER INDEX ON t FOR COLUMNS (i);
    DELETE FROM t WHERE i = 2";

/// A table with a checkpoint, a deletion vector and an index, for one case to spoil.
pub struct Sample(Arc<InMemory>);

impl Sample {
    pub fn table(&self) -> Table {
        Options::new()
            .store(self.0.clone())
            .table("fuzz:///t")
            .unwrap()
    }

    pub async fn run(&self, script: &str) -> alluvium::Result<()> {
        let mut session = Session::new(Options::new().store(self.0.clone()));
        session.register("t", self.table());
        for statement in split(script)? {
            session.execute(statement).await?;
        }
        Ok(())
    }

    pub async fn paths(&self) -> Vec<Path> {
        self.0
            .list(None)
            .map_ok(|file| file.location)
            .try_collect()
            .await
            .unwrap()
    }

    pub async fn get(&self, path: &Path) -> Vec<u8> {
        self.0
            .get(path)
            .await
            .unwrap()
            .bytes()
            .await
            .unwrap()
            .into()
    }

    pub async fn put(&self, path: &Path, bytes: Vec<u8>) {
        self.0.put(path, bytes.into()).await.unwrap();
    }

    pub async fn read_everything(&self) {
        let table = self.table();
        let _ = table
            .scan()
            .filter("i = 1 OR s > 'a' OR d < 2 OR at IS NULL")
            .collect()
            .await;
        let _ = (
            table.history().await,
            table.verify().data().await,
            table.checkpoint().await,
        );
    }
}

pub fn with_sample(case: impl AsyncFnOnce(Sample)) {
    static ORIGINAL: OnceLock<Sample> = OnceLock::new();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap();
    let original = ORIGINAL.get_or_init(|| {
        let sample = Sample(Arc::default());
        runtime.block_on(sample.run(SCRIPT)).unwrap();
        sample
    });
    runtime.block_on(case(Sample(Arc::new(original.0.fork()))));
}
