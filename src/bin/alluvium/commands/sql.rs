//! `sql`: runs statements from an argument, a file, standard input or a prompt.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use alluvium::sql::{DropReport, Output, Session, split};
use alluvium::{Error, ErrorKind, Result};
use clap::Args;
use rustyline::error::ReadlineError;

use super::{
    alter, convert, create, delete_update, describe, drop_feature, index, manifest, merge,
    optimize, restore, scan, vacuum, verify, write,
};
use crate::args::variables::warehouse_or;
use crate::builder::BuilderExt;
use crate::context::CommandContext;
use crate::escape::escape;
use crate::output::OutputArgs;
use crate::parse;
use crate::units::counted;
use crate::usage::is_usage_error;

const BYTE_ORDER_MARK: char = '\u{feff}';
const HISTORY_FILE: &str = ".alluvium_history";

#[derive(Args)]
pub struct SqlArgs {
    /// Statements, with semicolons between them [default: standard input, or a prompt]
    #[arg(value_name = "STATEMENTS", allow_hyphen_values = true)]
    statements: Option<String>,
    /// Run the statements in this file
    #[arg(long, short, value_name = "FILE", conflicts_with = "statements")]
    file: Option<PathBuf>,
    /// Give a table a name; may be repeated
    #[arg(long, value_name = "NAME=TABLE", value_parser = parse::pair)]
    table: Vec<(String, String)>,
    /// Take each folder here as a table of its name; DROP TABLE deletes such a table's files
    /// [env: ALLUVIUM_WAREHOUSE]
    #[arg(long, value_name = "DIR")]
    warehouse: Option<String>,
    #[cfg(feature = "ballista")]
    #[command(flatten)]
    cluster: super::cluster::ClusterArg,
    #[command(flatten)]
    output: OutputArgs,
}

pub async fn sql(args: SqlArgs, context: &CommandContext) -> Result<()> {
    let warehouse = warehouse_or(args.warehouse)?;
    let session = Session::new(context.options.clone()).with(warehouse, Session::warehouse);
    #[cfg(feature = "ballista")]
    let session = session.with(args.cluster.into_cluster()?, Session::cluster);
    let mut session = session.on_progress(context.console.progress());
    for (name, location) in &args.table {
        session.register(name, context.options.table(location)?);
    }
    let script = if let Some(statements) = args.statements.filter(|text| text != "-") {
        statements
    } else if let Some(path) = &args.file {
        read_script(path)?
    } else if std::io::stdin().is_terminal() {
        return run_prompt(&mut session, &args.output, context).await;
    } else {
        std::io::read_to_string(std::io::stdin())?
    };
    let script = script.trim_start_matches(BYTE_ORDER_MARK);
    run_script(&mut session, script, &args.output, context).await
}

fn read_script(path: &Path) -> Result<String> {
    std::fs::read_to_string(path).map_err(|error| {
        let error = Error::from(error);
        let message = format!("cannot read {}: {error}", path.display());
        Error::new(error.kind(), message).with_source(error)
    })
}

/// Stops at the first statement that fails. With `--json`, several results make one array.
async fn run_script(
    session: &mut Session,
    script: &str,
    output: &OutputArgs,
    context: &CommandContext,
) -> Result<()> {
    let console = &context.console;
    let statements = split(script)?;
    let is_json_array = console.wants_json && statements.len() != 1;
    let print_array_mark = |mark: &str| {
        if is_json_array {
            console.print(mark)
        } else {
            Ok(())
        }
    };
    print_array_mark("[")?;
    for (index, statement) in statements.iter().enumerate() {
        let result = match session.execute(statement).await {
            Ok(result) => result,
            Err(error) if statements.len() == 1 => return Err(error),
            Err(error) => {
                print_array_mark("]")?;
                let message = format!(
                    "statement {}: {}",
                    index + 1,
                    console.describe_error(&error)
                );
                return Err(Error::new(error.kind(), message).with_source(error));
            }
        };
        if index > 0 {
            print_array_mark(",")?;
        }
        let mut current = context.clone();
        current.console.time_zone = session.time_zone();
        print_result(result, output, &current).await?;
    }
    print_array_mark("]")
}

