//! A sheet is loaded with the values that it shows, or the load says why not.

use alluvium::ErrorKind::InvalidInput;
use alluvium::import::Source;
use rust_xlsxwriter::{Chart, ChartType, Format as CellFormat, Formula, Workbook, Worksheet};

use crate::input_files::*;
use crate::lake::*;

const XLS: &[u8] = include_bytes!("../../testdata/workbooks/sales.xls");

/// A sheet with the columns `id` and `v`, and the ids 1 and 2.
fn xlsx_with(fill: impl FnOnce(&mut Worksheet)) -> Vec<u8> {
    let mut book = workbook_of(&[("Sales", 1)]);
    let sheet = book.worksheet_from_index(0).unwrap();
    sheet.write(0, 1, "v").unwrap();
    sheet.write(2, 0, 2).unwrap();
    fill(sheet);
    book.save_to_buffer().unwrap()
}

fn formatted(number: f64, code: &str) -> Vec<u8> {
    xlsx_with(|sheet| {
        let format = CellFormat::new().set_num_format(code);
        sheet.write_with_format(1, 1, number, &format).unwrap();
    })
}

/// The workbook with `old` replaced in each of its parts.
fn edited(xlsx: &[u8], old: &str, new: &str) -> Vec<u8> {
    let mut zip = zip::ZipArchive::new(std::io::Cursor::new(xlsx)).unwrap();
    let mut parts = Vec::new();
    for index in 0..zip.len() {
        let part = zip.by_index(index).unwrap();
        let name = part.name().unwrap().into_owned();
        let xml = std::io::read_to_string(part).unwrap();
        parts.push((name, xml.replace(old, new)));
    }
    zip_of(&parts)
}

async fn load_as_text(xlsx: Vec<u8>) -> Loaded {
    let as_text = |source: Source| source.schema("v string");
    load_with("a.xlsx", xlsx, as_text).await.unwrap()
}

#[tokio::test]
async fn numbers_dates_and_times_keep_their_values() {
    let cases = [
        (1234.5, "#,##0.00", "1234.5"),
        (0.125, "0%", "0.125"),
        (0.1 + 0.2, "General", "0.30000000000000004"),
        (9007199254740991.0, "General", "9007199254740991"),
        (1.5e300, "General", "1.5e300"),
        (1067.0, "00000", "01067"),
        (12345678.0, "000\\-00\\-0000", "012-34-5678"),
        (45376.0, "dd.mm.yyyy", "2024-03-25"),
        (45376.5, "dd.mm.yyyy", "2024-03-25 12:00:00"),
        (45376.0, "m/d/yy h:mm", "2024-03-25 00:00:00"),
        (45376.41666809028, "m/d/yy h:mm", "2024-03-25 10:00:00.123"),
        (45376.9999999999, "m/d/yy h:mm", "2024-03-26 00:00:00"),
        (61.0, "yyyy-mm-dd", "1900-03-01"),
        (0.4375, "h:mm", "10:30:00"),
        (1.0, "h:mm", "24:00:00"),
        (1.0625, "[h]:mm", "25:30:00"),
        (-0.0625, "[h]:mm", "-01:30:00"),
    ];
    for (number, code, expected) in cases {
        let loaded = load_as_text(formatted(number, code)).await;
        assert_eq!(loaded.rows, format!("1,{expected} 2,NULL"));
        assert_eq!(loaded.warnings, "");
    }
}

#[tokio::test]
async fn dates_may_count_from_1904() {
    for (number, expected) in [(43914.0, "2024-03-25"), (0.0, "1904-01-01")] {
        let xlsx = formatted(number, "yyyy-mm-dd");
        let xlsx = edited(&xlsx, "<workbookPr ", "<workbookPr date1904=\"1\" ");
        let loaded = load("a.xlsx", xlsx).await.unwrap();
        assert_eq!(loaded.rows, format!("1,{expected} 2,NULL"));
    }
}

#[tokio::test]
async fn a_doubtful_date_has_a_warning() {
    let cases = [
        (59.0, "1900-02-28", "before March 1900"),
        (60.0, "1900-02-29", "before March 1900"),
        (-1.0, "1899-12-29", "before March 1900"),
        (20240325.0, "20240325", "hold no date"),
    ];
    for (number, expected, warning) in cases {
        let loaded = load_as_text(formatted(number, "yyyy-mm-dd")).await;
        assert_eq!(loaded.rows, format!("1,{expected} 2,NULL"));
        assert_mentions(&loaded.warnings, warning);
    }
}

