//! `sql`: runs statements from an argument, a file, standard input or a prompt.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use alluvium::sql::{DropReport, Output, Session, split};
use alluvium::{Batches, Error, Result, WarningKind};
use clap::Args;
use tokio::sync::Mutex;

use super::{
    alter, convert, create, delete_update, describe, drop_feature, index, manifest, merge,
    optimize, restore, scan, vacuum, verify, write,
};
use crate::args::variables::warehouse_or;
use crate::builder::BuilderExt;
use crate::console::ResultStream;
use crate::context::CommandContext;
use crate::diagnostic::is_closed_pipe;
use crate::escape::escape;
use crate::interrupt::cancellable;
use crate::output::destination::remove_unfinished_file;
use crate::output::{OutputArgs, Paging, SEE_ALL_ROWS};
use crate::parse;
use crate::prompt::{Prompt, Request};
use crate::screen::RowLimit;
use crate::statement::StatementWords;
use crate::units::counted;
use crate::usage::{is_usage_error, usage_error};

const BYTE_ORDER_MARK: char = '\u{feff}';
const SECOND_PARQUET_RESULT: &str =
    "a Parquet file holds one result, and several statements give rows; run each by itself";
const PROMPT_ADVICE: &str = "Type \\fit to see all.";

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
    args.output.check()?;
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
        return run_prompt(session, &args.output, context).await;
    } else {
        std::io::read_to_string(std::io::stdin())?
    };
    let script = script.trim_start_matches(BYTE_ORDER_MARK);
    let runner = ScriptRunner {
        output: &args.output,
        context: context.clone(),
        advice: SEE_ALL_ROWS,
    };
    runner.run(&mut session, script).await
}

fn read_script(path: &Path) -> Result<String> {
    std::fs::read_to_string(path).map_err(|error| {
        let error = Error::from(error);
        let message = format!("cannot read {}: {error}", path.display());
        Error::new(error.kind(), message).with_source(error)
    })
}

/// Reads statements from the terminal until the user leaves. A statement that fails, or is
/// cancelled, does not end it.
async fn run_prompt(session: Session, output: &OutputArgs, context: &CommandContext) -> Result<()> {
    let console = &context.console;
    let mut runner = ScriptRunner {
        output,
        context: context.clone(),
        advice: PROMPT_ADVICE,
    };
    let session = Mutex::new(session);
    let mut prompt = Prompt::new(console, &session)?;
    loop {
        let script = match console.without_progress(|| prompt.read())? {
            Request::Run(script) => script,
            Request::ToggleFit => {
                let fits_screen = &mut runner.context.console.fits_screen;
                *fits_screen = !*fits_screen;
                console.print_diagnostic(if *fits_screen {
                    "Results now fit the screen."
                } else {
                    "Results are now shown whole."
                });
                continue;
            }
            Request::Leave => return Ok(()),
        };
        let mut session = session.lock().await;
        match cancellable(runner.run(&mut session, &script)).await {
            Some(Ok(())) => {}
            Some(Err(error)) if is_usage_error(&error) => return Err(error),
            Some(Err(error)) => console.print_error(&error),
            None => {
                console.print_diagnostic("Cancelled. Whatever was committed is whole.");
                prompt.discard_input()?;
            }
        }
        remove_unfinished_file();
    }
}

/// Runs statements, and prints their results.
struct ScriptRunner<'a> {
    output: &'a OutputArgs,
    context: CommandContext,
    /// How to see the rows that a terminal has no room for.
    advice: &'static str,
}

