//! Where a simulated table is kept, and what the checks may see of it behind the product's back.

use std::sync::Arc;

use alluvium::object_store::ObjectStoreExt;
use alluvium::object_store::memory::InMemory;
use alluvium::{Options, Table};

use super::actors::ACTORS;
use super::faults::Dice;
use crate::lake::files_below;
use crate::store::{Client, Disk, Journal};

pub enum Storage {
    Store(Arc<Disk>),
    /// The table is `live/t` in this folder, and the shim keeps its deleted files in `deleted/t`.
    Disk(tempfile::TempDir),
}

impl Storage {
    /// A new handle. Only an actor's meets faults in the store.
    pub fn table(&self, dice: Dice) -> Table {
        let options = Options::new().clock(Arc::new(dice));
        match self {
            Self::Disk(folder) => options.table(folder.path().join("live/t")).unwrap(),
            Self::Store(disk) => {
                let mut client = Client::new(disk);
                if dice.actor < ACTORS {
                    client.page_size = dice.scenario.page_size;
                    client.set_hook(move |request| dice.fate(request));
                }
                options.store(Arc::new(client)).table("test:///t").unwrap()
            }
        }
    }

    pub fn latest_version(&self) -> u64 {
        match self {
            Self::Store(disk) => disk.journal.lock().unwrap().latest_version,
            Self::Disk(folder) => {
                let names = std::fs::read_dir(folder.path().join("live/t/_delta_log")).unwrap();
                let version = |name: String| name.strip_suffix(".json")?.parse().ok();
                names
                    .filter_map(|entry| version(entry.ok()?.file_name().into_string().ok()?))
                    .max()
                    .unwrap()
            }
        }
    }

    /// A real disk keeps none.
    pub fn journal(&self) -> Journal {
        match self {
            Self::Store(disk) => disk.journal.lock().unwrap().clone(),
            Self::Disk(_) => Journal::default(),
        }
    }

    /// Every file that the table ever had.
    pub async fn archive(&self) -> Arc<InMemory> {
        let folder = match self {
            Self::Store(disk) => return disk.archive.clone(),
            Self::Disk(folder) => folder.path(),
        };
        let archive = InMemory::new();
        for root in ["deleted", "live"].map(|name| folder.join(name)) {
            for (key, file) in files_below(&root) {
                archive
                    .put(&key.into(), std::fs::read(&file).unwrap().into())
                    .await
                    .unwrap();
            }
        }
        Arc::new(archive)
    }

    pub async fn wipe(&self) {
        match self {
            Self::Store(disk) => disk.wipe().await,
            Self::Disk(folder) => {
                for entry in std::fs::read_dir(folder.path()).unwrap() {
                    std::fs::remove_dir_all(entry.unwrap().path()).unwrap();
                }
            }
        }
    }
}
