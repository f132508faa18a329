//! Files as a relation: ``csv.`path` `` and its like, and `read_files`.

use super::format_options::{apply_format_option, file_format, normalize_keys, parse_boolean};
use crate::batch::stream::Batches;
use crate::error::Result;
use crate::import::{Format, Source, TextTyping};
use crate::table::Options;

/// Files to read as rows. They are listed anew for each reading.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct FileRelation {
    path: String,
    typing: TextTyping,
    /// The format options of COPY INTO, and `format`. The keys are in lower case.
    options: Vec<(String, String)>,
    adds_file_metadata: bool,
}

impl FileRelation {
    /// ``format.`path` ``, with Spark's defaults: a CSV file has no header, and text stays text.
    pub fn of_format(format: &str, path: &str) -> Result<Self> {
        let mut options = vec![("format".to_owned(), format.to_owned())];
        if file_format(format)? == Format::Csv {
            options.push(("header".to_owned(), "false".to_owned()));
            options.push(("sep".to_owned(), ",".to_owned()));
        }
        Ok(Self {
            path: path.to_owned(),
            typing: TextTyping::JsonLiteralsOnly,
            options,
            adds_file_metadata: false,
        })
    }

    /// `read_files(path, key => value, ...)`, which by default takes a header and infers types.
    pub fn read_files(path: &str, options: &[(String, String)]) -> Result<Self> {
        let mut relation = Self {
            path: path.to_owned(),
            typing: TextTyping::Inferred,
            options: Vec::new(),
            adds_file_metadata: false,
        };
        for (key, value) in normalize_keys(options.to_vec())? {
            if key != "inferschema" && key != "infercolumntypes" {
                relation.options.push((key, value));
            } else if !parse_boolean(&key, &value)? {
                relation.typing = TextTyping::Strings;
            }
        }
        // A bad option shows before any file is read.
        relation.source()?;
        Ok(relation)
    }

    /// Ends the rows with the column `_metadata`, even if the files have one of that name.
    #[cfg(feature = "datafusion")]
    pub fn with_file_metadata(mut self) -> Self {
        self.adds_file_metadata = true;
        self
    }

    pub async fn read(&self, options: &Options) -> Result<Batches> {
        let before_wildcard = self.path.split(['*', '?', '[']).next().unwrap_or_default();
        // The handle only carries the settings, and the client for the files' store.
        let handle = match before_wildcard {
            "" => options.table(".")?,
            location => options.table(location)?,
        };
        self.source()?.read_as_relation(&handle.job()).await
    }

    fn source(&self) -> Result<Source> {
        let mut source = Source::new([&self.path]).typing(self.typing);
        if self.adds_file_metadata {
            source = source.with_file_metadata();
        }
        for (key, value) in &self.options {
            source = match key.as_str() {
                "format" => source.format(file_format(value)?),
                _ => apply_format_option(source, key, value)?,
            };
        }
        Ok(source)
    }
}
