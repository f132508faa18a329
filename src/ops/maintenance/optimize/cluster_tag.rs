//! The `alluvium.cluster` tag, by which OPTIMIZE recognises the files that it has already sorted.
//!
//! Its value is `columns:sizing:run`. The files of one run were sorted together, so their key
//! ranges barely overlap.

use std::fmt;

use xxhash_rust::xxh64::xxh64;

use crate::protocol::actions::Add;

/// The tag's key in `add.tags`.
pub const CLUSTER_TAG: &str = "alluvium.cluster";
/// Our name in `add.clusteringProvider`.
pub const CLUSTERING_PROVIDER: &str = "alluvium";

/// The parts of the tag's value.
#[derive(Debug, PartialEq)]
pub struct ClusterTag<'a> {
    /// See [`hash_columns`].
    pub columns_hash: &'a str,
    /// See [`format_sizing`].
    pub sizing: &'a str,
    pub run_id: &'a str,
}

impl<'a> ClusterTag<'a> {
    /// The file's tag, if it has a well-formed one.
    pub fn from_add(add: &'a Add) -> Option<Self> {
        let parts: Vec<_> = add.tags.get(CLUSTER_TAG)?.split(':').collect();
        match parts[..] {
            [columns_hash, sizing, run_id] => Some(Self {
                columns_hash,
                sizing,
                run_id,
            }),
            _ => None,
        }
    }
}

impl fmt::Display for ClusterTag<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.columns_hash, self.sizing, self.run_id)
    }
}

/// The target as `bytes/rows`, with 0 for no limit on rows.
pub fn format_sizing(target_bytes: u64, max_rows: Option<u64>) -> String {
    format!("{target_bytes}/{}", max_rows.unwrap_or(0))
}

/// Identifies the sort columns, each given as the physical names along its path. Tables store this
/// value.
pub fn hash_columns(physical_paths: &[Vec<&str>]) -> String {
    let text = format_columns(physical_paths);
    format!("{:016x}", xxh64(text.as_bytes(), 0))
}

/// The text that is hashed, such as `[["id"], ["address", "zip"]]`.
fn format_columns(physical_paths: &[Vec<&str>]) -> String {
    let paths = physical_paths
        .iter()
        .map(|path| format_list(path.iter().map(|name| quote(name))));
    format_list(paths)
}

fn format_list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", items.collect::<Vec<_>>().join(", "))
}

fn quote(name: &str) -> String {
    let mut quoted = String::from('"');
    for character in name.chars() {
        match character {
            '"' => quoted.push_str(r#"\""#),
            '\\' => quoted.push_str(r"\\"),
            '\0' => quoted.push_str(r"\0"),
            '\t' => quoted.push_str(r"\t"),
            '\n' => quoted.push_str(r"\n"),
            '\r' => quoted.push_str(r"\r"),
            _ if is_written_verbatim(character) => quoted.push(character),
            _ => quoted.push_str(&format!(r"\u{{{:x}}}", u32::from(character))),
        }
    }
    quoted.push('"');
    quoted
}

/// False for Unicode's categories C and Z, except the space, and for characters with
/// `Grapheme_Extend`.
///
/// Beyond ASCII this asks std's tables, which follow the compiler's Unicode version. If a later
/// version assigns or reclassifies a character of a column's name, the hash changes, and OPTIMIZE
/// sorts those files once more.
fn is_written_verbatim(character: char) -> bool {
    if character.is_ascii() {
        !character.is_ascii_control()
    } else {
        character.escape_debug().len() == 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The value is from testdata/format-1/zordered.
    #[test]
    fn the_tag_is_what_the_first_release_stored() {
        let stored = "fd2b701686271040:268435456/2:17c7ed70-5dca-404c-b16b-90bfb5523dbd";
        let tag = ClusterTag {
            columns_hash: &hash_columns(&[vec!["x"], vec!["y"]]),
            sizing: &format_sizing(256 << 20, Some(2)),
            run_id: "17c7ed70-5dca-404c-b16b-90bfb5523dbd",
        };
        assert_eq!(tag.to_string(), stored);

        let mut add = Add::default();
        add.tags.insert(CLUSTER_TAG, Some(stored.to_owned()));
        assert_eq!(ClusterTag::from_add(&add), Some(tag));
    }

    #[test]
    fn odd_names_are_escaped_as_defined() {
        let paths = [
            vec!["a\"b'c\\", "\0\t\n\r\x1b\x7f"],
            vec!["é 名", "e\u{301}\u{a0}\u{200b}\u{10ffff}"],
        ];
        assert_eq!(
            format_columns(&paths),
            r#"[["a\"b'c\\", "\0\t\n\r\u{1b}\u{7f}"], ["é 名", "e\u{301}\u{a0}\u{200b}\u{10ffff}"]]"#
        );
    }

    /// The first release hashed the `Debug` output of the paths.
    #[test]
    fn every_character_is_written_as_the_first_release_wrote_it() {
        let every_character: String = ('\0'..=char::MAX).collect();
        let cases = [
            vec![],
            vec![vec![""]],
            vec![vec!["\u{301}first", "a, b"], vec!["\"], [\""]],
            vec![vec![every_character.as_str()]],
        ];
        for (index, paths) in cases.iter().enumerate() {
            assert!(
                format_columns(paths) == format!("{paths:?}"),
                "case {index}"
            );
        }
    }
}
