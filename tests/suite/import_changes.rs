//! An input that changes while it is read is never loaded as a mixture.

use std::sync::atomic::{AtomicBool, Ordering};

use alluvium::ErrorKind::Storage;
use alluvium::import::Source;
use alluvium::object_store::ObjectStoreExt;

use crate::lake::*;
use crate::store::Client;

#[tokio::test]
async fn a_remote_file_that_is_replaced_after_the_listing_is_refused() {
    for location in ["test:///in/a.csv", "test:///in/", "test:///in/*.csv"] {
        let lake = Lake::remote("(amount long)").await;
        lake.put("in/a.csv", "amount\n10\n").await;
        let other = Client::new(&lake.store.disk);
        lake.before_request(
            |request| request.verb == "GET" && request.path.ends_with("a.csv"),
            async move {
                drop(
                    other
                        .put(&"in/a.csv".into(), "amount\n25000\n".into())
                        .await
                        .unwrap(),
                )
            },
        );
        let result = lake.table.load(Source::new([location])).await;
        assert_eq!(lake.rows().await, "", "{location}");
        assert_fails(result, Storage, "a.csv changed while it was read");
        lake.table.load(Source::new([location])).await.unwrap();
        assert_eq!(lake.rows().await, "25000");
    }
}

#[tokio::test]
async fn a_local_file_that_changes_between_or_during_the_passes_is_refused() {
    for stage in ["examining", "loading"] {
        let lake = Lake::with("(amount long)").await;
        let path = lake.folder.path().join("a.csv");
        std::fs::write(&path, "amount\n10\n").unwrap();
        let source = Source::new([&path]);
        let is_changed = AtomicBool::new(false);
        let change = move |progress: alluvium::Progress| {
            if progress.stage == stage
                && progress.done > 0
                && !is_changed.swap(true, Ordering::SeqCst)
            {
                std::fs::write(&path, "amount\n25000\n").unwrap();
            }
        };
        assert_fails(
            lake.table.load(source).on_progress(change).await,
            Storage,
            "a.csv changed while it was read",
        );
        assert_eq!((lake.version().await, lake.files("part-")), (0, Vec::new()));
    }
}
