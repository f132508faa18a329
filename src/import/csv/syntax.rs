//! The characters that give delimited text its structure.

/// The usual delimiters. The last two are Hive's, and ASCII's own.
pub const DELIMITERS: [u8; 6] = *b",;\t|\x01\x1f";
/// A byte that UTF-8 never has, so that each record is one cell.
pub const NO_DELIMITER: u8 = 0xff;

/// How a cell holds a character that would otherwise end it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Escaping {
    /// A quoted cell doubles its quotes, as in RFC 4180.
    Doubling,
    /// In a quoted cell, this character stands before a quote or itself, as Spark writes.
    InQuotes(u8),
    /// In any cell, it also stands before a delimiter or a line end. Quotes may still be doubled.
    Everywhere(u8),
}

/// A file's delimiter, quote and escape. Each is an ASCII character.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CsvSyntax {
    pub delimiter: u8,
    pub quote: Option<u8>,
    pub escaping: Escaping,
}

impl CsvSyntax {
    /// The syntax of RFC 4180, with any delimiter.
    pub fn standard(delimiter: u8) -> Self {
        Self {
            delimiter,
            quote: Some(b'"'),
            escaping: Escaping::Doubling,
        }
    }

    pub fn escape(self) -> Option<u8> {
        match self.escaping {
            Escaping::Doubling => None,
            Escaping::InQuotes(escape) | Escaping::Everywhere(escape) => Some(escape),
        }
    }

    /// Whether `first` only serves to make `second` a part of a quoted cell.
    pub fn escapes_in_quotes(self, first: u8, second: u8) -> bool {
        let is_doubled_quote = first == second && Some(first) == self.quote;
        match self.escaping {
            Escaping::Doubling => is_doubled_quote,
            Escaping::InQuotes(escape) => {
                first == escape && (second == escape || Some(second) == self.quote)
            }
            Escaping::Everywhere(_) => is_doubled_quote || self.escapes_anywhere(first, second),
        }
    }

    /// The character that an unquoted cell spells as `first` and `second`, if that is an escape.
    /// Where nothing is quoted, as in the dumps of Postgres and MySQL, `\n` is a line feed.
    pub fn unquoted_escape(self, first: u8, second: u8) -> Option<u8> {
        if self.escapes_anywhere(first, second) {
            return Some(second);
        }
        if self.quote.is_some() || first != b'\\' || self.escaping != Escaping::Everywhere(first) {
            return None;
        }
        match second {
            b'n' => Some(b'\n'),
            b'r' => Some(b'\r'),
            b't' => Some(b'\t'),
            b'b' => Some(0x08),
            b'v' => Some(0x0b),
            b'f' => Some(0x0c),
            _ => None,
        }
    }

    /// Whether `first` only serves to make `second` a part of any cell. Before a plain character an
    /// escape is text, so `\N` and `C:\data` stay as they are.
    fn escapes_anywhere(self, first: u8, second: u8) -> bool {
        self.escaping == Escaping::Everywhere(first)
            && ([first, self.delimiter, b'\n', b'\r'].contains(&second)
                || DELIMITERS.contains(&second)
                || Some(second) == self.quote)
    }
}
