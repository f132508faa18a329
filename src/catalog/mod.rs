//! From a name in a statement to a table.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use crate::error::HasWarnings;
use crate::error::{Context, Error, Result, bail, err};
use crate::expr::tokens::Cursor;
use crate::ops::ddl::drop::drop_table;
use crate::protocol::paths;
use crate::sql::DropReport;
use crate::sql::grammar::dotted;
use crate::{Options, Snapshot, Table};

#[derive(Debug, Clone, PartialEq)]
pub enum Name {
    /// ``delta.`path` ``.
    Path(String),
    Plain(String),
}

impl Name {
    pub fn read(cursor: &mut Cursor<'_>) -> Result<Self> {
        match cursor.string() {
            Ok(path) => Ok(Self::Path(path)),
            Err(_) => dotted(cursor)
                .map(Self::of)
                .map_err(|_| cursor.expected("a table")),
        }
    }

    pub fn of(parts: Vec<String>) -> Self {
        match parts.as_slice() {
            [format, path] if format.eq_ignore_ascii_case("delta") => Self::Path(path.clone()),
            _ => Self::Plain(parts.join(".")),
        }
    }

    /// What may qualify the table's columns.
    pub fn qualifier(&self) -> Option<String> {
        if let Self::Plain(name) = self {
            name.rsplit('.').next().map(str::to_owned)
        } else {
            None
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => write!(f, "delta.`{path}`"),
            Self::Plain(name) => f.write_str(name),
        }
    }
}

pub struct Catalog {
    pub options: Options,
    pub warehouse: Option<String>,
    /// By lower-case name.
    named: BTreeMap<String, Table>,
    /// By location. A handle that is kept reads only what is new in the log.
    handles: BTreeMap<String, Table>,
    /// The version of each table that the running statement has named.
    pins: Vec<(Table, Snapshot)>,
}

impl Catalog {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            warehouse: None,
            named: BTreeMap::new(),
            handles: BTreeMap::new(),
            pins: Vec::new(),
        }
    }

    pub fn register(&mut self, name: &str, table: Table) {
        self.named.insert(name.to_lowercase(), table);
    }

    pub fn at(&mut self, location: &str) -> Result<Table> {
        if let Some(known) = self.handles.get(location) {
            return Ok(known.clone());
        }
        let table = self.options.table(location)?;
        Ok(self
            .handles
            .entry(location.to_owned())
            .or_insert(table)
            .clone())
    }

    /// Where the table of this name is, or would be created.
    pub async fn locate(&mut self, name: &Name) -> Result<Table> {
        match name {
            Name::Path(path) => self.at(path),
            Name::Plain(plain) => match self.named.get(&plain.to_lowercase()) {
                Some(table) => Ok(table.clone()),
                None => self.in_warehouse(plain).await?.ok_or_else(|| unknown(name)),
            },
        }
    }

    /// The table of this name, if it exists.
    pub async fn find(&mut self, name: &Name) -> Result<Option<Table>> {
        let Some(table) = self.locate(name).await.optional()? else {
            return Ok(None);
        };
        Ok(table.exists().await?.then_some(table))
    }

    pub async fn open(&mut self, name: &Name) -> Result<Table> {
        Ok(self.pin(name).await?.0)
    }

    /// The table, and its latest version as of the first time that the statement named it, by whatever name.
    pub async fn pin(&mut self, name: &Name) -> Result<(Table, Snapshot)> {
        let table = self.locate(name).await?;
        if let Some(pinned) = self
            .pins
            .iter()
            .find(|(known, _)| Arc::ptr_eq(&known.handle, &table.handle))
        {
            return Ok(pinned.clone());
        }
        let latest = table
            .snapshot()
            .await
            .context(|| format!("cannot open {name}"))?;
        let earlier = self
            .pins
            .iter()
            .map(|(_, snapshot)| snapshot)
            .find(|snapshot| snapshot.is_same_table(&latest));
        let pinned = (table, earlier.cloned().unwrap_or(latest));
        self.pins.push(pinned.clone());
        Ok(pinned)
    }

    /// Lets the next statement see the tables as they are then.
    pub fn unpin_all(&mut self) {
        self.pins.clear();
    }

    async fn in_warehouse(&mut self, name: &str) -> Result<Option<Table>> {
        let Some(warehouse) = self.warehouse.clone() else {
            return Ok(None);
        };
        // Anything else could lead out of the warehouse, which DROP TABLE must never leave.
        if !name.starts_with(char::is_alphanumeric)
            || !name
                .chars()
                .all(|c| c.is_alphanumeric() || "_-.".contains(c))
        {
            bail!(
                InvalidInput,
                "`{name}` cannot name a table in the warehouse; use letters, digits and _"
            );
        }
        let (folders, lower) = (self.folders().await?, name.to_lowercase());
        let same = folders
            .iter()
            .find(|it| *it == name)
            .or_else(|| folders.iter().find(|it| it.to_lowercase() == lower));
        let folder = same.unwrap_or(&lower);
        let folder = if paths::split_absolute(&warehouse).is_some() {
            paths::to_uri(folder)
        } else {
            folder.clone()
        };
        self.at(&format!("{}/{folder}", warehouse.trim_end_matches('/')))
            .map(Some)
    }

    async fn folders(&mut self) -> Result<Vec<String>> {
        let Some(warehouse) = self.warehouse.clone() else {
            return Ok(Vec::new());
        };
        self.at(&warehouse)?.handle.storage.folders().await
    }

    /// Every name that leads to a table, with its URL.
    pub async fn names(&mut self) -> Result<BTreeMap<String, String>> {
        let mut found = BTreeMap::new();
        for name in self
            .folders()
            .await?
            .into_iter()
            .chain(self.named.keys().cloned().collect::<Vec<_>>())
        {
            if let Ok(Some(table)) = self.find(&Name::Plain(name.clone())).await {
                found.insert(name.to_lowercase(), table.url());
            }
        }
        Ok(found)
    }

    /// Forgets a name that was given a location, and deletes a table of the warehouse.
    pub async fn drop(&mut self, name: &Name, must_exist: bool) -> Result<DropReport> {
        let Name::Plain(plain) = name else {
            bail!(
                InvalidInput,
                "{name} is a path, and DROP TABLE takes a name; it deletes nothing outside the warehouse"
            );
        };
        if self.named.remove(&plain.to_lowercase()).is_some() {
            return Ok(DropReport {
                dropped: true,
                ..DropReport::default()
            });
        }
        let Some(table) = self.find(name).await? else {
            return if must_exist {
                Err(unknown(name))
            } else {
                Ok(DropReport::default())
            };
        };
        let storage = &table.handle.storage;
        let parent = self.at(&self.warehouse.clone().unwrap_or_default())?.url();
        if table
            .url()
            .rsplit_once('/')
            .is_none_or(|(above, _)| above != parent.trim_end_matches('/'))
        {
            bail!(
                InvalidInput,
                "{name} is a link to {storage}, and DROP TABLE deletes nothing outside the warehouse"
            );
        }
        let (deleted, kept) = drop_table(&table.snapshot().await?).await?;
        let (kept, warnings) = kept.report();
        Ok(DropReport {
            dropped: true,
            deleted,
            kept,
            ..DropReport::default()
        }
        .with_warnings(warnings))
    }
}

fn unknown(name: &Name) -> Error {
    err!(
        NotFound,
        "there is no table named {name}; write delta.`path`, or give the name a LOCATION, --table or --warehouse"
    )
}
