//! Local tables on a disk whose system calls fail. `tests/faulty_disk/shim.rs` says how.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use alluvium::ErrorKind::{CommitOutcomeUnknown, Storage};
use tokio::runtime::{Builder, Runtime};

use crate::lake::*;

static SHIM: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let built = folder.path().join("shim.so");
    let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
    rustc
        .args(["--edition=2024", "--crate-type=cdylib", "-O", "-o"])
        .arg(&built);
    let status = rustc
        .arg(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/faulty_disk/shim.rs"
        ))
        .status()
        .unwrap();
    assert!(status.success());
    // Another run may have the old file loaded, so it is replaced and not written over.
    let shim = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("faulty_disk.so");
    std::fs::rename(built, &shim).unwrap();
    shim
});

/// Runs the calling test again in a process that has the shim, and there runs `body`.
pub fn under_shim(body: impl FnOnce()) {
    if std::env::var_os("ALLUVIUM_UNDER_SHIM").is_some() {
        return body();
    }
    let mut again = Command::new(std::env::current_exe().unwrap());
    again.args(["--exact", std::thread::current().name().unwrap()]);
    let output = again
        .env("LD_PRELOAD", &*SHIM)
        .env("ALLUVIUM_UNDER_SHIM", "1")
        .output()
        .unwrap();
    let [printed, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(
        output.status.success() && printed.contains("1 passed"),
        "{printed}{errors}"
    );
}

/// A runtime whose file calls run on a thread of this name, which chooses their faults.
pub fn runtime(thread_name: &str) -> Runtime {
    let mut builder = Builder::new_current_thread();
    builder
        .enable_time()
        .start_paused(true)
        .max_blocking_threads(1)
        .thread_name(thread_name)
        .build()
        .unwrap()
}

#[test]
fn a_commit_that_lands_and_then_reports_an_error_is_read_back() {
    under_shim(|| {
        let lake = block_on(Lake::with("(id long)"));
        let report = runtime("io-landing")
            .block_on(async { lake.table.append(ids([1])).await })
            .unwrap();
        assert_eq!((report.version, report.committed), (1, true));
        assert_eq!(
            (block_on(lake.version()), block_on(lake.rows())),
            (1, "1".into())
        );
    });
}

#[test]
fn a_commit_that_the_disk_refuses_is_a_certain_failure() {
    under_shim(|| {
        let lake = block_on(Lake::with("(id long)"));
        let refused = runtime("io-denied").block_on(async { lake.table.append(ids([1])).await });
        assert_fails(refused, Storage, "Permission denied");
        assert_eq!(
            (block_on(lake.version()), lake.files("part-")),
            (0, Vec::new())
        );
    });
}

#[test]
fn success_waits_for_the_data_the_commit_and_their_folders_to_be_synced() {
    under_shim(|| {
        let synced = [
            (Storage, "part-"),
            (Storage, "cannot sync"),
            (Storage, "1.json"),
            (CommitOutcomeUnknown, "_delta_log"),
        ];
        for (nth, (kind, what)) in (1..).zip(synced) {
            let lake = block_on(Lake::with("(id long)"));
            let result = runtime(&format!("io-sync-{nth}"))
                .block_on(async { lake.table.append(ids([1])).await });
            assert_fails(result, kind, what);
            assert_eq!(
                block_on(lake.rows()),
                if kind == Storage { "" } else { "1" }
            );
        }
    });
}
