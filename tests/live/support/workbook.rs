//! The least that makes an xlsx workbook.

use std::io::{Cursor, Write};
use zip::write::{SimpleFileOptions, ZipWriter};

const RELATIONSHIPS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
/// The style with the index 1 is that of a date.
pub const STYLES: &str = r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs></styleSheet>"#;

/// A row of texts. One that begins with `<` is the XML of its cell.
pub fn row<'a>(cells: impl IntoIterator<Item = &'a str>) -> String {
    let cell = |text: &str| match text.starts_with('<') {
        true => text.to_owned(),
        false => format!(r#"<c t="inlineStr"><is><t>{text}</t></is></c>"#),
    };
    format!("<row>{}</row>", cells.into_iter().map(cell).collect::<String>())
}

pub fn sheet(rows: &str) -> String {
    format!("<sheetData>{rows}</sheetData>")
}

pub fn workbook(sheets: &[String]) -> Vec<u8> {
    workbook_with(sheets, &[("xl/styles.xml", STYLES)])
}

/// `others` are further parts, each with its name.
pub fn workbook_with(sheets: &[String], others: &[(&str, &str)]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |name: &str, text: &str| {
        archive.start_file(name, SimpleFileOptions::default().compression_level(Some(1))).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    };
    let link = |id: usize, kind: &str, target: &str| {
        format!(r#"<Relationship Id="r{id}" Type="{RELATIONSHIPS}/{kind}" Target="{target}"/>"#)
    };
    let (mut names, mut links) = (String::new(), String::new());
    for (number, content) in (1..).zip(sheets) {
        add(&format!("xl/worksheets/{number}.xml"), &format!("<worksheet>{content}</worksheet>"));
        names += &format!(r#"<sheet name="Sheet{number}" sheetId="{number}" r:id="r{number}"/>"#);
        links += &link(number, "worksheet", &format!("worksheets/{number}.xml"));
    }
    add("_rels/.rels", &format!("<Relationships>{}</Relationships>", link(1, "officeDocument", "xl/workbook.xml")));
    add("xl/_rels/workbook.xml.rels", &format!("<Relationships>{links}</Relationships>"));
    add("xl/workbook.xml", &format!(r#"<workbook xmlns:r="{RELATIONSHIPS}"><sheets>{names}</sheets></workbook>"#));
    for (name, text) in others {
        add(name, text);
    }
    archive.finish().unwrap().into_inner()
}
