//! How a shallow clone spells the original's files.

use serde_json::Value;

use super::beside;
use crate::lake::*;

/// Makes `t` a clone of a table in the folder `name` that has rows 2 and 3 and a deletion vector.
async fn clone_of(name: &str) -> Lake {
    let lake = Lake::empty();
    let original = beside(&lake, name);
    let write = original.append(ids([1, 2, 3]));
    let write = write.property("delta.enableDeletionVectors", "true");
    write.await.unwrap();
    original.delete("id = 1").await.unwrap();
    original.shallow_clone(&lake.table).await.unwrap();
    lake
}

#[tokio::test]
async fn absolute_paths_are_spelled_as_hadoop_spells_them() {
    let lake = clone_of("a b%é+~,#\u{a0}").await;
    let folder = lake.folder.path().display();
    let prefix = format!("file:{folder}/a%20b%25é+~,%23%C2%A0/");
    let add = lake.action(0, "add");
    for uri in [&add["path"], &add["deletionVector"]["pathOrInlineDv"]] {
        assert!(uri.as_str().unwrap().starts_with(&prefix), "{uri}");
    }
    lake.run("DELETE FROM t WHERE id = 2").await;
    assert_eq!(lake.rows().await, "3");
}

#[tokio::test]
async fn a_clone_with_three_slashes_is_read_changed_and_cloned() {
    let lake = clone_of("é").await;
    let respell = |action: &Value| {
        let text = action.to_string().replace("file:/", "file:///");
        serde_json::from_str(&text.replace('é', "%C3%A9")).unwrap()
    };
    let actions: Vec<Value> = lake.commit(0).iter().map(respell).collect();
    lake.forge(0, &actions);
    let table = lake.reopened();
    assert_eq!(lake.rows().await, "2 3");
    table.delete("id = 2").await.unwrap();
    assert_eq!(lake.rows().await, "3");
    let removed = lake.action(1, "remove");
    assert_eq!(removed["path"], lake.action(0, "add")["path"]);

    let second = beside(&lake, "second");
    table.shallow_clone(&second).await.unwrap();
    assert_eq!(rows(second.scan()).await, "3");
    let commit = lake.path("../second").join(log_name(0, "json"));
    let commit = std::fs::read_to_string(commit).unwrap();
    assert!(!commit.contains(r#""path":"file://"#), "{commit}");
}
