//! Writes a sheet as CSV.

use super::cell;
use super::column::{Column, Sheet};
use super::scope::Scope;
use super::users::value;
use crate::config::entry::Entry;
use crate::config::{Kind, LayeredConfig};

/// What an administrator governs, in the order of the IDs. Without the byte-order mark, Excel would not read UTF-8.
pub(crate) fn export(layers: &LayeredConfig, organisation: Option<&str>, sheet: Sheet) -> Vec<u8> {
    let scope = Scope::new(layers, organisation);
    let mut builder = csv::WriterBuilder::new();
    // A spreadsheet may split at semicolons too, but not within quotes.
    builder.quote_style(csv::QuoteStyle::NonNumeric).terminator(csv::Terminator::CRLF);
    let header: Vec<&str> = sheet.columns().iter().map(|column| column.name()).collect();
    let mut writer = builder.from_writer(format!("\u{feff}{}\r\n", header.join(",")).into_bytes());
    let mut write = |row: &[String]| writer.write_record(row).expect("the rows are alike, and go to memory");
    match sheet {
        Sheet::Users => {
            let mut items: Vec<_> =
                layers.items(Kind::User).filter(|item| scope.governs(item.organisation())).collect();
            items.sort_unstable_by_key(|item| item.id());
            for item in items {
                let Entry::User(user) = item.entry else { continue };
                let text = |column: &Column| match column {
                    Column::Groups => cell::write_list(scope.groups_of(item.id())),
                    _ => cell::write(&value(user, *column)),
                };
                write(&Vec::from_iter(sheet.columns().iter().map(text)));
            }
        }
        Sheet::Members => {
            let mut groups = Vec::from_iter(&scope.groups);
            groups.sort_unstable_by_key(|(id, _)| *id);
            for (id, group) in groups {
                for member in group.members.iter().flatten() {
                    write(&[cell::guard(id), cell::guard(member.get_ref().as_str())]);
                }
            }
        }
    }
    writer.into_inner().expect("memory takes all")
}
