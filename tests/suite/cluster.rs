//! A scheduler and two executors, as processes on 127.0.0.1.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::time::Duration;

use crate::cli::{command, run};
use crate::lake::*;

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let seen = (0..12_000).any(|_| {
        std::thread::sleep(Duration::from_millis(10));
        holds()
    });
    assert!(seen, "gave up waiting until {what}");
}

/// Starts a process on two free ports in a row, and returns its address.
fn serve(lake: &Lake, words: &[&str]) -> (Process, String) {
    let is_free = |port: u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
    let port = std::iter::repeat_with(|| fastrand::u16(20_000..30_000))
        .find(|port| is_free(*port) && is_free(port + 1))
        .unwrap();
    let mut command = command(lake, words);
    command
        .args(["--port", &port.to_string(), "--spill-dir", "."])
        .stdout(Stdio::null())
        .stderr(Stdio::inherit());
    let (process, address) = (
        Process(command.spawn().unwrap()),
        format!("127.0.0.1:{port}"),
    );
    wait_until("it listens", || TcpStream::connect(&address).is_ok());
    (process, address)
}

#[tokio::test]
async fn a_cluster_gives_local_results_and_outlives_an_executor() {
    let lake = Lake::with(
        "(id long, p long) PARTITIONED BY (p) TBLPROPERTIES (delta.enableDeletionVectors = true, delta.columnMapping.mode = name)",
    )
    .await;
    let rows = batch([
        ("id", longs(0..240_000)),
        ("p", longs((0..240_000).map(|id| id % 24))),
    ]);
    lake.table
        .append(rows)
        .max_rows_per_file(4000)
        .await
        .unwrap();
    lake.run("DELETE FROM t WHERE id % 7 = 0; ALTER TABLE t RENAME COLUMN id TO k")
        .await;

    let (_scheduler, address) = serve(&lake, &["scheduler", "--executor-timeout", "8s"]);
    let [_survivor, victim] = [(); 2].map(|()| {
        serve(
            &lake,
            &["executor", "--scheduler", &address, "--tasks", "1"],
        )
    });
    let queries = "SELECT p, count(*), sum(k) FROM t GROUP BY p ORDER BY p;
                   SELECT k FROM t WHERE k < 30 AND pmod(k, 2) = 0 ORDER BY k;
                   SELECT count(*) FROM t a JOIN t VERSION AS OF 1 b ON a.k = b.id + 1 WHERE b.p = 3;
                   SELECT count(*) FROM (SELECT k FROM t WHERE k > 5 LIMIT 10);
                   SELECT k, k IN (SELECT p * 2 FROM t), rank() OVER (ORDER BY k) FROM t WHERE k < 4 ORDER BY k;
                   SELECT avg(k / 2.0), max(k + 0.5D) FROM t WHERE k > (SELECT max(k) - 9 FROM t);
                   SET TIME ZONE '+02:00';
                   SELECT count(DISTINCT _metadata.file_size) > 0, max(hour(timestamp_seconds(k))) FROM t WHERE k < 9;
                   SELECT * FROM t WHERE k < 0";
    let local = run(&lake, &["sql", "--table", "t=t", queries]);
    assert_eq!(
        run(
            &lake,
            &["sql", "--table", "t=t", "--cluster", &address, queries]
        ),
        local
    );

    let (before, version) = (lake.files("part-").len(), lake.version().await);
    let optimize = command(&lake, &["optimize", "t", "--cluster", &address])
        .spawn()
        .unwrap();
    wait_until("rewriting has begun", || {
        lake.files("part-").len() > before + 2
    });
    drop(victim);
    let ended = optimize.wait_with_output().unwrap();
    assert!(
        ended.status.success(),
        "{}",
        String::from_utf8_lossy(&ended.stderr)
    );
    let detail = lake.table.detail().await.unwrap();
    assert_eq!((detail.version, detail.num_files), (version + 1, 24));
    assert_eq!(run(&lake, &["sql", "--table", "t=t", queries]), local);
}
