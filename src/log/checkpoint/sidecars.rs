//! Spreads a V2 checkpoint's file actions over sidecars, which engines read in parallel.

use std::sync::Arc;

use arrow::array::Array;
use arrow::datatypes::{Schema, SchemaRef};
use serde::Serialize;
use uuid::Uuid;

use super::SIDECAR_DIRECTORY;
use super::file::{ActionColumn, ActionFileWriter, RowGroupEnd};
use crate::error::Result;
use crate::protocol::table_config::TableConfiguration;
use crate::storage::staging::Staging;

/// The actions in a full sidecar. A table with no more files than this needs none.
pub const SIDECAR_ACTIONS: u64 = 50_000;

/// The `sidecar` action for a file that we have written.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct WrittenSidecar {
    /// The file's name.
    path: String,
    pub size_in_bytes: u64,
    modification_time: i64,
}

struct OpenSidecar {
    name: String,
    file: ActionFileWriter,
}

/// The sidecars of a checkpoint that is being written.
pub struct SidecarWriter {
    staging: Staging,
    config: Arc<TableConfiguration>,
    schema: SchemaRef,
    open: Option<OpenSidecar>,
    written: Vec<WrittenSidecar>,
}

impl SidecarWriter {
    pub fn new(
        staging: &Staging,
        config: &Arc<TableConfiguration>,
        checkpoint_schema: &Schema,
    ) -> Result<Self> {
        let add = checkpoint_schema.index_of("add")?;
        let remove = checkpoint_schema.index_of("remove")?;
        Ok(Self {
            staging: staging.clone(),
            config: config.clone(),
            schema: Arc::new(checkpoint_schema.project(&[add, remove])?),
            open: None,
            written: Vec::new(),
        })
    }

    pub async fn write(&mut self, column: ActionColumn) -> Result<()> {
        let mut offset = 0;
        while offset < column.values.len() {
            let mut sidecar = match self.open.take() {
                Some(open) => open,
                None => self.start_sidecar()?,
            };
            let room = (SIDECAR_ACTIONS - sidecar.file.actions) as usize;
            let count = room.min(column.values.len() - offset);
            let part = ActionColumn {
                name: column.name,
                values: column.values.slice(offset, count),
            };
            offset += count;
            sidecar
                .file
                .write(vec![part], RowGroupEnd::WhenFull)
                .await?;
            if count == room {
                self.close(sidecar).await?;
            } else {
                self.open = Some(sidecar);
            }
        }
        Ok(())
    }

    fn start_sidecar(&self) -> Result<OpenSidecar> {
        let name = format!("{}.parquet", Uuid::new_v4());
        let upload = self.staging.create(&format!("{SIDECAR_DIRECTORY}/{name}"));
        let file = ActionFileWriter::new(upload, self.schema.clone(), &self.config)?;
        Ok(OpenSidecar { name, file })
    }

    async fn close(&mut self, sidecar: OpenSidecar) -> Result<()> {
        let size_in_bytes = sidecar.file.finish().await?;
        self.written.push(WrittenSidecar {
            path: sidecar.name,
            size_in_bytes,
            modification_time: self.staging.storage.now(),
        });
        Ok(())
    }

    /// Makes the sidecars durable. They leave the staging, as a checkpoint is about to name them.
    pub async fn finish(mut self) -> Result<Vec<WrittenSidecar>> {
        if let Some(sidecar) = self.open.take() {
            self.close(sidecar).await?;
        }
        let paths = self.staging.release(|_| true);
        self.staging.storage.sync_names(&paths).await?;
        Ok(self.written)
    }
}
