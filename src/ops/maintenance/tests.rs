//! What the maintenance verbs promise through the public API, on tables in temporary folders.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};

use crate::error::Hint;
use crate::{MemoryPool, Options, Table};

fn rows() -> RecordBatch {
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..100));
    RecordBatch::try_from_iter([("id", ids)]).unwrap()
}

#[tokio::test]
async fn verbs_that_read_rows_reserve_memory_and_give_it_back() {
    let folder = tempfile::tempdir().unwrap();
    let table = Table::new(folder.path()).unwrap();
    table.append(rows()).await.unwrap();
    table.append(rows()).await.unwrap();

    for verb in ["optimize", "index", "verify"] {
        let pool = MemoryPool::new(64 << 20);
        let options = Options::new().memory_pool(&pool);
        let table = options.table(folder.path()).unwrap();
        match verb {
            "optimize" => assert!(table.optimize().await.unwrap().committed),
            "index" => assert_eq!(table.create_index(["id"]).await.unwrap().files_indexed, 1),
            _ => assert_eq!(table.verify().data().await.unwrap().problems, []),
        }
        // The first holder gets half of a pool.
        assert!(pool.peak_reserved() >= pool.size() / 2, "{verb}");
        assert_eq!(pool.reserved(), 0, "{verb}");
    }
}

#[tokio::test]
async fn a_short_retention_is_refused_with_a_hint() {
    let folder = tempfile::tempdir().unwrap();
    let table = Table::new(folder.path()).unwrap();
    table.append(rows()).await.unwrap();
    let error = table.vacuum().retain(Duration::ZERO).await.unwrap_err();
    assert_eq!(error.hint(), Some(Hint::ForceVacuum));
    assert!(error.message().ends_with("still use"));
}

#[tokio::test]
async fn on_a_disk_a_file_like_a_folder_marker_is_kept_and_reported() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("done=yes");
    let file = std::fs::File::create(&path).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();

    let table = Table::new(folder.path()).unwrap();
    let created = table.append(rows()).await.unwrap();
    assert!(created.warnings.concat().contains("done=yes"));
    let vacuumed = table.vacuum().await.unwrap();
    assert_eq!(vacuumed.kept, ["done=yes"]);
    assert_eq!(vacuumed.deleted.files, 0);
    assert!(path.exists());
}
