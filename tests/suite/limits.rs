//! Limits of the manual, at their values and past them. tests/interop/test_limits.py tries each
//! one on the binary, under a cap on memory.

use std::fs;
use std::sync::Arc;

use alluvium::ErrorKind::{Corrupt, InvalidInput, Unsupported};
use alluvium::sql::split;
use parquet::basic::{Repetition, Type as PhysicalType};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::Type;
use serde_json::{Value, json};

use crate::lake::*;

const TOO_DEEP: &str = "an expression may nest at most 256 deep";
const TOO_MANY_TERMS: &str = "an expression may have at most 4000000 terms";

async fn one_row() -> Lake {
    Lake::with(
        "(i long, b boolean, s string, a array<int>); INSERT INTO t VALUES (1, true, 'x', array(0))",
    )
    .await
}

fn nest(before: &str, core: &str, after: &str, levels: usize) -> String {
    format!("{}{core}{}", before.repeat(levels), after.repeat(levels))
}

#[tokio::test]
async fn each_way_to_nest_has_the_same_limit() {
    let lake = one_row().await;
    // An even number of levels leaves the column's value as it is.
    for (column, before, core, after) in [
        ("b", "NOT ", "b", ""),
        ("b", "! ", "b", ""),
        ("b", "(", "b", ")"),
        ("b", "b IN (", "b", ")"),
        ("b", "false NOT IN (", "b", ")"),
        ("b", "", "b", " IS NOT NULL"),
        ("b", "", "b", " IS NOT DISTINCT FROM b"),
        ("i", "- ", "i", ""),
        ("i", "~ ", "i", ""),
        ("i", "abs(", "i", ")"),
        ("i", "ceil(", "i", ")"),
        ("i", "CAST(", "i", " AS long)"),
        ("i", "CASE WHEN b THEN ", "i", " END"),
        ("i", "CASE ", "i", " WHEN 1 THEN 1 END"),
        ("i", "", "i", " * 1"),
        ("i", "", "i", " DIV 1"),
        ("i", "", "i", " >>> 0"),
        ("i", "", "i", "::long"),
        ("s", "substring(", "s", ", 1)"),
        ("s", "trim(", "s", ")"),
    ] {
        let update = |levels| {
            let value = nest(before, core, after, levels);
            format!("UPDATE t SET {column} = {value}")
        };
        lake.run(&update(256)).await;
        for levels in [257, 2000] {
            lake.refuses(&update(levels), InvalidInput, TOO_DEEP).await;
        }
    }
    assert_eq!(
        rows(lake.table.scan().select(["i", "b", "s"])).await,
        "1,true,x"
    );
}

#[tokio::test]
async fn syntax_that_the_parser_does_not_bound_overflows_no_stack() {
    let lake = one_row().await;
    for (before, core, after) in [
        ("INTERVAL ", "'1' DAY", ""),
        ("array<", "int", ""),
        ("x -> ", "i", ""),
        ("NOT b = ", "b", ""),
        ("a[", "0", "]"),
        ("", "i", ".i"),
        ("table(a ", "int", ")"),
    ] {
        let count = |levels| lake.table.scan().filter(nest(before, core, after, levels));
        assert_fails(count(5000).count().await, InvalidInput, TOO_DEEP);
        // These are no predicates at any depth.
        assert!(count(250).count().await.is_err(), "{before}");
    }
}

#[tokio::test]
async fn long_chains_and_lists_are_one_level() {
    let lake = one_row().await;
    for predicate in [
        nest("NOT b OR ", "b", "", 3000),
        nest("-i IN (-1, -2) AND ", "b", "", 3000),
        nest("CASE WHEN NOT b THEN 1 END IS NULL AND ", "b", "", 1000),
        nest("i DIV 1 BETWEEN 0 AND 1 AND ", "b", "", 2000),
        format!("({}) IS DISTINCT FROM false", nest("b OR ", "b", "", 3000)),
        format!("{} = 1", nest("position(", "'1'", ", '1')", 200)),
    ] {
        let scan = lake.table.scan().filter(predicate);
        assert_eq!(scan.count().await.unwrap(), 1);
    }
}

#[tokio::test]
async fn an_operand_that_is_repeated_counts_each_time() {
    let lake = one_row().await;
    for (before, after) in [
        ("nullif(", ", 0)"),
        ("nanvl(", ", 0)"),
        ("decode(", ", 0, 0, 1, 1)"),
        ("int(", " IN (i, 0))"),
    ] {
        let scan = |levels| {
            let predicate = format!("{} = 1", nest(before, "i", after, levels));
            lake.table.scan().filter(predicate)
        };
        assert_eq!(scan(5).count().await.unwrap(), 1);
        assert_fails(scan(100).count().await, InvalidInput, TOO_MANY_TERMS);
    }
}

#[test]
fn too_many_terms_are_refused_before_the_text_is_read_to_its_end() {
    // The column, the IN and the values. A tokenizer would fail at the open quote.
    let statement = format!("DELETE FROM t WHERE i IN ({}1) '", "1,".repeat(3_999_998));
    assert_fails(split(&statement), InvalidInput, TOO_MANY_TERMS);
}

