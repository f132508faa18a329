//! The prompt of `sql`: reads statements with a line editor, which `completion` helps.

mod completion;

use std::cell::RefCell;
use std::path::PathBuf;

use alluvium::sql::{Session, split};
use alluvium::{Error, ErrorKind, Result};
use rustyline::error::ReadlineError;
use rustyline::history::{FileHistory, History};
use rustyline::{CompletionType, Config, Editor};

use self::completion::NameCompleter;
use crate::console::Console;

const HISTORY_FILE: &str = ".alluvium_history";
const GREETING: &str = "End a statement with a semicolon. Type help for more. Ctrl-D leaves.";
const HELP: &str = r"A statement is in Spark's SQL, may span lines, and ends with a semicolon.

  Look      SHOW TABLES;  DESCRIBE t;  DESCRIBE DETAIL t;  DESCRIBE HISTORY t;
  Query     SELECT * FROM t WHERE a > 1 LIMIT 10;  EXPLAIN SELECT ...;
  Change    INSERT, UPDATE, DELETE FROM, MERGE INTO, COPY INTO
  Define    CREATE TABLE, CREATE VIEW, ALTER TABLE, DROP TABLE
  Maintain  OPTIMIZE t;  VACUUM t;  RESTORE t TO VERSION AS OF 1;

A table is delta.`path`, or has a name from --table, --warehouse or LOCATION.

  Tab       completes a keyword, table or column; twice, lists the choices
  Up        recalls a statement, and Ctrl-R searches for one
  Ctrl-C    clears the line, or cancels the statement that is running
  \fit      switches between whole results and those that fit the screen
  help, \?  shows this
  exit, \q  leaves, as does Ctrl-D";

type LineEditor<'a> = Editor<NameCompleter<'a>, FileHistory>;

/// What the user asks for.
pub enum Request {
    Run(String),
    ToggleFit,
    Leave,
}

pub struct Prompt<'a> {
    console: &'a Console,
    history: FileHistory,
    /// The prompt works without this file, so failures to keep it are ignored.
    history_path: Option<PathBuf>,
}

impl<'a> Prompt<'a> {
    /// Greets the user.
    pub fn new(console: &'a Console) -> Self {
        let mut history = FileHistory::new();
        let history_path = std::env::home_dir().map(|home| home.join(HISTORY_FILE));
        if let Some(path) = &history_path {
            let _ = history.load(path);
        }
        console.print_diagnostic(GREETING);
        Self {
            console,
            history,
            history_path,
        }
    }

    /// Waits for the next request. The `session` knows the names to complete.
    pub fn read(&mut self, session: &mut Session) -> Result<Request> {
        // An editor keeps SIGINT to itself for as long as it lives, so none outlives a request.
        let config = Config::builder()
            .completion_type(CompletionType::List)
            .build();
        let history = std::mem::take(&mut self.history);
        let mut editor = LineEditor::with_history(config, history).map_err(terminal_error)?;
        editor.set_helper(Some(NameCompleter {
            session: RefCell::new(session),
            earlier_lines: String::new(),
        }));
        let request = self.read_lines(&mut editor)?;
        self.history = std::mem::take(editor.history_mut());
        if let Request::Run(script) = &request {
            let _ = self.history.add(script.trim());
            if let Some(path) = &self.history_path {
                let _ = self.history.append(path);
            }
        }
        Ok(request)
    }

    fn read_lines(&self, editor: &mut LineEditor<'_>) -> Result<Request> {
        let mut pending = String::new();
        // A semicolon in a string that is still open ends nothing.
        while !pending.trim_end().ends_with(';') || split(&pending).is_err() {
            if let Some(completer) = editor.helper_mut() {
                completer.earlier_lines.clone_from(&pending);
            }
            let prompt = if pending.is_empty() {
                "alluvium> "
            } else {
                "      ... "
            };
            let line = match editor.readline(prompt) {
                Ok(line) => line,
                Err(ReadlineError::Interrupted) => {
                    pending.clear();
                    continue;
                }
                Err(ReadlineError::Eof) => return Ok(Request::Leave),
                Err(error) => return Err(terminal_error(error)),
            };
            match line.trim().trim_end_matches(';').to_lowercase().as_str() {
                _ if !pending.is_empty() => pending.extend([line.as_str(), "\n"]),
                "" => {}
                "exit" | "quit" | "\\q" => return Ok(Request::Leave),
                "\\fit" => return Ok(Request::ToggleFit),
                "help" | "?" | "\\?" | "\\h" | ".help" => self.console.print(HELP)?,
                word if word.starts_with(['\\', '.']) => self
                    .console
                    .print_diagnostic("There is no such command. Type help to see them."),
                _ => pending.extend([line.as_str(), "\n"]),
            }
        }
        Ok(Request::Run(pending))
    }
}

fn terminal_error(error: ReadlineError) -> Error {
    let message = format!("cannot read the terminal: {error}");
    Error::new(ErrorKind::Storage, message).with_source(error)
}
