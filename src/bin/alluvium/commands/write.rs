//! The commands that create tables or change their rows or definition.

use std::path::PathBuf;

use alluvium::import::{Load, LoadReport};
use alluvium::operations::{Alter, Convert, Create, Merge, ShallowClone, Update};
use alluvium::reports::{
    AdoptReport, ChangeReport, CommitReport, FileCount, MergeReport, WriteReport,
};
use alluvium::{Result, SaveMode, SchemaMode};
use clap::{Args, ValueEnum};

use crate::args::{At, TableArg, usage_error};
use crate::input::InputArgs;
use crate::units::{self, Names, counted};
use crate::{Context, With};

#[derive(Args)]
pub struct NewTableArgs {
    /// Partition a new table by these columns
    #[arg(long, value_name = "L", value_parser = units::names)]
    partition_by: Option<Names>,
    /// Cluster a new table by these columns; OPTIMIZE then orders it by them
    #[arg(long, value_name = "L", value_parser = units::names)]
    cluster_by: Option<Names>,
    /// Set a property of a new table; may be repeated
    #[arg(long, value_name = "K=V", value_parser = units::pair)]
    property: Vec<(String, String)>,
}

#[derive(Args)]
pub struct SizeArgs {
    /// Aim at files of this size [default: delta.targetFileSize, or 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    pub target_file_size: Option<u64>,
    /// Put at most this many rows in a file
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub max_rows_per_file: Option<u64>,
}

#[derive(Args)]
pub struct CreateArgs {
    #[command(flatten)]
    table: TableArg,
    /// The columns, in SQL: "id long not null, tags array<string>"
    #[arg(long, value_name = "COLUMNS")]
    schema: String,
    #[command(flatten)]
    new: NewTableArgs,
    /// Describe the table
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
    /// Succeed, changing nothing, if the table is already there
    #[arg(long)]
    if_not_exists: bool,
}

pub async fn create(args: CreateArgs, context: &Context) -> Result<()> {
    let report = (args.table.table(context)?.create(args.schema))
        .with(args.new.partition_by, |create, names| {
            create.partition_by(names.0)
        })
        .with(args.new.cluster_by, |create, names| {
            create.cluster_by(names.0)
        })
        .with(args.new.property, |create, (key, value)| {
            create.property(key, value)
        })
        .with(args.comment, Create::comment)
        .with_if(args.if_not_exists, Create::if_not_exists)
        .await?;
    report_creation(&report, context)
}

pub fn report_creation(report: &CommitReport, context: &Context) -> Result<()> {
    let what = if report.committed {
        "Created the table"
    } else {
        "The table is already there"
    };
    context
        .console
        .report(&report, &report.warnings, &ending(what, report.version))
}