#[tokio::test]
async fn a_table_may_start_anywhere_and_hold_any_text() {
    let mut book = Workbook::new();
    let sheet = book.add_worksheet();
    sheet.write_row(2, 2, ["id", "note", "ok"]).unwrap();
    sheet.write(3, 2, 1).unwrap();
    sheet.write(3, 3, "a, \"b\"\nc").unwrap();
    sheet.write(5, 2, 2).unwrap();
    sheet.write(5, 4, true).unwrap();
    let loaded = load("a.xlsx", book.save_to_buffer().unwrap()).await;
    assert_eq!(loaded.unwrap().rows, "1,a, \"b\"\nc,NULL 2,NULL,true");
}

#[tokio::test]
async fn an_error_stays_unless_it_means_no_value() {
    let xlsx = xlsx_with(|sheet| {
        for (row, result) in [(1, "#N/A"), (2, "#DIV/0!")] {
            let formula = Formula::new("=1/0").set_result(result);
            sheet.write(row, 1, formula).unwrap();
        }
    });
    let loaded = load("a.xlsx", &xlsx).await.unwrap();
    assert_eq!(loaded.rows, "1,NULL 2,#DIV/0!");
    assert_mentions(&loaded.warnings, "#DIV/0! in cell B3");
    let typed = load_with("a.xlsx", &xlsx, |source| source.schema("v double")).await;
    assert_fails(typed, InvalidInput, "#DIV/0!");
    let nulled = load_with("a.xlsx", xlsx, |source| source.null_values(["#DIV/0!"])).await;
    assert_eq!(nulled.unwrap().rows, "1,NULL 2,NULL");
}

#[tokio::test]
async fn a_formula_gives_its_result_and_must_have_one() {
    let placeholder = xlsx_with(|sheet| {
        sheet.write(1, 1, Formula::new("=A2*7")).unwrap();
    });
    let computed = edited(&placeholder, "</f><v>0</v>", "</f><v>7</v>");
    assert_eq!(load("a.xlsx", computed).await.unwrap().rows, "1,7 2,NULL");
    let zero = edited(&placeholder, " fullCalcOnLoad=\"1\"", "");
    let missing = edited(&zero, "</f><v>0</v>", "</f><v/>");
    assert_eq!(load("a.xlsx", zero).await.unwrap().rows, "1,0 2,NULL");
    for xlsx in [placeholder, missing] {
        let cause = "sheet `Sales`: the formula in cell B2 has not been computed";
        assert_fails(load("a.xlsx", xlsx).await, InvalidInput, cause);
    }
}

#[tokio::test]
async fn merged_and_hidden_cells_have_warnings() {
    let xlsx = xlsx_with(|sheet| {
        let plain = CellFormat::new();
        sheet.merge_range(1, 1, 2, 1, "both", &plain).unwrap();
        sheet.set_row_hidden(2).unwrap();
        sheet.set_column_hidden(0).unwrap();
    });
    let loaded = load("a.xlsx", xlsx).await.unwrap();
    assert_eq!(loaded.rows, "1,both 2,NULL");
    for warning in ["such as B2:B3", "rows that are hidden", "hidden columns"] {
        assert_mentions(&loaded.warnings, warning);
    }
}

#[tokio::test]
async fn a_far_away_cell_is_read_unless_it_makes_every_row_huge() {
    let low = xlsx_with(|sheet| {
        sheet.write(1_048_575, 1, "end").unwrap();
    });
    let loaded = load("a.xlsx", low).await.unwrap();
    assert_eq!(loaded.rows, "1,NULL 2,NULL NULL,end");
    let wide = xlsx_with(|sheet| {
        sheet.write(1_048_575, 16_383, "end").unwrap();
    });
    assert_fails(load("a.xlsx", wide).await, InvalidInput, "XFD1048576");
    let long = xlsx_with(|sheet| {
        sheet.write_column(3, 0, 3..13_000).unwrap();
        sheet.write(0, 4000, "end").unwrap();
    });
    assert_fails(load("a.xlsx", long).await, InvalidInput, "EWW1 lies so far");
}

