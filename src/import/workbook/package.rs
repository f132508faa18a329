//! What `calamine` does not tell of a zipped workbook: whether its parts are intact, and what an
//! xlsx sheet hides or merges.

use std::io::{self, BufRead, BufReader};

use crate::error::Result;
use crate::import::archive::{ZipReader, find_part, zip_error};
use crate::import::decompress::unpack_error;

/// What decides how a sheet looks, and is not in its cells.
#[derive(Default)]
pub struct SheetLayout {
    /// The last row of each merged area, from 0, and the area's name.
    pub merged: Vec<(u32, String)>,
    pub hides_rows: bool,
    pub hides_columns: bool,
    /// Whether the workbook asks for its formulas to be computed when it is opened.
    pub awaits_calculation: bool,
}

/// The reader stops at a part's last cell or text, and so before its checksum.
pub fn check_checksums(zip: &mut ZipReader, name: &str) -> Result<()> {
    for index in 0..zip.len() {
        let mut part = zip
            .by_index(index)
            .map_err(|error| zip_error(name, error))?;
        io::copy(&mut part, &mut io::sink()).map_err(|error| unpack_error(name, error))?;
    }
    Ok(())
}

pub struct XlsxPackage(ZipReader);

impl XlsxPackage {
    pub fn new(zip: ZipReader) -> Self {
        Self(zip)
    }

    /// The layout of the sheet at `index` among all the workbook's.
    pub fn layout(&mut self, index: usize) -> Result<SheetLayout> {
        let mut layout = SheetLayout::default();
        let mut sheet_ids = Vec::new();
        self.visit_tags("xl/workbook.xml", &["sheet", "calcPr"], |name, tag| {
            if name == "sheet" {
                sheet_ids.push(attribute(tag, "id").unwrap_or_default().to_owned());
            } else {
                layout.awaits_calculation = is_on(tag, "fullCalcOnLoad");
            }
        })?;
        let sheet_id = sheet_ids.get(index).map(String::as_str);
        let mut path = String::new();
        self.visit_tags("xl/_rels/workbook.xml.rels", &["Relationship"], |_, tag| {
            if attribute(tag, "Id") == sheet_id {
                let target = attribute(tag, "Target").unwrap_or_default();
                path = match target.strip_prefix('/') {
                    Some(absolute) => absolute.to_owned(),
                    None => format!("xl/{target}"),
                };
            }
        })?;
        self.visit_tags(
            &path,
            &["row", "col", "mergeCell"],
            |name, tag| match name {
                "row" => layout.hides_rows |= is_on(tag, "hidden"),
                "col" => layout.hides_columns |= is_on(tag, "hidden"),
                _ => {
                    let area = attribute(tag, "ref").unwrap_or_default();
                    let digits = area.rsplit(char::is_alphabetic).next().unwrap_or_default();
                    let last_row = digits.parse().unwrap_or(u32::MAX).saturating_sub(1);
                    layout.merged.push((last_row, area.to_owned()));
                }
            },
        )?;
        Ok(layout)
    }

    /// Gives `visit` the name and the text of each start tag with one of `names`, if there is such
    /// a part.
    fn visit_tags(
        &mut self,
        path: &str,
        names: &[&str],
        mut visit: impl FnMut(&str, &str),
    ) -> Result<()> {
        let Some(index) = find_part(&self.0, path) else {
            return Ok(());
        };
        let part = self.0.by_index(index);
        let mut xml = BufReader::new(part.map_err(|error| zip_error(path, error))?);
        let mut tag = Vec::new();
        while xml.read_until(b'<', &mut tag)? > 0 {
            let mut words = tag.split(|byte| byte.is_ascii_whitespace() || *byte == b'>');
            let qualified = words.next().unwrap_or_default();
            let local = qualified.rsplit(|byte| *byte == b':').next();
            if let Some(name) = names.iter().find(|name| Some(name.as_bytes()) == local)
                && !tag.starts_with(b"/")
            {
                visit(name, &String::from_utf8_lossy(&tag));
            }
            tag.clear();
        }
        Ok(())
    }
}

/// The value of the attribute with this name, whatever its prefix.
fn attribute<'a>(mut tag: &'a str, name: &str) -> Option<&'a str> {
    loop {
        let (before, after) = tag.split_once('=')?;
        let mut after = after.trim_start().chars();
        let quote = after.next()?;
        let (value, rest) = after.as_str().split_once(quote)?;
        if before.split_whitespace().next_back()?.rsplit(':').next() == Some(name) {
            return Some(value);
        }
        tag = rest;
    }
}

fn is_on(tag: &str, name: &str) -> bool {
    matches!(attribute(tag, name), Some("1" | "true"))
}