pub fn ending(words: &str, version: u64) -> String {
    format!("{words}. The table is at version {version}.")
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum ModeArg {
    /// Add the rows
    Append,
    /// Replace the table's rows
    Overwrite,
    /// Fail if the table exists
    Error,
    /// Do nothing if the table exists
    Ignore,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum SchemaModeArg {
    /// Add the columns that the table lacks
    Merge,
    /// Replace the schema; needs --mode overwrite
    Overwrite,
}

#[derive(Args)]
pub struct WriteArgs {
    #[command(flatten)]
    table: TableArg,
    /// Files, folders, globs or URLs; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// What to do if the table exists [default: append]
    #[arg(long, value_enum)]
    mode: Option<ModeArg>,
    /// Replace only the rows for which this predicate is true; implies --mode overwrite
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    replace_where: Option<String>,
    /// What to do about columns that differ from the table's [default: refuse unknown ones]
    #[arg(long, value_enum, value_name = "MODE")]
    schema_mode: Option<SchemaModeArg>,
    #[command(flatten)]
    new: NewTableArgs,
    #[command(flatten)]
    size: SizeArgs,
    /// Write exactly once: do nothing if APP has already recorded N or more
    #[arg(long, value_name = "APP:N", value_parser = units::txn)]
    txn: Option<(String, i64)>,
    /// Record the files, and skip those that an earlier write with this flag recorded
    #[arg(long)]
    skip_loaded: bool,
    #[command(flatten)]
    input: InputArgs,
}

pub async fn write(args: WriteArgs, context: &Context) -> Result<()> {
    let mode = args.mode.map(|mode| match mode {
        ModeArg::Append => SaveMode::Append,
        ModeArg::Overwrite => SaveMode::Overwrite,
        ModeArg::Error => SaveMode::ErrorIfExists,
        ModeArg::Ignore => SaveMode::Ignore,
    });
    if args.replace_where.is_some() && mode.is_some_and(|mode| mode != SaveMode::Overwrite) {
        usage_error("--replace-where goes only with --mode overwrite");
    }
    let report = (args
        .table
        .table(context)?
        .load(args.input.source(&args.files)))
    .with(mode, Load::mode)
    .with(args.replace_where, Load::replace_where)
    .with(args.schema_mode, |load, mode| {
        load.schema_mode(if mode == SchemaModeArg::Merge {
            SchemaMode::Merge
        } else {
            SchemaMode::Overwrite
        })
    })
    .with(args.new.partition_by, |load, names| {
        load.partition_by(names.0)
    })
    .with(args.new.cluster_by, |load, names| load.cluster_by(names.0))
    .with(args.new.property, |load, (key, value)| {
        load.property(key, value)
    })
    .with(args.size.target_file_size, Load::target_file_size)
    .with(args.size.max_rows_per_file, Load::max_rows_per_file)
    .with(args.txn.clone(), |load, (app_id, version)| {
        load.txn(app_id, version)
    })
    .with_if(args.skip_loaded, Load::skip_loaded)
    .on_progress(context.console.progress())
    .await?;
    let excuse = match (args.txn, mode) {
        (_, Some(SaveMode::Ignore)) => Some("the table exists".into()),
        (Some((app_id, version)), _) if report.files_skipped == 0 => {
            Some(format!("{app_id} has already recorded {version} or later"))
        }
        _ => None,
    };
    report_load(&report, excuse, context)
}

pub fn written(report: &WriteReport) -> String {
    let replaced = (report.rows_deleted > 0)
        .then(|| format!(", in place of {}", counted(report.rows_deleted, "row")));
    match report.committed {
        true => format!(
            "Wrote {} in {}{}",
            counted(report.rows, "row"),
            units::files(report.added),
            replaced.unwrap_or_default()
        ),
        false => "Wrote nothing".into(),
    }
}

/// `excuse` says why nothing was committed, if that is so.
pub fn report_load(report: &LoadReport, excuse: Option<String>, context: &Context) -> Result<()> {
    let LoadReport {
        write,
        files_loaded,
        files_skipped,
        ..
    } = report;
    let mut words = written(write);
    let excuse = excuse.or_else(|| (*files_loaded > 0).then(|| "there are no rows".into()));
    words.extend(
        excuse
            .filter(|_| !write.committed)
            .map(|why| format!(": {why}")),
    );
    words.extend((*files_skipped > 0).then(|| {
        format!(
            "; skipped {} already loaded",
            counted(*files_skipped, "file")
        )
    }));
    context
        .console
        .report(&report, &write.warnings, &ending(&words, write.version))
}

#[derive(Args)]
pub struct DeleteArgs {
    #[command(flatten)]
    table: TableArg,
    /// Delete the rows for which this SQL predicate is true; "true" deletes all
    #[arg(long = "where", value_name = "P", allow_hyphen_values = true)]
    predicate: String,
}

fn file_changes(removed: FileCount, added: FileCount, vectors: u64) -> String {
    let parts = [
        (removed.files, format!("removed {}", units::files(removed))),
        (added.files, format!("added {}", units::files(added))),
        (
            vectors,
            format!("wrote {}", counted(vectors, "deletion vector")),
        ),
    ];
    parts
        .into_iter()
        .filter(|(count, _)| *count > 0)
        .map(|(_, words)| format!("; {words}"))
        .collect()
}

pub fn report_change(verb: &str, report: &ChangeReport, context: &Context) -> Result<()> {
    let words = format!(
        "{verb} {}{}",
        counted(report.rows, "row"),
        file_changes(report.removed, report.added, report.deletion_vectors)
    );
    context
        .console
        .report(report, &report.warnings, &ending(&words, report.version))
}

pub async fn delete(args: DeleteArgs, context: &Context) -> Result<()> {
    report_change(
        "Deleted",
        &args
            .table
            .table(context)?
            .delete(args.predicate)
            .on_progress(context.console.progress())
            .await?,
        context,
    )
}

#[derive(Args)]
pub struct UpdateArgs {
    #[command(flatten)]
    table: TableArg,
    /// Set a column to a SQL expression of the old row; may be repeated
    #[arg(long, required = true, value_name = "COLUMN = EXPR", value_parser = units::assignment)]
    set: Vec<(String, String)>,
    /// Update only the rows for which this SQL predicate is true
    #[arg(long = "where", value_name = "P", allow_hyphen_values = true)]
    predicate: Option<String>,
}

pub async fn update(args: UpdateArgs, context: &Context) -> Result<()> {
    let update = args
        .table
        .table(context)?
        .update()
        .with(args.set, |update, (column, value)| {
            update.set(column, value)
        });
    report_change(
        "Updated",
        &update
            .with(args.predicate, Update::filter)
            .on_progress(context.console.progress())
            .await?,
        context,
    )
}

#[derive(Args)]
pub struct MergeArgs {
    #[command(flatten)]
    table: TableArg,
    /// Files, folders, globs or URLs; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The key columns
    #[arg(long, value_name = "L", value_parser = units::names)]
    on: Names,
    /// With "merge", add the columns that the table lacks
    #[arg(long, value_name = "MODE", value_parser = ["merge"])]
    schema_mode: Option<String>,
    /// Merge exactly once: do nothing if APP has already recorded N or more
    #[arg(long, value_name = "APP:N", value_parser = units::txn)]
    txn: Option<(String, i64)>,
    #[command(flatten)]
    input: InputArgs,
}

pub async fn merge(args: MergeArgs, context: &Context) -> Result<()> {
    let table = args.table.table(context)?;
    table.snapshot().await?;
    let source = args.input.source(&args.files).read_for(&table).await?;
    context.console.warn(&source.warnings);
    let report: MergeReport = (table.upsert(source.rows, args.on.0))
        .with_if(args.schema_mode.is_some(), Merge::merge_schema)
        .with(args.txn, |merge, (app_id, version)| {
            merge.txn(app_id, version)
        })
        .on_progress(context.console.progress())
        .await?;
    report_merge(&report, context)
}

pub fn report_merge(report: &MergeReport, context: &Context) -> Result<()> {
    let mut words = format!(
        "Updated {} and inserted {}",
        counted(report.rows_updated, "row"),
        units::grouped(report.rows_inserted)
    );
    words.extend(
        (report.rows_deleted > 0)
            .then(|| format!("; deleted {}", counted(report.rows_deleted, "row"))),
    );
    words += &file_changes(report.removed, report.added, report.deletion_vectors);
    context
        .console
        .report(&report, &report.warnings, &ending(&words, report.version))
}

#[derive(Args)]
pub struct AlterArgs {
    #[command(flatten)]
    table: TableArg,
    #[command(flatten)]
    changes: AlterChanges,
}

/// They apply in the order in which they stand here, and each may be repeated.
#[derive(Args)]
#[group(required = true, multiple = true)]
struct AlterChanges {
    /// Add a table feature by its protocol name
    #[arg(long, value_name = "NAME")]
    add_feature: Vec<String>,
    /// Set a property
    #[arg(long, alias = "property", value_name = "K=V", value_parser = units::pair)]
    set_property: Vec<(String, String)>,
    /// Remove a property
    #[arg(long, value_name = "KEY")]
    unset_property: Vec<String>,
    /// Drop a CHECK constraint
    #[arg(long, value_name = "NAME")]
    drop_constraint: Vec<String>,
    /// Drop a column; needs delta.columnMapping.mode=name
    #[arg(long, value_name = "COLUMN")]
    drop_column: Vec<String>,
    /// Rename a column; needs delta.columnMapping.mode=name
    #[arg(long, value_name = "OLD=NEW", value_parser = units::assignment)]
    rename_column: Vec<(String, String)>,
    /// Add nullable columns or nested fields: "note string, address.zip int"
    #[arg(long, alias = "add-column", value_name = "COLUMNS")]
    add_columns: Vec<String>,
    /// Widen a column's type; needs delta.enableTypeWidening=true
    #[arg(long, value_name = "COLUMN=TYPE", value_parser = units::assignment)]
    widen_column: Vec<(String, String)>,
    /// Describe a column
    #[arg(long, value_name = "COLUMN=TEXT", value_parser = units::assignment)]
    comment_column: Vec<(String, String)>,
    /// Add a CHECK constraint, after checking the rows that are there
    #[arg(long, value_name = "NAME=P", value_parser = units::pair)]
    add_constraint: Vec<(String, String)>,
    /// Set the clustering columns
    #[arg(long, value_name = "L", value_parser = units::names)]
    cluster_by: Option<Names>,
    /// Stop clustering
    #[arg(long, conflicts_with = "cluster_by")]
    no_clustering: bool,
    /// Describe the table
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
}

pub async fn alter(AlterArgs { table, changes }: AlterArgs, context: &Context) -> Result<()> {
    let report = (table.table(context)?.alter())
        .with(changes.add_feature, Alter::add_feature)
        .with(changes.set_property, |alter, (key, value)| {
            alter.set_property(key, value)
        })
        .with(changes.unset_property, Alter::unset_property)
        .with(changes.drop_constraint, Alter::drop_constraint)
        .with(changes.drop_column, Alter::drop_column)
        .with(changes.rename_column, |alter, (old, new)| {
            alter.rename_column(old, new.trim_matches('`'))
        })
        .with(changes.add_columns, Alter::add_columns)
        .with(changes.widen_column, |alter, (column, to)| {
            alter.widen_column(column, to)
        })
        .with(changes.comment_column, |alter, (column, text)| {
            alter.comment_column(column, text)
        })
        .with(changes.add_constraint, |alter, (name, condition)| {
            alter.add_constraint(name, condition.trim())
        })
        .with(
            changes
                .cluster_by
                .map(|names| names.0)
                .or(changes.no_clustering.then(Vec::new)),
            Alter::cluster_by,
        )
        .with(changes.comment, Alter::comment)
        .on_progress(context.console.progress())
        .await?;
    report_alteration(&report, context)
}

pub fn report_alteration(report: &CommitReport, context: &Context) -> Result<()> {
    let words = if report.committed {
        "Altered the table"
    } else {
        "The table is already so"
    };
    context
        .console
        .report(&report, &report.warnings, &ending(words, report.version))
}

#[derive(Args)]
pub struct ConvertArgs {
    #[command(flatten)]
    table: TableArg,
    /// The partition columns with their types, "year int, day date" [default: from the folders' values]
    #[arg(long, value_name = "COLUMNS")]
    partition_by: Option<String>,
    /// Set a property of the table; may be repeated
    #[arg(long, value_name = "K=V", value_parser = units::pair)]
    property: Vec<(String, String)>,
}

pub fn report_adoption(verb: &str, report: &AdoptReport, context: &Context) -> Result<()> {
    let rows = report
        .rows
        .map(|rows| format!(" with {}", counted(rows, "row")))
        .unwrap_or_default();
    context.console.report(
        report,
        &report.warnings,
        &ending(
            &format!("{verb} {}{rows}", units::files(report.files)),
            report.version,
        ),
    )
}

pub async fn convert(args: ConvertArgs, context: &Context) -> Result<()> {
    let convert = args
        .table
        .table(context)?
        .convert()
        .with(args.partition_by, Convert::partition_by);
    let report = convert
        .with(args.property, |convert, (key, value)| {
            convert.property(key, value)
        })
        .on_progress(context.console.progress())
        .await?;
    report_adoption("Converted", &report, context)
}

#[derive(Args)]
pub struct CloneArgs {
    #[command(flatten)]
    table: TableArg,
    /// Where to make the new table
    target: String,
    #[command(flatten)]
    at: At,
}

pub async fn clone(args: CloneArgs, context: &Context) -> Result<()> {
    let clone = args
        .table
        .table(context)?
        .shallow_clone(&context.options.table(&args.target)?);
    report_adoption(
        "Made a clone that shares",
        &clone.with(args.at.point(), ShallowClone::at).await?,
        context,
    )
}
