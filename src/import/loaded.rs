//! Tells the inputs that a table has loaded from those that it has not.
//!
//! An input has two marks. That of its content says whether to skip it. That of its location shows
//! that it has changed since it was loaded. Tables store both, so neither hash may ever change.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Read};
use std::sync::Arc;

use xxhash_rust::xxh64::Xxh64;

use super::input::ImportInput;
use super::options::Format;
use super::spool::Spool;
use crate::error::{Result, Warning, warning};
use crate::ops::dml::write::ConditionalTxn;
use crate::ops::load_marks::{is_set, load_mark_ids, toggled};
use crate::protocol::actions::SetTransaction;
use crate::runtime::task;
use crate::snapshot::Snapshot;
use crate::storage::Storage;

const HASH_BUFFER_BYTES: usize = 1 << 20;
/// Follows the prefix in the application id of a location's mark.
const LOCATION_TAG: &str = "at:";

/// The application ids of an input's marks, which every engine carries through its checkpoints.
pub struct InputMarks {
    content: String,
    /// `None` for a pipe.
    location: Option<String>,
}

/// The inputs that a load is to read.
#[derive(Default)]
pub struct NewInputs {
    pub inputs: Vec<ImportInput>,
    /// What the commit must record.
    pub txns: Vec<ConditionalTxn>,
    pub warnings: Vec<Warning>,
}

/// A 128-bit hash of a location and then some bytes, as two XXH64s with different seeds.
struct InputHash([Xxh64; 2]);

impl InputHash {
    fn new(location: &str) -> Self {
        let mut hash = Self([Xxh64::new(0), Xxh64::new(1)]);
        hash.update(format!("{location}\0").as_bytes());
        hash
    }

    fn update(&mut self, bytes: &[u8]) {
        for half in &mut self.0 {
            half.update(bytes);
        }
    }

    fn digest(&self) -> u128 {
        let [high, low] = &self.0;
        (u128::from(high.digest()) << u64::BITS) | u128::from(low.digest())
    }
}

/// The marks of each input. Remote ones are downloaded for that.
pub async fn identify_inputs(
    inputs: &mut [ImportInput],
    storage: &Storage,
) -> Result<Vec<InputMarks>> {
    let prefix = SetTransaction::LOADED_PREFIX;
    let mut spool = Spool::new(storage);
    let mut marks = Vec::new();
    for input in inputs {
        spool = input.make_local(spool).await?;
        let content = match input.table() {
            Some(table) => format!("{}@{}", table.config().metadata.id, table.version()),
            None => {
                let mut input = input.clone();
                if let Some(compressed) = input.compressed.take() {
                    input.content = *compressed;
                }
                format!("{:032x}", task::blocking(move || hash_file(&input)).await?)
            }
        };
        let location = InputHash::new(&input.location).digest();
        marks.push(InputMarks {
            content: format!("{prefix}{content}"),
            location: (!input.is_piped()).then(|| format!("{prefix}{LOCATION_TAG}{location:032x}")),
        });
    }
    Ok(marks)
}

/// The inputs that are not loaded yet, each once.
pub async fn select_new_inputs(
    inputs: &[ImportInput],
    marks: &[InputMarks],
    snapshot: Option<&Snapshot>,
) -> Result<NewInputs> {
    let version_of = |app_id: &str| snapshot.and_then(|snapshot| snapshot.txn_version(app_id));
    let unlocated = Arc::new(snapshot.map(unlocated_contents).unwrap_or_default());
    let mut new = NewInputs::default();
    let mut seen = HashSet::new();
    for (input, marks) in inputs.iter().zip(marks) {
        let is_new = !is_set(version_of(&marks.content)) && !seen.contains(&marks.content);
        // A skipped file lacks the mark of its location if release 0.1.0 loaded it.
        for app_id in std::iter::once(&marks.content).chain(&marks.location) {
            let expected = version_of(app_id);
            if seen.insert(app_id) && !is_set(expected) {
                new.txns.push(ConditionalTxn {
                    app_id: app_id.clone(),
                    expected,
                    version: toggled(expected),
                });
            }
        }
        if !is_new {
            continue;
        }
        if let Some(location) = &marks.location
            && (is_set(version_of(location)) || has_grown(input, &unlocated).await?)
        {
            new.warnings.push(warning!(
                InputGuess,
                "{} has changed since it was loaded, and was loaded again in full; \
                 the rows that it already had are now in the table twice",
                input.name
            ));
        }
        new.inputs.push(input.clone());
    }
    Ok(new)
}

/// The hashes of all loaded contents, if some of them may have no mark for their location.
fn unlocated_contents(snapshot: &Snapshot) -> HashSet<u128> {
    let mut contents = HashSet::new();
    let mut locations = 0;
    for app_id in load_mark_ids(snapshot).filter(|app_id| is_set(snapshot.txn_version(app_id))) {
        let hash = &app_id[SetTransaction::LOADED_PREFIX.len()..];
        if hash.starts_with(LOCATION_TAG) {
            locations += 1;
        } else {
            contents.extend(u128::from_str_radix(hash, 16));
        }
    }
    if contents.len() <= locations {
        contents.clear();
    }
    contents
}

/// Whether some first lines of a text file are one of the loaded `contents`.
async fn has_grown(input: &ImportInput, contents: &Arc<HashSet<u128>>) -> Result<bool> {
    if contents.is_empty() || !matches!(input.format, Format::Csv | Format::Json) {
        return Ok(false);
    }
    let input = input.clone();
    let contents = contents.clone();
    task::blocking(move || {
        let mut reader = BufReader::with_capacity(HASH_BUFFER_BYTES, input.open()?.reader(0));
        let mut hash = InputHash::new(&input.location);
        loop {
            let buffer = reader.fill_buf()?;
            if buffer.is_empty() {
                return Ok(false);
            }
            let length = memchr::memchr(b'\n', buffer).map_or(buffer.len(), |end| end + 1);
            hash.update(&buffer[..length]);
            reader.consume(length);
            if contents.contains(&hash.digest()) {
                return Ok(true);
            }
        }
    })
    .await
}

/// Blocks.
fn hash_file(input: &ImportInput) -> Result<u128> {
    let mut reader = input.open()?.reader(0);
    let mut hash = InputHash::new(&input.location);
    let mut buffer = vec![0; HASH_BUFFER_BYTES];
    loop {
        match reader.read(&mut buffer)? {
            0 => return Ok(hash.digest()),
            count => hash.update(&buffer[..count]),
        }
    }
}