#[tokio::test]
async fn the_only_visible_sheet_with_cells_is_taken() {
    let mut book = workbook_of(&[("Old", 1), ("Sales", 2)]);
    book.worksheet_from_index(0).unwrap().set_hidden(true);
    book.worksheet_from_index(1).unwrap().set_active(true);
    book.add_worksheet();
    let mut chart = Chart::new(ChartType::Bar);
    chart.add_series().set_values("Sales!$A$2:$A$2");
    book.add_chartsheet().insert_chart(0, 0, &chart).unwrap();
    let xlsx = book.save_to_buffer().unwrap();
    let loaded = load("a.xlsx", &xlsx).await.unwrap();
    assert_eq!(loaded.rows, "2");
    assert_mentions(&loaded.warnings, "left out the sheet `Old` (hidden)");
    for (sheet, expected) in [("1", "2"), ("old", "1")] {
        let loaded = load_with("a.xlsx", &xlsx, |source| source.sheet(sheet)).await;
        assert_eq!(loaded.unwrap().rows, expected);
    }
}

#[tokio::test]
async fn a_column_of_numbers_that_are_stored_as_text_stays_text() {
    let all_text = xlsx_with(|sheet| {
        sheet.write_column(1, 1, ["1.10", "1.1"]).unwrap();
    });
    let loaded = load("a.xlsx", &all_text).await.unwrap();
    assert_eq!(loaded.rows, "1,1.10 2,1.1");
    assert_mentions(&loaded.warnings, "stores its numbers as text");
    let a_slip = xlsx_with(|sheet| {
        sheet.write(1, 1, "1.50").unwrap();
        sheet.write(2, 1, 2.5).unwrap();
    });
    assert_eq!(load("a.xlsx", &a_slip).await.unwrap().rows, "1,1.5 2,2.5");
}

#[tokio::test]
async fn numbers_that_stay_text_still_show_the_decimal_mark() {
    let xlsx = xlsx_with(|sheet| {
        sheet.write_column(1, 1, ["1.234,5", "3,25"]).unwrap();
        sheet.write_column(0, 2, ["qty", "1.200"]).unwrap();
        sheet.write(2, 2, 7).unwrap();
    });
    let loaded = load("a.xlsx", &xlsx).await.unwrap();
    assert_eq!(loaded.rows, "1,1.234,5,1200 2,3,25,7");
    assert_mentions(&loaded.warnings, "is taken to mark thousands");
}

#[tokio::test]
async fn a_sheet_of_notes_is_left_out_with_a_warning() {
    let mut book = workbook_of(&[("Sales", 2)]);
    let notes = book.add_worksheet().set_name("Read me").unwrap();
    notes.write_column(0, 0, ["Exported", "today"]).unwrap();
    let xlsx = book.save_to_buffer().unwrap();
    let loaded = load("a.xlsx", &xlsx).await.unwrap();
    assert_eq!(loaded.rows, "2");
    assert_mentions(&loaded.warnings, "left out the sheet `Read me`");
}

#[tokio::test]
async fn one_of_several_sheets_must_be_chosen() {
    let xlsx = xlsx_of(&[("Übrige", 1), ("1", 2), ("C", 3)]);
    let all = "the sheets `Übrige`, `1`, `C`";
    assert_fails(load("a.xlsx", &xlsx).await, InvalidInput, all);
    for (sheet, expected) in [("üBRIGE", "1"), ("1", "2"), ("3", "3")] {
        let loaded = load_with("a.xlsx", &xlsx, |source| source.sheet(sheet)).await;
        assert_eq!(loaded.unwrap().rows, expected);
    }
    for sheet in ["0", "4", "D"] {
        let result = load_with("a.xlsx", &xlsx, |source| source.sheet(sheet)).await;
        assert_fails(result, InvalidInput, all);
    }
    let csv = load_with("a.csv", "id\n1\n", |source| source.sheet("C")).await;
    assert_fails(csv, InvalidInput, "is not a workbook");
}

#[tokio::test]
async fn a_folder_or_a_glob_gives_its_workbooks_without_their_lock_files() {
    for pattern in ["", "*.xls*"] {
        let lake = Lake::empty();
        save(&lake, "in/a.xlsx", xlsx_of(&[("A", 1)]));
        save(&lake, "in/~$a.xlsx", [3, 0]);
        let path = save(&lake, "in/b.xlsm", xlsx_of(&[("B", 2)]));
        let source = Source::new([path.with_file_name(pattern)]);
        lake.table.load(source).await.unwrap();
        assert_eq!(lake.rows().await, "1 2");
    }
}

#[tokio::test]
async fn xls_is_read() {
    let loaded = load("a.xls", XLS).await.unwrap();
    assert_eq!(loaded.rows, "1,Zoë,2024-03-25,12.5");
    let formulas = load_with("a.xls", XLS, |source| source.sheet("Formulas")).await;
    assert_mentions(&formulas.unwrap().warnings, "such as B2 are NULL");
}