#[test]
fn strings_and_comments_hold_no_terms() {
    let list = "1,".repeat(4_000_001);
    let statement = format!("DELETE FROM t WHERE s IN ('\\'{list}' /* /**/ {list} */)");
    assert_eq!(split(&statement).unwrap().len(), 1);
}

#[tokio::test]
async fn repeated_text_names_its_limit() {
    let lake = one_row().await;
    for value in [
        "repeat(s, 268435457)",
        "lpad(s, 268435457)",
        "space(268435457)",
    ] {
        let update = format!("UPDATE t SET s = {value}");
        lake.refuses(&update, InvalidInput, "(2^28) characters")
            .await;
    }
}

/// A file without rows, whose one leaf is below so many groups.
fn file_of_groups(groups: usize) -> Vec<u8> {
    let leaf = Type::primitive_type_builder("a", PhysicalType::INT32)
        .with_repetition(Repetition::OPTIONAL);
    let mut field = Arc::new(leaf.build().unwrap());
    for _ in 0..groups {
        let group = Type::group_type_builder("a").with_repetition(Repetition::OPTIONAL);
        field = Arc::new(group.with_fields(vec![field]).build().unwrap());
    }
    let root = Type::group_type_builder("root").with_fields(vec![field]);
    let root = Arc::new(root.build().unwrap());
    let writer = SerializedFileWriter::new(Vec::new(), root, Default::default());
    writer.unwrap().into_inner().unwrap()
}

/// The same file, with an unknown field of so many nested structs at the end of its footer.
fn with_nested_field(file: &[u8], levels: usize) -> Vec<u8> {
    let (start, tail) = file.split_at(file.len() - 9);
    let field = [
        vec![0x0c, 0xc8, 0x01],
        vec![0x1c; levels - 1],
        vec![0; levels],
    ]
    .concat();
    let length = u32::from_le_bytes(tail[1..5].try_into().unwrap()) + field.len() as u32;
    [start, &field, &[0], &length.to_le_bytes(), b"PAR1"].concat()
}

#[tokio::test]
async fn a_deep_footer_names_its_limit_and_its_file() {
    let lake = Lake::with("(id long)").await;
    let scan = async |file: Vec<u8>| {
        fs::write(lake.path("deep.parquet"), &file).unwrap();
        let add = json!({"path": "deep.parquet", "partitionValues": {}, "size": file.len(), "modificationTime": 0, "dataChange": true});
        lake.forge(1, &[json!({"add": add})]);
        lake.reopened().scan().collect().await
    };
    assert_eq!(text(&scan(file_of_groups(200)).await.unwrap()), "");
    let cause = "the groups of a schema may nest at most 200 deep";
    assert_fails(scan(file_of_groups(201)).await, Corrupt, cause);

    let flat = file_of_groups(0);
    assert_eq!(text(&scan(with_nested_field(&flat, 32)).await.unwrap()), "");
    let cause = "deep.parquet is damaged: its footer may nest at most 32 deep";
    assert_fails(scan(with_nested_field(&flat, 33)).await, Corrupt, cause);
}

fn struct_of(inner: Value) -> Value {
    let field = json!({"name": "a", "type": inner, "nullable": true, "metadata": {}});
    json!({"type": "struct", "fields": [field]})
}

fn array_of(inner: Value) -> Value {
    json!({"type": "array", "elementType": inner, "containsNull": true})
}

fn map_of(inner: Value) -> Value {
    json!({"type": "map", "keyType": "long", "valueType": inner, "valueContainsNull": true})
}

#[tokio::test]
async fn types_in_the_log_are_written_to_32_levels_and_read_to_41() {
    for wrap in [struct_of, array_of, map_of] {
        let lake = Lake::with("(id long); INSERT INTO t VALUES (1)").await;
        let with_levels = |levels| {
            let column = (0..levels).fold(json!("long"), |inner, _| wrap(inner));
            let mut metadata = lake.action(0, "metaData");
            metadata["schemaString"] = struct_of(column).to_string().into();
            lake.forge(2, &[json!({"metaData": metadata})]);
            lake.reopened()
        };
        let batches = with_levels(41).scan().collect().await.unwrap();
        assert_eq!(batches[0].column(0).null_count(), 1);
        let scanned = with_levels(42).scan().collect().await;
        assert_fails(scanned, Unsupported, "at most 41 deep");

        let insert = "INSERT INTO t VALUES (NULL)";
        let inserted = run_on(&with_levels(33), insert).await;
        assert_fails(inserted, InvalidInput, "at most 32 deep");
        run_on(&with_levels(32), insert).await.unwrap();
        assert_eq!(lake.reopened().scan().count().await.unwrap(), 2);
    }
}

#[tokio::test]
async fn a_member_of_commit_info_nests_32_deep() {
    let lake = Lake::with("(id long)").await;
    let nested = |levels| (0..levels).fold(json!(1), |inner: Value, _| json!([inner]));
    let append = |levels| {
        lake.table
            .append(ids([1]))
            .commit_info("deep", nested(levels))
    };
    append(32).await.unwrap();
    assert_eq!(lake.action(1, "commitInfo")["deep"], nested(32));
    assert_fails(append(33).await, InvalidInput, "more than 32 levels");
}
