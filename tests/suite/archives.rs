//! An archive is read as a folder is, and a damaged one is not read at all.

use alluvium::ErrorKind::InvalidInput;
use alluvium::import::{Format, Source};

use crate::input_files::*;
use crate::lake::*;

const TAR_BLOCK: usize = 512;

fn tar_of(members: &[(impl AsRef<str>, impl AsRef<[u8]>)]) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    for (path, bytes) in members {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.as_ref().len() as u64);
        tar.append_data(&mut header, path.as_ref(), bytes.as_ref())
            .unwrap();
    }
    tar.into_inner().unwrap()
}

fn archives_of(members: &[(&str, impl AsRef<[u8]>)]) -> [(&'static str, Vec<u8>); 4] {
    let padded = [gzip(tar_of(members)), vec![0; 700]].concat();
    [
        ("a.zip", zip_of(members)),
        ("a.tar", tar_of(members)),
        ("a.tgz", padded),
        ("download", gzip(zip_of(members))),
    ]
}

#[tokio::test]
async fn members_of_every_format_are_loaded() {
    let members = [
        ("./a.csv", b"id\n1\n".to_vec()),
        ("b.json", br#"{"id":2}"#.to_vec()),
        ("deep/c.parquet", parquet_of(3)),
        ("d.xlsx", xlsx_of(&[("Sales", 4)])),
        ("e.csv.gz", gzip("id\n5\n")),
        ("f.zip", zip_of(&[("g.csv", "id\n6\n")])),
        ("__MACOSX/._a.csv", vec![0, 5, 22, 7]),
        (".DS_Store", vec![0, 0, 0, 1]),
        ("~$d.xlsx", vec![3, 0]),
        ("_SUCCESS", Vec::new()),
    ];
    for (name, bytes) in archives_of(&members) {
        let loaded = load(name, bytes).await.unwrap();
        assert_eq!((&*loaded.rows, &*loaded.warnings), ("1 2 3 4 5 6", ""));
    }
}

#[tokio::test]
async fn a_member_of_unknown_extension_is_read_only_if_it_is_alone_or_has_a_format() {
    for (name, bytes) in archives_of(&[("a.txt", "id\n1\n")]) {
        assert_eq!(load(name, bytes).await.unwrap().rows, "1");
    }
    let members = [
        ("a.txt", "id\n1\n"),
        ("b.csv", "id\n2\n"),
        ("_c.csv", "id\n3\n"),
    ];
    for (name, bytes) in archives_of(&members) {
        let loaded = load(name, &bytes).await.unwrap();
        assert_eq!(loaded.rows, "2");
        assert_mentions(&loaded.warnings, "such as a.txt, for their extensions");
        assert_mentions(&loaded.warnings, "such as _c.csv");
        let all = load_with(name, bytes, |source| source.format(Format::Csv)).await;
        assert_eq!(all.unwrap().rows, "1 2");
    }
    for (name, bytes) in archives_of(&[("a.txt", "id\n1\n"), ("b.txt", "id\n2\n")]) {
        assert_fails(load(name, bytes).await, InvalidInput, "left out 2 of");
    }
}

#[tokio::test]
async fn folders_around_and_in_an_archive_become_columns() {
    let lake = Lake::empty_remote();
    let archive = zip_of(&[("day=5/a.csv", "id\n1\n"), ("day=6\\a.csv", "id\n2\n")]);
    lake.put("in/shop=x/a.zip", archive).await;
    lake.table.load(Source::new(["test:///in/"])).await.unwrap();
    assert_eq!(lake.rows().await, "1,x,5 2,x,6");
}

#[tokio::test]
async fn a_faulty_value_is_reported_with_its_member() {
    let archive = zip_of(&[("x.csv", "id\n1\nmany\n")]);
    let result = load_with("a.zip", archive, |source| source.schema("id long")).await;
    assert_fails(result, InvalidInput, "a.zip/x.csv, line 3");
}

#[tokio::test]
async fn thousands_of_members_are_loaded() {
    let members: Vec<_> = (0..2000)
        .map(|id| (format!("{id}.csv"), format!("id\n{id}\n")))
        .collect();
    let loaded = load("a.zip", zip_of(&members)).await.unwrap();
    assert_eq!(loaded.rows.split(' ').count(), members.len());
}

#[tokio::test]
async fn what_cannot_be_unpacked_whole_is_refused() {
    let members = [("x.csv", "id\n1234\n"), ("y.csv", "id\n2\n")];
    let zip = zip_of(&members);
    let tar = tar_of(&members);
    let directory = memchr::memmem::find(&zip, b"PK\x01\x02").unwrap();
    let with_entry_byte = |offset: usize, byte| {
        let mut changed = zip.clone();
        changed[directory + offset] = byte;
        changed
    };
    let mut bad_checksum = gzip(&tar);
    *bad_checksum.iter_mut().nth_back(5).unwrap() ^= 1;
    let outer = zip_of(&[("inner.zip", &zip)]);
    let outer_directory = memchr::memmem::rfind(&outer, b"PK\x01\x02").unwrap();
    let renamed = overwritten(zip.clone(), b"y.csv", b"x");
    let cases = [
        (
            overwritten(zip.clone(), b"1234", b"9"),
            "a/x.csv is damaged",
        ),
        (zip[..directory].to_vec(), "cut short"),
        (outer[..outer_directory].to_vec(), "cut short"),
        (with_entry_byte(8, 1), "a/x.csv is encrypted"),
        (with_entry_byte(10, 98), "a/x.csv is packed in a way"),
        (overwritten(renamed, b"y.csv", b"x"), "two members"),
        (tar[..TAR_BLOCK + 5].to_vec(), "a/x.csv is damaged or cut"),
        (tar[..2 * TAR_BLOCK].to_vec(), "cut short"),
        (tar.repeat(2), "goes on after its end"),
        (bad_checksum, "damaged"),
        (tar_of(&[members[0], members[0]]), "two members"),
        (zip_of(&[("t/_delta_log/0.json", "{}")]), "Delta table"),
        (zip_of(&members[..0]), "has no data files"),
    ];
    for (bytes, cause) in cases {
        assert_fails(load("a", bytes).await, InvalidInput, cause);
    }
}

#[tokio::test]
async fn archives_nest_three_deep() {
    let mut archive = zip_of(&[("a.csv", "id\n1\n")]);
    for _ in 0..2 {
        archive = zip_of(&[("a.zip", archive)]);
    }
    assert_eq!(load("a.zip", &archive).await.unwrap().rows, "1");
    let deeper = zip_of(&[("a.zip", archive)]);
    assert_fails(load("a.zip", deeper).await, InvalidInput, "more than 3");
}
