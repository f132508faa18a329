//! The prompt of `sql`: reads statements with a line editor, which `completion` helps.

mod completion;

use std::path::PathBuf;

use alluvium::sql::{Session, split};
use alluvium::{Error, ErrorKind, Result};
use rustyline::error::ReadlineError;
use rustyline::history::{FileHistory, History};
use rustyline::{CompletionType, Config, Editor};
use tokio::sync::Mutex;

use self::completion::{NameCompleter, is_in_quotes};
use crate::console::Console;
use crate::line_mode::{restore_line_mode, suspend_line_mode};

const HISTORY_FILE: &str = ".alluvium_history";
const GREETING: &str = "End a statement with a semicolon. Type help for more. Ctrl-D leaves.";
const STILL_OPEN: &str = "The statement is still open, and that word is now part of it.
Ctrl-C clears it, and Ctrl-D leaves.";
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
    session: &'a Mutex<Session>,
    /// It holds the input that it has read ahead, so it must outlive each request.
    editor: LineEditor<'a>,
    /// The prompt works without this file, so failures to keep it are ignored.
    history_path: Option<PathBuf>,
}

impl<'a> Prompt<'a> {
    /// Greets the user. The `session` knows the names to complete.
    pub fn new(console: &'a Console, session: &'a Mutex<Session>) -> Result<Self> {
        let mut history = FileHistory::new();
        let history_path = std::env::home_dir().map(|home| home.join(HISTORY_FILE));
        if let Some(path) = &history_path {
            let _ = history.load(path);
        }
        let editor = line_editor(history, session)?;
        suspend_line_mode();
        console.print_diagnostic(GREETING);
        Ok(Self {
            console,
            session,
            editor,
            history_path,
        })
    }

    /// Waits for the next request. The session must not be locked.
    pub fn read(&mut self) -> Result<Request> {
        let request = self.read_lines()?;
        if let Request::Run(script) = &request {
            let history = self.editor.history_mut();
            let _ = history.add(script.trim());
            if let Some(path) = &self.history_path {
                let _ = history.append(path);
            }
        }
        Ok(request)
    }

    /// Forgets what was typed ahead. Ctrl-C makes the terminal drop its own part of that, so the
    /// editor's part may end in the middle of a statement.
    pub fn discard_input(&mut self) -> Result<()> {
        let history = std::mem::take(self.editor.history_mut());
        self.editor = line_editor(history, self.session)?;
        Ok(())
    }

    fn read_lines(&mut self) -> Result<Request> {
        let mut pending = String::new();
        while pending.is_empty() || !is_ended(&pending) {
            if let Some(completer) = self.editor.helper_mut() {
                completer.earlier_lines.clone_from(&pending);
            }
            let prompt = if pending.is_empty() {
                "alluvium> "
            } else {
                "      ... "
            };
            let line = match self.editor.readline(prompt) {
                Ok(line) => line,
                Err(ReadlineError::Interrupted) => {
                    pending.clear();
                    continue;
                }
                Err(ReadlineError::Eof) => return Ok(Request::Leave),
                Err(error) => return Err(terminal_error(error)),
            };
            let bare_line = line.trim().trim_end_matches(';');
            match bare_line.to_lowercase().as_str() {
                _ if is_in_quotes(&pending) => pending.extend([line.as_str(), "\n"]),
                "\\q" => return Ok(Request::Leave),
                // Its semicolon must not run `DELETE FROM t` with the word as an alias.
                "exit" | "quit" | "help" if !pending.is_empty() => {
                    pending.extend([bare_line, "\n"]);
                    self.console.print_diagnostic(STILL_OPEN);
                }
                _ if !pending.is_empty() => pending.extend([line.as_str(), "\n"]),
                "" => {}
                "exit" | "quit" => return Ok(Request::Leave),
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

impl Drop for Prompt<'_> {
    fn drop(&mut self) {
        restore_line_mode();
    }
}

fn line_editor(history: FileHistory, session: &Mutex<Session>) -> Result<LineEditor<'_>> {
    let config = Config::builder()
        .completion_type(CompletionType::List)
        .build();
    let mut editor = LineEditor::with_history(config, history).map_err(terminal_error)?;
    editor.set_helper(Some(NameCompleter {
        session,
        earlier_lines: String::new(),
    }));
    Ok(editor)
}

/// Whether a word after these lines would start a statement. A semicolon in a string or a comment
/// ends nothing.
fn is_ended(lines: &str) -> bool {
    let continued = format!("{lines}next");
    split(&continued).is_ok_and(|statements| statements.last() == Some(&"next"))
}

fn terminal_error(error: ReadlineError) -> Error {
    let message = format!("cannot read the terminal: {error}");
    Error::new(ErrorKind::Storage, message).with_source(error)
}
