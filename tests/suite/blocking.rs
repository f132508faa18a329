//! The API without an async runtime.

use alluvium::arrow::array::RecordBatchReader;
use alluvium::blocking::{Wait, WaitEach};
use alluvium::{Batches, ErrorKind, Table};

use crate::lake::*;

#[test]
fn plain_threads_write_change_and_read_one_table() {
    let folder = tempfile::tempdir().unwrap();
    assert_fails(
        Table::open(folder.path()).wait(),
        ErrorKind::NotFound,
        "table",
    );
    let table = Table::new(folder.path()).unwrap();
    table.create("id long").wait().unwrap();
    std::thread::scope(|threads| {
        for id in 0..4 {
            let table = &table;
            threads.spawn(move || table.append(ids([id])).wait().unwrap());
        }
    });
    let writer = table.stream_writer().wait().unwrap();
    writer.write(ids([4])).wait().unwrap();
    writer.flush().wait().unwrap();
    assert_eq!(table.delete("id = 0").wait().unwrap().rows, 1);

    let batches: Vec<_> = table
        .scan()
        .stream()
        .wait()
        .unwrap()
        .wait_each()
        .map(Result::unwrap)
        .collect();
    assert_eq!(text(&batches), "1 2 3 4");
    assert_eq!(table.scan().files().wait().unwrap().wait_each().count(), 4);

    let reader = table.scan().stream().wait().unwrap().into_reader();
    assert_eq!(reader.schema().field(0).name(), "id");
    let copy = Table::new("memory:///copy").unwrap();
    assert_eq!(
        copy.append(Batches::from_reader(reader))
            .wait()
            .unwrap()
            .rows,
        4
    );
}

#[tokio::test]
async fn waiting_inside_another_runtime_neither_panics_nor_hangs() {
    let table = Table::new("memory:///t").unwrap();
    for id in 0..50 {
        table.append(ids([id])).wait().unwrap();
    }
    assert_eq!(
        table.scan().stream().wait().unwrap().wait_each().count(),
        50
    );
}