impl ScriptRunner<'_> {
    /// Stops at the first statement that fails. With `--json`, several results make one array,
    /// which is closed unless a result in it is cut short.
    async fn run(&self, session: &mut Session, script: &str) -> Result<()> {
        let console = &self.context.console;
        let statements = split(script)?;
        let listings = statements
            .iter()
            .filter(|it| StatementWords::new(it).lists_rows());
        self.check_result_count(listings.count())?;
        let report_stream = self.report_stream(statements.len());
        let is_json_array = console.wants_json
            && statements.len() != 1
            && matches!(report_stream, ResultStream::StandardOutput);
        let print_array_mark = |mark: &str| {
            if is_json_array {
                console.print(mark)
            } else {
                Ok(())
            }
        };
        print_array_mark("[")?;
        let mut results_with_rows = 0;
        for (index, statement) in statements.iter().enumerate() {
            let name_statement = |error: Error| {
                if statements.len() == 1 {
                    return error;
                }
                let cause = console.describe_error(&error);
                let message = format!("statement {}: {cause}", index + 1);
                Error::new(error.kind(), message).with_source(error)
            };
            let result = match session.execute(statement).await {
                Ok(result) => result,
                Err(error) => {
                    print_array_mark("]")?;
                    return Err(name_statement(error));
                }
            };
            let mut context = self.context.clone();
            context.console.time_zone = session.time_zone();
            if is_json_array {
                context
                    .console
                    .set_separator(if index > 0 { ",\n" } else { "" });
            }
            let printed = match self.listing_as_rows(result)? {
                Output::Rows(rows) => {
                    results_with_rows += 1;
                    self.check_result_count(results_with_rows)?;
                    self.print_rows(rows, statement, &context).await
                }
                report => {
                    context.console.result_stream = report_stream;
                    print_report(report, statement, &context)
                }
            };
            match printed {
                Ok(()) => {}
                Err(error) if is_closed_pipe(&error) => return Err(error),
                Err(error) => {
                    if context.console.take_separator().is_some() {
                        print_array_mark("]")?;
                    }
                    return Err(name_statement(error));
                }
            }
        }
        self.warn_about_output(results_with_rows);
        print_array_mark("]")
    }

    /// Reports keep out of the way of rows for a program. With `--json` they are for a program
    /// themselves, and move only if they could land among rows of another format.
    fn report_stream(&self, statement_count: usize) -> ResultStream {
        let may_meet_rows = statement_count > 1 && !self.output.goes_to_file();
        let is_status = !self.context.console.wants_json || may_meet_rows;
        if self.output.has_machine_format() && is_status {
            ResultStream::StandardError
        } else {
            ResultStream::StandardOutput
        }
    }

    /// A listing becomes rows if the user has asked for a file or a format.
    fn listing_as_rows(&self, result: Output) -> Result<Output> {
        if !self.output.has_destination() && !self.output.has_machine_format() {
            return Ok(result);
        }
        let Some(rows) = result.listing()? else {
            return Ok(result);
        };
        match &result {
            Output::Vacuumed(report) => self.context.console.warn(&report.warning_details),
            Output::Repaired(report) => self.context.console.warn(&report.warning_details),
            _ => {}
        }
        Ok(Output::Rows(rows.into()))
    }

    async fn print_rows(
        &self,
        mut rows: Batches,
        statement: &str,
        context: &CommandContext,
    ) -> Result<()> {
        let console = &context.console;
        let words = StatementWords::new(statement);
        let is_on_screen = self.output.screen(console).is_some();
        if words.start_with("EXPLAIN") || (is_on_screen && words.start_with("SHOW CREATE")) {
            return self.output.print_text(&mut rows, console).await;
        }
        let has_limit = words.row_limit() == RowLimit::Given;
        let advice = if words.start_with("SELECT") || words.start_with("WITH") {
            format!("Choose columns, or give a LIMIT. {}", self.advice)
        } else {
            self.advice.to_owned()
        };
        let paging = Paging::new(&advice).with_if(has_limit, Paging::show_all);
        self.output.print(&mut rows, paging, console).await
    }

    /// Parquet files that follow each other read as one that is damaged.
    fn check_result_count(&self, results_with_rows: usize) -> Result<()> {
        if results_with_rows > 1 && self.output.is_parquet() && !self.output.goes_to_file() {
            return Err(usage_error(SECOND_PARQUET_RESULT));
        }
        Ok(())
    }

    /// Says so if a reader of the output would not get the script's results.
    fn warn_about_output(&self, results_with_rows: usize) {
        let console = &self.context.console;
        let Some(path) = self.output.file() else {
            if results_with_rows > 1 && self.output.is_arrow() {
                let message = "each result is an Arrow stream, and most readers stop after one";
                console.print_warning(WarningKind::Compatibility, message);
            }
            return;
        };
        let path = path.display();
        let message = match results_with_rows {
            0 => format!("no statement gave rows, so {path} was not written"),
            1 => return,
            count => format!("{count} statements gave rows, and each wrote {path} anew"),
        };
        console.print_warning(WarningKind::NoEffect, &message);
    }
}

/// Prints a statement's report as the command of the same name would.
fn print_report(report: Output, statement: &str, context: &CommandContext) -> Result<()> {
    match report {
        Output::History(entries) => {
            let limit = StatementWords::new(statement).row_limit();
            describe::report_history(&entries, limit, context)
        }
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
        Output::Done(report) => {
            context
                .console
                .report(&report, &report.warning_details, &escape(&report.summary))
        }
        _ => context.console.report(&"done", &[], "Done."),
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
