//! Works out a CSV file's delimiter and header from its first rows, and lays its records out in columns.

use std::borrow::Cow;
use std::collections::HashMap;

use super::records::{Cell, Fault, Records};
use crate::error::{Result, bail};
use crate::import::infer::number;
use crate::import::source::Settings;
use crate::import::text_reader::{Piece, TextReader};
use crate::protocol::schema::{Field, same_name};

const SAMPLE_RECORDS: usize = 200;
const DELIMITERS: [u8; 4] = *b",;\t|";

#[derive(Debug, Clone)]
pub struct Dialect {
    pub delimiter: u8,
    /// Empty for a column that the header leaves blank.
    pub names: Vec<String>,
    /// Rows above the header that are not blank.
    pub title_rows: usize,
    /// Whether a space follows each delimiter.
    is_spaced: bool,
    /// With every cell quoted, `""` is how NULL looks too.
    quotes_all: bool,
    trims: bool,
}

struct Record<'a> {
    cells: Vec<Cell<'a>>,
    /// Where the next record starts.
    end: usize,
}

impl Record<'_> {
    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_blank()).count()
    }

    fn could_be_names(&self) -> bool {
        !self
            .cells
            .iter()
            .any(|cell| number::is_number_or_date(cell.text.trim()))
    }
}

fn sample(text: &str, delimiter: u8, count: usize) -> Vec<Record<'_>> {
    let mut records = Records::new(text, 1, delimiter);
    let next = || {
        let mut cells = Vec::new();
        records.next(&mut cells).ok()?.then_some(Record {
            cells,
            end: records.at,
        })
    };
    std::iter::from_fn(next).take(count).collect()
}

