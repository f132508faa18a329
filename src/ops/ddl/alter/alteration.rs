//! One step of an ALTER TABLE: what it does to the table's configuration, and how the history shows
//! it.

use serde_json::{Map, Value, json};

use super::columns::{ColumnChange, add_columns};
use crate::error::{Result, bail};
use crate::expr::builder::Expr;
use crate::expr::portable::definitions::respell_property;
use crate::ops::ddl::clustering::cluster_by;
use crate::protocol::evolution::ConfigurationEdit;
use crate::protocol::properties;
use crate::protocol::schema::ColumnPath;
use crate::protocol::table_config::TableConfiguration;
use crate::transaction::PendingCommit;

/// What to do if the thing to remove is not there.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum IfMissing {
    Fail,
    Ignore,
}

#[derive(Debug, Clone)]
pub enum Alteration {
    /// Column definitions, as SQL.
    AddColumns(String),
    Column {
        name: String,
        change: ColumnChange,
    },
    Comment(String),
    SetProperty {
        key: String,
        value: String,
    },
    UnsetProperty {
        key: String,
        if_missing: IfMissing,
    },
    AddConstraint {
        name: String,
        condition: Expr,
    },
    DropConstraint {
        name: String,
        if_missing: IfMissing,
    },
    AddFeature(String),
    ClusterBy(Vec<String>),
}

impl Alteration {
    /// Applies this to `edit`, which started as `config`. Returns the new clustering columns, if it
    /// sets them.
    pub fn apply(
        &self,
        edit: &mut ConfigurationEdit,
        config: &TableConfiguration,
        clustering: &[ColumnPath],
    ) -> Result<Option<Vec<ColumnPath>>> {
        match self {
            Self::AddColumns(definitions) => add_columns(edit, definitions)?,
            Self::Column { name, change } => change.apply(edit, config, clustering, name)?,
            Self::Comment(text) => edit.metadata.description = Some(text.clone()),
            Self::SetProperty { key, value } => {
                edit.set_property(key, &respell_property(key, value, &edit.fields))?
            }
            Self::UnsetProperty { key, if_missing } => unset_property(edit, key, *if_missing)?,
            Self::AddConstraint { name, condition } => add_constraint(edit, name, condition)?,
            Self::DropConstraint { name, if_missing } => {
                let existed = edit.unset_property(&constraint_key(name));
                if !existed && *if_missing == IfMissing::Fail {
                    bail!(InvalidInput, "the table has no constraint {name}");
                }
            }
            Self::AddFeature(name) => edit.features.push(name.clone()),
            Self::ClusterBy(names) => return Ok(Some(cluster_by(edit, names)?)),
        }
        Ok(None)
    }

    /// Spark's name for the operation.
    pub fn operation_name(&self) -> &'static str {
        match self {
            Self::AddColumns(_) => "ADD COLUMNS",
            Self::Column { change, .. } => match change {
                ColumnChange::Rename(_) => "RENAME COLUMN",
                ColumnChange::Drop => "DROP COLUMNS",
                _ => "CHANGE COLUMN",
            },
            Self::Comment(_) | Self::SetProperty { .. } => "SET TBLPROPERTIES",
            Self::UnsetProperty { .. } => "UNSET TBLPROPERTIES",
            Self::AddConstraint { .. } => "ADD CONSTRAINT",
            Self::DropConstraint { .. } => "DROP CONSTRAINT",
            Self::AddFeature(_) => "UPGRADE PROTOCOL",
            Self::ClusterBy(_) => "CLUSTER BY",
        }
    }

    /// Records Spark's parameters for the operation. Properties are gathered from `all` of the
    /// commit's alterations.
    pub fn record_parameters(&self, all: &[Self], commit: &mut PendingCommit) {
        match self {
            Self::AddColumns(definitions) => commit.set_parameter("columns", json!([definitions])),
            Self::Column { name, change } => match change {
                ColumnChange::Rename(new_name) => {
                    commit.set_parameter("oldColumnPath", name.as_str());
                    commit.set_parameter("newColumnPath", new_name.as_str());
                }
                ColumnChange::Drop => commit.set_parameter("columns", json!([name])),
                _ => commit.set_parameter("column", json!({"name": name})),
            },
            Self::Comment(text) => commit.set_parameter("properties", json!({"comment": text})),
            Self::SetProperty { .. } => commit.set_parameter("properties", properties_set_by(all)),
            Self::UnsetProperty { if_missing, .. } => {
                commit.set_parameter("properties", properties_unset_by(all));
                commit.set_parameter("ifExists", *if_missing == IfMissing::Ignore);
            }
            Self::AddConstraint { name, condition } => {
                commit.set_parameter("name", name.as_str());
                commit.set_parameter("expr", condition.sql());
            }
            Self::DropConstraint { name, .. } => commit.set_parameter("name", name.as_str()),
            Self::AddFeature(name) => commit.set_parameter("newFeatures", json!([name])),
            Self::ClusterBy(names) => commit.set_parameter("newClusteringColumns", names.join(",")),
        }
    }
}

fn unset_property(edit: &mut ConfigurationEdit, key: &str, if_missing: IfMissing) -> Result<()> {
    let is_managed = properties::MANAGED
        .iter()
        .any(|managed| managed.eq_ignore_ascii_case(key));
    if is_managed {
        // Refuses it, in the same words as an attempt to set it.
        properties::settable_key(key)?;
        return Ok(());
    }
    let existed = edit.unset_property(key);
    if !existed && if_missing == IfMissing::Fail {
        bail!(InvalidInput, "the table has no property {key}");
    }
    Ok(())
}

fn add_constraint(edit: &mut ConfigurationEdit, name: &str, condition: &Expr) -> Result<()> {
    if name.is_empty() {
        bail!(InvalidInput, "a constraint needs a name");
    }
    let key = constraint_key(name);
    if let Some(sql) = edit.properties().get(&key) {
        bail!(
            AlreadyExists,
            "the table already has a constraint {name} ({sql})"
        );
    }
    edit.set_property(&key, &respell_property(&key, condition.sql(), &edit.fields))
}

fn constraint_key(name: &str) -> String {
    format!("{}{}", properties::CONSTRAINT_PREFIX, name.to_lowercase())
}

fn properties_set_by(alterations: &[Alteration]) -> Map<String, Value> {
    let mut properties = Map::new();
    for alteration in alterations {
        if let Alteration::SetProperty { key, value } = alteration {
            properties.insert(key.clone(), value.as_str().into());
        }
    }
    properties
}

fn properties_unset_by(alterations: &[Alteration]) -> Vec<&str> {
    let mut keys = Vec::new();
    for alteration in alterations {
        if let Alteration::UnsetProperty { key, .. } = alteration {
            keys.push(key.as_str());
        }
    }
    keys
}