#[tokio::test]
async fn ods_is_read() {
    let row = |cells: &[&str]| {
        let cell = |attributes| format!("<table:table-cell office:{attributes}/>");
        let cells: String = cells.iter().map(cell).collect();
        format!("<table:table-row>{cells}</table:table-row>")
    };
    let header = row(&[
        "string-value='n'",
        "string-value='day'",
        "string-value='took'",
    ]);
    let values = row(&[
        "value='12.5'",
        "date-value='2024-03-25'",
        "time-value='PT25H30M01.5S'",
    ]);
    let content = format!("<table:table table:name='S'>{header}{values}</table:table>");
    let ods = zip_of(&[
        ("mimetype", "application/vnd.oasis.opendocument.spreadsheet"),
        ("META-INF/manifest.xml", "<manifest:manifest/>"),
        ("content.xml", &content),
    ]);
    let loaded = load("a.ods", ods).await.unwrap();
    assert_eq!(loaded.rows, "12.5,2024-03-25,25:30:01.500");
}

/// The records and their numbers are those of MS-XLSB.
#[tokio::test]
async fn xlsb_is_read() {
    let record = |number: u8, parts: &[&[u8]]| {
        let body = parts.concat();
        let head: &[u8] = if number < 128 {
            &[number]
        } else {
            &[number, 1]
        };
        [head, &[body.len() as u8], &body].concat()
    };
    let book = [
        record(156, &[&[0; 8], b"\x01\0\0\0r\0", b"\x01\0\0\0S\0"]),
        record(144, &[]),
        record(132, &[]),
    ];
    let sheet = [
        record(129, &[]),
        record(148, &[&[0; 16]]),
        record(145, &[]),
        record(0, &[&[0; 17]]),
        record(6, &[&[0; 8], b"\x01\0\0\0n\0"]),
        record(0, &[&[1], &[0; 16]]),
        record(5, &[&[0; 8], &12.5f64.to_le_bytes()]),
        record(146, &[]),
        record(130, &[]),
    ];
    let kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |kind: String, target: &str| {
        let link = format!(r#"<Relationship Id="r" Type="{kind}" Target="{target}"/>"#);
        format!("<Relationships>{link}</Relationships>").into_bytes()
    };
    let to_book = link(format!("{kind}/officeDocument"), "xl/workbook.bin");
    let to_sheet = link(format!("{kind}/worksheet"), "worksheets/sheet1.bin");
    let xlsb = zip_of(&[
        ("_rels/.rels", to_book),
        ("xl/workbook.bin", book.concat()),
        ("xl/_rels/workbook.bin.rels", to_sheet),
        ("xl/worksheets/sheet1.bin", sheet.concat()),
    ]);
    assert_eq!(load("a.xlsb", xlsb).await.unwrap().rows, "12.5");
}

#[tokio::test]
async fn a_workbook_that_is_encrypted_or_damaged_is_refused() {
    // An entry of a compound file starts with a name in 64 bytes of UTF-16, and its length.
    let entry = |name: &str| {
        let mut bytes: Vec<u8> = name.bytes().flat_map(|byte| [byte, 0]).collect();
        let length = bytes.len() as u8 + 2;
        bytes.resize(64, 0);
        bytes.push(length);
        bytes
    };
    let with_stream = |name| overwritten(XLS.to_vec(), &entry("Workbook"), &entry(name));
    let file_pass = overwritten(XLS.to_vec(), b"\xe1\0\x02\0", b"\x2f\0\x02\0\0\0");
    let xlsx = edited(&formatted(1234.0, "0"), "Sales", "Sales");
    let cases = [
        (with_stream("EncryptedPackage"), "encrypted"),
        (file_pass, "encrypted"),
        (with_stream("WordDocument"), "Word document"),
        (XLS[..XLS.len() / 2].to_vec(), "damaged"),
        (xlsx[..xlsx.len() / 2].to_vec(), "cut short"),
        (overwritten(xlsx.clone(), b">1234<", b">9"), "damaged"),
        (edited(&xlsx, "r=\"A3\"", "r=\"A1\""), "A1 is out of place"),
        (Vec::new(), "is not a workbook"),
    ];
    for (bytes, cause) in cases {
        assert_fails(load("a.xlsx", bytes).await, InvalidInput, cause);
    }
}