/// The commonest number of cells among the rows that are not blank, the largest of equals, and how many have it.
fn usual_width(records: &[Record<'_>]) -> (usize, usize) {
    let mut counts = HashMap::new();
    records
        .iter()
        .filter(|record| record.filled() > 0)
        .for_each(|record| *counts.entry(record.cells.len()).or_insert(0) += 1);
    counts
        .into_iter()
        .max_by_key(|(width, count)| (*count, *width))
        .unwrap_or((1, 0))
}

/// The header is the first row that is not blank, unless that is a sparse title with a row of names below it.
fn find_header(records: &[Record<'_>]) -> Option<usize> {
    let (first, width) = (
        records.iter().position(|record| record.filled() > 0)?,
        usual_width(records).0,
    );
    let most = records
        .iter()
        .filter(|record| record.cells.len() == width)
        .map(Record::filled)
        .max()
        .unwrap_or(1);
    let is_set_off = |at: usize| {
        records[at..]
            .iter()
            .take_while(|it| it.cells.len() < width || it.filled() == 0)
            .any(|it| it.filled() == 0)
    };
    let is_full = |at: &usize| {
        let record = &records[*at];
        (record.filled() * 2 > most
            || (record.filled() + 1 == most && record.cells[0].is_blank() && most > 1))
            && !(record.cells.len() < width && is_set_off(*at))
    };
    let is_below_title =
        |at: &usize| records[*at].could_be_names() || records[at - 1].filled() == 0;
    // Alone and right below a narrower row, it is more likely the only row of data.
    let heads_rows = |at: &usize| {
        records[first].cells.len() == width
            || records[at - 1].filled() == 0
            || records[at + 1..].iter().any(|it| it.filled() > 0)
    };
    Some(
        (first..records.len())
            .find(is_full)
            .filter(|at| *at == first || (is_below_title(at) && heads_rows(at)))
            .unwrap_or(first),
    )
}

/// A delimiter must split the header too, or it is only a character in the values of a single column.
fn find_delimiter(text: &str, settings: &Settings, name: &str) -> u8 {
    let score = |delimiter: &u8| {
        let records = sample(
            text,
            *delimiter,
            SAMPLE_RECORDS.saturating_add(settings.skip_rows.unwrap_or(0)),
        );
        let records = records.get(settings.skip_rows.unwrap_or(0)..)?;
        let header = &records[if settings.skip_rows.is_some() || settings.lacks_header {
            0
        } else {
            find_header(records)?
        }..];
        let width = header
            .iter()
            .find(|record| record.filled() > 0)?
            .cells
            .len();
        (width > 1).then(|| {
            (
                header
                    .iter()
                    .filter(|record| record.cells.len() == width)
                    .count(),
                *delimiter != b',' || !name.contains(".tsv"),
                width,
            )
        })
    };
    DELIMITERS
        .into_iter()
        .rev()
        .filter(|it| score(it).is_some())
        .max_by_key(score)
        .unwrap_or(if name.contains(".tsv") { b'\t' } else { b',' })
}

impl Dialect {
    /// Reads up to the first row of data. `None` if there is nothing in the file.
    pub fn sniff(
        reader: &mut TextReader,
        name: &str,
        settings: &Settings,
        headerless_names: &[Field],
    ) -> Result<Option<Self>> {
        let first_line = reader.buffer.split_inclusive('\n').next().unwrap_or("");
        // Excel's hint.
        let announced = first_line
            .trim_end_matches(['\r', '\n'])
            .trim_matches('"')
            .strip_prefix("sep=")
            .and_then(|it| it.parse::<char>().ok());
        if announced.is_some() {
            reader.take(first_line.len());
        }
        let text = &reader.buffer;
        if text.trim().is_empty() && reader.is_exhausted {
            return Ok(None);
        } else if text
            .chars()
            .take(4096)
            .filter(|c| c.is_control() && !c.is_whitespace() && *c != '\u{1b}')
            .count()
            > 4 + text.len().min(4096) / 32
        {
            bail!(
                InvalidInput,
                "{name} is not text; if it is Parquet or Arrow, say so with --format"
            );
        }
        let delimiter = match settings.delimiter.or(announced) {
            Some(given) if given.is_ascii() && !"\"\r\n".contains(given) => given as u8,
            Some(other) => bail!(InvalidInput, "{other:?} cannot be a delimiter"),
            None => find_delimiter(text, settings, &name.to_ascii_lowercase()),
        };
        let records = sample(
            text,
            delimiter,
            SAMPLE_RECORDS.saturating_add(settings.skip_rows.unwrap_or(0)),
        );
        let first_filled = |from: usize| (from..records.len()).find(|at| records[*at].filled() > 0);
        let found = if settings.skip_rows.is_some() || settings.lacks_header {
            first_filled(settings.skip_rows.unwrap_or(0))
        } else {
            find_header(&records)
        };
        let Some(at) = found else {
            bail!(
                InvalidInput,
                "{name} has no header row that can be read; check its quotes, and --skip-rows"
            )
        };
        let (header, body) = (&records[at], || {
            records[at..].iter().filter(|record| record.filled() > 0)
        });
        let names: Vec<String> = match settings.lacks_header {
            true => (0..header.cells.len())
                .map(|at| {
                    headerless_names
                        .get(at)
                        .map_or_else(|| format!("_c{at}"), |it| it.name.clone())
                })
                .collect(),
            false => header
                .cells
                .iter()
                .map(|cell| cell.text.trim().to_owned())
                .collect(),
        };
        if let Some((_, twice)) = names.iter().enumerate().find(|(at, name)| {
            !name.is_empty() && names[..*at].iter().any(|it| same_name(it, name))
        }) {
            bail!(
                InvalidInput,
                "{name}: the header has `{twice}` twice (names ignore case); if that row is data, use --no-header"
            );
        }
        let later_cells = || {
            body()
                .flat_map(|record| &record.cells[1..])
                .filter(|cell| !cell.is_quoted && !cell.text.is_empty())
        };
        let dialect = Self {
            delimiter,
            names,
            title_rows: if settings.skip_rows.is_some() {
                0
            } else {
                records[..at]
                    .iter()
                    .filter(|record| record.filled() > 0)
                    .count()
            },
            is_spaced: settings.trims.is_none()
                && header.cells[1..].iter().any(|cell| !cell.is_quoted)
                && later_cells().all(|cell| cell.text.starts_with(' ')),
            quotes_all: body().all(|record| record.cells.iter().all(|cell| cell.is_quoted)),
            trims: settings.trims == Some(true),
        };
        let start = if settings.lacks_header {
            at.checked_sub(1).map_or(0, |before| records[before].end)
        } else {
            header.end
        };
        reader.take(start);
        Ok(Some(dialect))
    }

    /// A piece's rows, without the blank ones.
    pub fn parse<'a>(&self, piece: &'a Piece) -> Result<Grid<'a>, Fault> {
        let (mut records, width) = (
            Records::new(&piece.text, piece.line, self.delimiter),
            self.names.len(),
        );
        let needed = self
            .names
            .iter()
            .rposition(|name| !name.is_empty())
            .map_or(0, |last| last + 1);
        let (mut grid, mut cells) = (
            Grid {
                columns: vec![Vec::new(); width],
                lines: Vec::new(),
            },
            Vec::new(),
        );
        loop {
            let line = records.line;
            if !records.next(&mut cells)? {
                return Ok(grid);
            }
            // The end of a Markdown block, or of a DOS file.
            let is_end_mark =
                width > 1 && cells.len() == 1 && matches!(cells[0].text.trim(), "```" | "\u{1a}");
            if is_end_mark
                || (cells.iter().all(Cell::is_blank)
                    && (self.quotes_all || cells.iter().all(|cell| !cell.is_quoted)))
            {
                cells.clear();
                continue;
            }
            if cells.len() < needed || cells.iter().skip(width).any(|cell| !cell.is_blank()) {
                let message = format!(
                    "the row has {} cell{}, but the header has {width}; see --delimiter and --skip-rows",
                    cells.len(),
                    if cells.len() == 1 { "" } else { "s" }
                );
                return Err(Fault { line, message });
            }
            cells.resize(
                width,
                Cell {
                    text: Cow::Borrowed(""),
                    is_quoted: false,
                },
            );
            grid.columns
                .iter_mut()
                .zip(cells.drain(..))
                .enumerate()
                .for_each(|(at, (column, cell))| column.push(self.value(cell, at)));
            grid.lines.push(line);
        }
    }

    fn value<'a>(&self, cell: Cell<'a>, column: usize) -> Option<Cow<'a, str>> {
        let text = match cell.text {
            Cow::Borrowed(text) if !cell.is_quoted && self.trims => Cow::Borrowed(text.trim()),
            Cow::Borrowed(text) if !cell.is_quoted && self.is_spaced && column > 0 => {
                Cow::Borrowed(text.strip_prefix(' ').unwrap_or(text))
            }
            text => text,
        };
        (!text.is_empty() || (cell.is_quoted && !self.quotes_all)).then_some(text)
    }
}

pub struct Grid<'a> {
    pub columns: Vec<Vec<Option<Cow<'a, str>>>>,
    /// The line on which each row starts.
    pub lines: Vec<u64>,
}
