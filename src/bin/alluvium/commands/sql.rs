//! `sql`: statements from an argument, a file, standard input or a prompt.

use std::io::IsTerminal;
use std::path::PathBuf;

use alluvium::sql::{Output, Session, split};
use alluvium::{Error, ErrorKind, Result};
use clap::Args;
use rustyline::error::ReadlineError;

use crate::output::OutputArgs;
use crate::units::{self, counted};
use crate::{Context, With, maintain, query, write};

#[derive(Args)]
pub struct SqlArgs {
    /// Statements, with semicolons between them [default: standard input, or a prompt]
    #[arg(value_name = "STATEMENTS", allow_hyphen_values = true)]
    statements: Option<String>,
    /// Run the statements in this file
    #[arg(long, short, value_name = "FILE", conflicts_with = "statements")]
    file: Option<PathBuf>,
    /// Give a table a name; may be repeated
    #[arg(long, value_name = "NAME=TABLE", value_parser = units::pair)]
    table: Vec<(String, String)>,
    /// Take each folder here as a table of its name; DROP TABLE deletes such a table's files
    #[arg(long, value_name = "DIR")]
    warehouse: Option<String>,
    #[cfg(feature = "ballista")]
    #[command(flatten)]
    cluster: crate::cluster::ClusterArg,
    #[command(flatten)]
    output: OutputArgs,
}

pub async fn sql(args: SqlArgs, context: &Context) -> Result<()> {
    let session = Session::new(context.options.clone()).with(args.warehouse, Session::warehouse);
    #[cfg(feature = "ballista")]
    let session = session.with(args.cluster.connect()?, Session::cluster);
    let mut session = session.on_progress(context.console.progress());
    for (name, location) in &args.table {
        session.register(name, context.options.table(location)?);
    }
    let unreadable = |path: &PathBuf, error: std::io::Error| {
        let kind = Error::from(std::io::Error::from(error.kind())).kind();
        Error::new(kind, format!("cannot read {}: {error}", path.display()))
    };
    let script = match (args.statements.filter(|text| text != "-"), &args.file) {
        (Some(text), _) => text,
        (None, Some(path)) => {
            std::fs::read_to_string(path).map_err(|error| unreadable(path, error))?
        }
        (None, None) if std::io::stdin().is_terminal() => {
            return prompt(&mut session, &args.output, context).await;
        }
        (None, None) => std::io::read_to_string(std::io::stdin())?,
    };
    run_script(
        &mut session,
        script.trim_start_matches('\u{feff}'),
        &args.output,
        context,
    )
    .await
}

/// Stops at the first statement that fails. With `--json`, several results make one array.
async fn run_script(
    session: &mut Session,
    script: &str,
    output: &OutputArgs,
    context: &Context,
) -> Result<()> {
    let statements = split(script)?;
    let is_array = context.console.wants_json && statements.len() != 1;
    let punctuate = |mark: &str| {
        if is_array {
            context.console.print(mark)
        } else {
            Ok(())
        }
    };
    punctuate("[")?;
    for (at, statement) in statements.iter().enumerate() {
        let result = match session.execute(statement).await {
            Ok(result) => result,
            Err(error) if statements.len() > 1 => {
                punctuate("]")?;
                return Err(Error::new(
                    error.kind(),
                    format!("statement {}: {error}", at + 1),
                ));
            }
            Err(error) => return Err(error),
        };
        if at > 0 {
            punctuate(",")?;
        }
        show(result, output, context).await?;
    }
    punctuate("]")
}

async fn prompt(session: &mut Session, output: &OutputArgs, context: &Context) -> Result<()> {
    let failed = |error: ReadlineError| {
        Error::new(
            ErrorKind::Storage,
            format!("cannot read the terminal: {error}"),
        )
    };
    let mut editor = rustyline::DefaultEditor::new().map_err(failed)?;
    // The prompt works without its history.
    let history = std::env::home_dir().map(|home| home.join(".alluvium_history"));
    history
        .iter()
        .for_each(|path| drop(editor.load_history(path)));
    context
        .console
        .complain("End a statement with a semicolon. Ctrl-D leaves.");
    let mut text = String::new();
    loop {
        match editor.readline(if text.is_empty() {
            "alluvium> "
        } else {
            "      ... "
        }) {
            Ok(line)
                if text.is_empty()
                    && ["exit", "quit", "\\q"].contains(&line.trim().trim_end_matches(';')) =>
            {
                return Ok(());
            }
            Ok(line) if text.is_empty() && line.trim().is_empty() => {}
            Ok(line) => text.extend([line.as_str(), "\n"]),
            Err(ReadlineError::Interrupted) => text.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(failed(error)),
        }
        // A semicolon in a string that is still open ends nothing.
        if text.trim_end().ends_with(';') && split(&text).is_ok() {
            let script = std::mem::take(&mut text);
            let _ = editor.add_history_entry(script.trim());
            history
                .iter()
                .for_each(|path| drop(editor.append_history(path)));
            if let Err(error) = run_script(session, &script, output, context).await {
                context.console.complain(&format!("error: {error}"));
            }
        }
    }
}

async fn show(result: Output, output: &OutputArgs, context: &Context) -> Result<()> {
    match result {
        Output::Rows(mut rows) => output.print(&mut rows, &context.console).await,
        Output::History(entries) => query::report_history(&entries, context),
        Output::Detail(detail) => query::report_detail(&detail, context),
        Output::Cached(metrics) => query::report_cache(&metrics, context),
        Output::Created(report) => write::report_creation(&report, context),
        Output::Altered(report) => write::report_alteration(&report, context),
        Output::Written(report) => context.console.report(
            &report,
            &report.warnings,
            &write::ending(&write::written(&report), report.version),
        ),
        Output::Loaded(report) => write::report_load(&report, None, context),
        Output::Deleted(report) => write::report_change("Deleted", &report, context),
        Output::Updated(report) => write::report_change("Updated", &report, context),
        Output::Merged(report) => write::report_merge(&report, context),
        Output::Converted(report) => write::report_adoption("Converted", &report, context),
        Output::Cloned(report) => {
            write::report_adoption("Made a clone that shares", &report, context)
        }
        Output::Optimized(report) => maintain::report_optimize(&report, context),
        Output::Vacuumed(report) => maintain::report_vacuum(&report, context),
        Output::Restored(report) => maintain::report_restore(&report, context),
        Output::Repaired(report) => maintain::report_repair(&report, context),
        Output::Indexed(report) => maintain::report_index(&report, context),
        Output::Dropped(report) => {
            let words = match (report.dropped, report.deleted.files) {
                (false, _) => "There is no such table.".into(),
                (true, 0) => "Dropped the name, and left the files.".into(),
                (true, files) => {
                    format!("Dropped the table, and deleted {}.", counted(files, "file"))
                }
            };
            context.console.report(&report, &report.warnings, &words)
        }
        other => context.console.print(&format!("{other:?}")),
    }
}
