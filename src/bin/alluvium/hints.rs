//! Words the library's hints in the terms that the user can type: flags, or the options of SQL
//! statements.

use alluvium::Hint;

/// The language in which a command takes its options.
#[derive(Clone, Copy)]
pub enum HintSyntax {
    Flags,
    Sql,
}

impl HintSyntax {
    /// The message of an error or a warning, followed by its remedy.
    pub fn describe(self, message: &str, hint: Option<Hint>) -> String {
        let Some(hint) = hint else {
            return message.to_owned();
        };
        if let Hint::SetNullValue(word) = hint {
            let option = self.null_option(word);
            return format!("{message}; {option} makes it NULL in every column");
        }
        let remedy = match self {
            Self::Flags => flag_remedy(hint),
            Self::Sql => sql_remedy(hint).or_else(|| flag_remedy(hint)),
        };
        match remedy {
            Some(remedy) => format!("{message}; {remedy}"),
            None => format!("{message}; {hint}"),
        }
    }

    fn null_option(self, word: &str) -> String {
        match self {
            Self::Flags if word.starts_with(['\\', '#']) => format!("--null '{word}'"),
            Self::Flags => format!("--null {word}"),
            Self::Sql => {
                let literal = word.replace('\\', "\\\\");
                format!("FORMAT_OPTIONS ('nullValue' = '{literal}')")
            }
        }
    }
}

fn flag_remedy(hint: Hint) -> Option<&'static str> {
    Some(match hint {
        Hint::ForceVacuum => "force it (--force) if none does",
        Hint::SetCacheDir => "give it a folder (--cache-dir)",
        Hint::RaiseMemoryLimit => "raise --memory-limit",
        Hint::MergeSchema => "--schema-mode merge adds new columns to the table",
        Hint::NameTable => "--table and --warehouse also give names",
        Hint::SetFormat => "--format says how to read it",
        Hint::SetSheet => "choose one with --sheet",
        Hint::SetFormatToTakeAllFiles => "--format takes them all",
        Hint::SetEncoding => "name its encoding with --encoding",
        Hint::SetDelimiter => "see --delimiter and --skip-rows",
        Hint::ChooseDelimiter => "choose with --delimiter CHAR, or --delimiter none for one column",
        Hint::SingleColumnOrTitle => "choose with --delimiter none or --skip-rows N",
        Hint::SetQuote => "see --quote CHAR, --quote none and --escape",
        Hint::SetEscape => r#"choose with --escape '\', or --escape '"' if quotes are doubled"#,
        Hint::KeepEmptyRows => "--keep-empty-rows loads such rows as NULLs",
        Hint::SkipRows => "--skip-rows says where the header is",
        Hint::NoHeader => "if that row is data, use --no-header",
        Hint::SetDateOrder => "choose with --date-order dmy or --date-order mdy",
        Hint::SetDateOrderOrColumnType => {
            "--date-order sets the order, --schema a type, and --null the words for NULL"
        }
        Hint::SetDecimalMark => "choose with --decimal-mark point or --decimal-mark comma",
        Hint::SetColumnType => "--schema sets a type",
        Hint::SetColumnTypeOrNulls => "--schema sets a type, and --null the words for NULL",
        Hint::SetVariantType => "--schema can make it a variant",
        Hint::SetMapOrVariantType => "give the column a map or variant type with --schema",
        Hint::Trim => "--trim removes them",
        _ => return None,
    })
}

/// `None` where the remedy is a flag that `sql` has too. Only COPY INTO reads files, so the format
/// options are its.
fn sql_remedy(hint: Hint) -> Option<&'static str> {
    Some(match hint {
        Hint::ForceVacuum => "force it (FORCE) if none does",
        Hint::MergeSchema => {
            "ALTER TABLE adds columns, as do MERGE WITH SCHEMA EVOLUTION \
             and COPY INTO with COPY_OPTIONS ('mergeSchema' = 'true')"
        }
        Hint::SetFormat => "FILEFORMAT says how to read it",
        Hint::SetSheet => "choose one with the format option 'sheet'",
        Hint::SetFormatToTakeAllFiles => "FILEFORMAT takes them all",
        Hint::SetEncoding => "name its encoding with the format option 'encoding'",
        Hint::SetDelimiter => "see the format options 'delimiter' and 'skipRows'",
        Hint::ChooseDelimiter => "choose with the format option 'delimiter', or '' for one column",
        Hint::SingleColumnOrTitle => "choose with the format option 'delimiter' = '' or 'skipRows'",
        Hint::SetQuote => "see the format options 'quote', which may be '', and 'escape'",
        Hint::SetEscape => r#"choose with FORMAT_OPTIONS ('escape' = '\\') or '"'"#,
        Hint::KeepEmptyRows => "FORMAT_OPTIONS ('keepEmptyRows' = 'true') loads such rows as NULLs",
        Hint::SkipRows => "the format option 'skipRows' says where the header is",
        Hint::NoHeader => "if that row is data, use FORMAT_OPTIONS ('header' = 'false')",
        Hint::SetDateOrder => "choose with FORMAT_OPTIONS ('dateOrder' = 'dmy') or 'mdy'",
        Hint::SetDateOrderOrColumnType => {
            "the format option 'dateOrder' sets the order, 'schema' a type, \
             and 'nullValue' the word for NULL"
        }
        Hint::SetDecimalMark => "choose with FORMAT_OPTIONS ('decimalMark' = '.') or ','",
        Hint::SetColumnType => "the format option 'schema' sets a type",
        Hint::SetColumnTypeOrNulls => {
            "the format option 'schema' sets a type, and 'nullValue' the word for NULL"
        }
        Hint::SetVariantType => "the format option 'schema' can make it a variant",
        Hint::SetMapOrVariantType => {
            "give the column a map or variant type with the format option 'schema'"
        }
        Hint::Trim => "FORMAT_OPTIONS ('trim' = 'true') removes them",
        _ => return None,
    })
}