/// Reads statements from the terminal until the user leaves. A statement that fails does not end
/// it.
async fn run_prompt(
    session: &mut Session,
    output: &OutputArgs,
    context: &CommandContext,
) -> Result<()> {
    let console = &context.console;
    let mut editor = rustyline::DefaultEditor::new().map_err(terminal_error)?;
    // The prompt works without its history, so failures to keep that are ignored.
    let history_path = std::env::home_dir().map(|home| home.join(HISTORY_FILE));
    if let Some(path) = &history_path {
        let _ = editor.load_history(path);
    }
    console.print_diagnostic("End a statement with a semicolon. Ctrl-D leaves.");
    let mut pending = String::new();
    loop {
        let prompt = if pending.is_empty() {
            "alluvium> "
        } else {
            "      ... "
        };
        match editor.readline(prompt) {
            Ok(line) if pending.is_empty() && is_exit_word(&line) => return Ok(()),
            Ok(line) if pending.is_empty() && line.trim().is_empty() => {}
            Ok(line) => pending.extend([line.as_str(), "\n"]),
            Err(ReadlineError::Interrupted) => pending.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(terminal_error(error)),
        }
        // A semicolon in a string that is still open ends nothing.
        if !pending.trim_end().ends_with(';') || split(&pending).is_err() {
            continue;
        }
        let script = std::mem::take(&mut pending);
        let _ = editor.add_history_entry(script.trim());
        if let Some(path) = &history_path {
            let _ = editor.append_history(path);
        }
        match run_script(session, &script, output, context).await {
            Ok(()) => {}
            Err(error) if is_usage_error(&error) => return Err(error),
            Err(error) => console.print_error(&error),
        }
    }
}

fn is_exit_word(line: &str) -> bool {
    ["exit", "quit", "\\q"].contains(&line.trim().trim_end_matches(';'))
}

fn terminal_error(error: ReadlineError) -> Error {
    let message = format!("cannot read the terminal: {error}");
    Error::new(ErrorKind::Storage, message).with_source(error)
}

/// Prints a statement's result as the command of the same name would.
async fn print_result(result: Output, output: &OutputArgs, context: &CommandContext) -> Result<()> {
    match result {
        Output::Rows(mut rows) => output.print(&mut rows, &context.console).await,
        Output::History(entries) => describe::report_history(&entries, context),
        Output::Detail(detail) => describe::report_detail(&detail, context),
        Output::Cached(metrics) => scan::report_cache(&metrics, context),
        Output::Created(report) => create::report_create(&report, context),
        Output::Altered(report) => alter::report_alter(&report, context),
        Output::Written(report) => write::report_write(&report, context),
        Output::Loaded(report) => write::report_load(&report, None, context),
        Output::Deleted(report) => delete_update::report_delete(&report, context),
        Output::Updated(report) => delete_update::report_update(&report, context),
        Output::Merged(report) => merge::report_merge(&report, context),
        Output::Converted(report) => convert::report_convert(&report, context),
        Output::Cloned(report) => convert::report_clone(&report, context),
        Output::DeepCloned(report) => convert::report_deep_clone(&report, context),
        Output::Optimized(report) => optimize::report_optimize(&report, context),
        Output::Vacuumed(report) => vacuum::report_vacuum(&report, context),
        Output::Restored(report) => restore::report_restore(&report, context),
        Output::Repaired(report) => verify::report_repair(&report, context),
        Output::Indexed(report) => index::report_create_index(&report, context),
        Output::Generated(report) => manifest::report_manifests(&report, context),
        Output::FeatureDropped(report) => drop_feature::report_drop_feature(&report, context),
        Output::Dropped(report) => report_drop(&report, context),
        Output::Analyzed(report) => {
            let summary = if report.committed {
                format!("Added statistics, as version {}.", report.version)
            } else {
                "The files have their statistics.".to_owned()
            };
            context
                .console
                .report(&report, &report.warning_details, &summary)
        }
        // A `SET` or `USE` before a query must not put its words among the rows.
        Output::Done(report) if output.streams_data() && !context.console.wants_json => {
            context.console.warn(&report.warning_details);
            context.console.print_diagnostic(&report.summary);
            Ok(())
        }
        Output::Done(report) => {
            context
                .console
                .report(&report, &report.warning_details, &escape(&report.summary))
        }
        other => context.console.print(&format!("{other:?}")),
    }
}

fn report_drop(report: &DropReport, context: &CommandContext) -> Result<()> {
    let summary = if !report.dropped {
        "There is no such table.".to_owned()
    } else if report.deleted.files == 0 {
        "Dropped the name, and left the files.".to_owned()
    } else {
        let files = counted(report.deleted.files, "file");
        format!("Dropped the table, and deleted {files}.")
    };
    context
        .console
        .report(report, &report.warning_details, &summary)
}
