//! Files as a relation, here a MERGE's source, and COPY INTO with a SELECT list.

use alluvium::ErrorKind::{InvalidInput, Unsupported};
use alluvium::sql::Output;

use crate::lake::*;

/// Returns the folder that holds `files`.
fn write(lake: &Lake, files: &[(&str, &str)]) -> String {
    let folder = lake.path("").with_file_name("in");
    for (name, text) in files {
        let path = folder.join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    folder.display().to_string().replace('\\', "/")
}

fn merge_from(relation: &str) -> String {
    format!(
        "CREATE OR REPLACE TABLE t (k int);
         MERGE WITH SCHEMA EVOLUTION INTO t USING {relation} ON false
         WHEN NOT MATCHED THEN INSERT *"
    )
}

/// The relation's columns, and then its rows, each after a NULL.
async fn read(lake: &Lake, relation: &str) -> String {
    lake.run(&merge_from(relation)).await;
    let columns = lake.table.detail().await.unwrap().columns;
    format!("{}: {}", columns[1..].join(", "), lake.rows().await)
}

#[tokio::test]
async fn a_format_and_a_path_read_as_in_spark() {
    let lake = Lake::empty();
    let folder = write(
        &lake,
        &[
            ("a.csv", "id,name\n1,a\n2, b\n\n,\n3,NA\n4,\"\"\n"),
            ("semi.csv", "a;b\n1;2\n"),
            ("a.json", r#"{"z":1,"a":"2024-01-02","B":"12"}"#),
            ("b.json", r#"{"z":2,"m":{"y":1.5,"b":true}}"#),
        ],
    );
    assert_eq!(
        read(&lake, &format!("csv.`{folder}/a.csv`")).await,
        "_c0 string, _c1 string: NULL,1,a NULL,2, b NULL,3,NA NULL,4,NULL NULL,NULL,NULL NULL,id,name"
    );
    assert_eq!(
        read(&lake, &format!("CSV.`{folder}/semi.csv`")).await,
        "_c0 string: NULL,1;2 NULL,a;b"
    );
    assert_eq!(
        read(&lake, &format!("json.`{folder}/a.json`")).await,
        "B string, a string, z long: NULL,12,2024-01-02,1"
    );
    let both = read(&lake, &format!("json.`{folder}/*.json`")).await;
    assert!(
        both.ends_with(" NULL,NULL,NULL,{b: true, y: 1.5},2"),
        "{both}"
    );
}

#[tokio::test]
async fn read_files_takes_a_header_types_and_the_folders_of_a_glob() {
    let lake = Lake::empty();
    let folder = write(
        &lake,
        &[
            ("p=x/a.csv", "id,name\n1,a\n"),
            ("p=y/b.csv", "id\n2\n"),
            ("_SUCCESS", "done\n"),
        ],
    );
    for (options, expected) in [
        (
            "",
            "id long, name string, p string: NULL,1,a,x NULL,2,NULL,y",
        ),
        (
            ", inferColumnTypes => false",
            "id string, name string, p string: NULL,1,a,x NULL,2,NULL,y",
        ),
        (
            ", schema => 'id double'",
            "id double, p string: NULL,1.0,x NULL,2.0,y",
        ),
    ] {
        for path in [folder.clone(), format!("{folder}/*")] {
            let relation = format!("read_files('{path}', format => 'csv'{options})");
            assert_eq!(read(&lake, &relation).await, expected, "{relation}");
        }
    }
    let unknown = merge_from(&format!("read_files('{folder}', colour => 'red')"));
    assert_fails(lake.try_run(&unknown).await, InvalidInput, "colour");
}

#[tokio::test]
async fn a_glob_reads_the_data_files_of_a_table() {
    let lake = Lake::empty();
    lake.run("CREATE TABLE u (s string); INSERT INTO u VALUES ('a'); INSERT INTO u VALUES ('b')")
        .await;
    let table = lake.path("").with_file_name("u");
    let table = table.display().to_string().replace('\\', "/");
    let files = read(&lake, &format!("parquet.`{table}/*.parquet`")).await;
    assert_eq!(files, "s string: NULL,a NULL,b");
    let whole = merge_from(&format!("parquet.`{table}`"));
    assert_fails(lake.try_run(&whole).await, InvalidInput, "Delta table");
}

#[tokio::test]
async fn copy_into_computes_its_columns_and_loads_each_file_once() {
    let lake = Lake::with("(id int, name string, price string)").await;
    let folder = write(&lake, &[("a.csv", "id,name,p\n1,a,1.50\n2,b,2.00\n")]);
    let copy =
        |items| format!("COPY INTO t FROM (SELECT {items} FROM '{folder}') FILEFORMAT = CSV");
    lake.refuses(&copy("upper(name)"), InvalidInput, "AS").await;
    lake.refuses(&copy("name AS id"), InvalidInput, "'a'").await;
    lake.refuses(&copy("*, 1 id"), InvalidInput, "twice").await;
    for _ in 0..2 {
        lake.run(&copy("id::long, upper(name) name, p AS price"))
            .await;
        assert_eq!(lake.rows().await, "1,A,1.50 2,B,2.00");
    }
}

#[tokio::test]
async fn a_schema_names_csv_columns_by_position() {
    let lake = Lake::empty();
    let folder = write(&lake, &[("p=x/a.csv", "id,name\n4,NA\n")]);
    for (schema, expected) in [
        (
            "name string, id string",
            "name string, id string, p string: NULL,4,NA,x",
        ),
        (
            "a long, b string",
            "a long, b string, p string: NULL,4,NA,x",
        ),
        ("name string", "name string, p string: NULL,4,x"),
        (
            "a long, p string, b string",
            "a long, p string, b string: NULL,4,x,NA",
        ),
    ] {
        let relation = format!("read_files('{folder}', schema => '{schema}')");
        assert_eq!(read(&lake, &relation).await, expected);
    }
    lake.run(&format!(
        "CREATE OR REPLACE TABLE t (name string, id string, p string);
         COPY INTO t FROM '{folder}' FORMAT_OPTIONS ('schema' = 'name string, id string')"
    ))
    .await;
    assert_eq!(lake.rows().await, "NA,4,x");
}

#[tokio::test]
async fn a_select_list_sees_cells_as_a_query_does() {
    let lake = Lake::with("(id int, name string)").await;
    let text = "id,name,blank,padded\n1,\"\",, x\n2,b,,y\n";
    let folder = write(&lake, &[("a.csv", text)]);
    let copy = format!("COPY INTO t FROM (SELECT id, name FROM '{folder}')");
    let Output::Loaded(report) = lake.run(&copy).await else {
        panic!("not a load");
    };
    assert_eq!(lake.rows().await, "1,NULL 2,b");
    assert_eq!(report.write.warnings, Vec::<String>::new());
}

#[tokio::test]
async fn a_select_list_reads_file_metadata_which_a_star_leaves_out() {
    let lake = Lake::with("(id int, f string, size int, is_local boolean, year int)").await;
    let folder = write(&lake, &[("a.csv", "id\n1\n2\n"), ("b.csv", "id\n3\n")]);
    for name in ["a.csv", "b.csv"] {
        let file = std::fs::File::options()
            .write(true)
            .open(format!("{folder}/{name}"));
        let in_2001 = std::time::UNIX_EPOCH + std::time::Duration::from_secs(1_000_000_000);
        file.unwrap().set_modified(in_2001).unwrap();
    }
    lake.run(&format!(
        "COPY INTO t FROM (
           SELECT *, _metadata.file_name f, _METADATA.file_size size,
             _metadata.file_path LIKE 'file:/%/in/_.csv' is_local,
             year(_metadata.file_modification_time) AS year
           FROM '{folder}')"
    ))
    .await;
    assert_eq!(
        lake.rows().await,
        "1,a.csv,7,true,2001 2,a.csv,7,true,2001 3,b.csv,5,true,2001"
    );
}

#[tokio::test]
async fn a_column_of_the_files_hides_their_metadata() {
    let lake = Lake::with("(_metadata string, copy string)").await;
    let folder = write(&lake, &[("a.csv", "_metadata\nown\n")]);
    lake.run(&format!(
        "COPY INTO t FROM (SELECT *, _metadata copy FROM '{folder}')"
    ))
    .await;
    assert_eq!(lake.rows().await, "own,own");
}

#[tokio::test]
async fn csv_options_are_honoured_or_refused() {
    let lake = Lake::empty();
    let folder = write(&lake, &[("a.csv", "s\n\"a\"\"b\"\n")]);
    let relation = |options| format!("read_files('{folder}', {options})");
    let usual = relation(r#"quote => '"', escape => '"', mode => 'failfast'"#);
    assert_eq!(read(&lake, &usual).await, "s string: NULL,a\"b");
    let unquoted = relation("quote => ''");
    assert_eq!(read(&lake, &unquoted).await, "s string: NULL,\"a\"\"b\"");
    let permissive = merge_from(&relation("mode => 'PERMISSIVE'"));
    assert_fails(lake.try_run(&permissive).await, Unsupported, "PERMISSIVE");
}

#[cfg(feature = "datafusion")]
#[tokio::test]
async fn a_query_reads_file_metadata() {
    let lake = Lake::empty();
    let folder = write(
        &lake,
        &[("a.csv", "id\n7\n"), ("b.csv", "_metadata\nown\n")],
    );
    for (file, list, expected) in [
        (
            "a",
            "*, _metadata.file_name, _metadata.file_size",
            "7,a.csv,5",
        ),
        ("b", "*, _metadata AS copy", "own,own"),
    ] {
        let query = format!("SELECT {list} FROM read_files('{folder}/{file}.csv')");
        lake.run(&format!("CREATE OR REPLACE TABLE t AS {query}"))
            .await;
        assert_eq!(lake.rows().await, expected);
    }
}
