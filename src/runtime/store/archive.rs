//! All of the state as one JSON document, which no engine has a part in.

use super::FORMAT_VERSION;
use crate::service::record::Record;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::io::{self, Read, Write};

const FORMAT: &str = "mcptt-state";

#[derive(Debug, thiserror::Error)]
pub(crate) enum ArchiveError {
    #[error("it is not an export of mcptt's state")]
    Foreign,
    #[error("it has format version {0}, and this release reads up to {FORMAT_VERSION}; run the newer release")]
    Newer(u32),
    #[error("it is damaged ({0})")]
    Damaged(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Whatever a later version adds is passed over, so that its number can be reported.
#[derive(Deserialize)]
struct Document {
    format: String,
    version: u32,
    crc32: Option<u32>,
    records: Option<Box<RawValue>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    kind: String,
    key: String,
    value: Box<RawValue>,
}

/// One record a line, in the order of kind and key, so that the same state gives the same bytes.
pub(crate) fn write(out: &mut impl Write, mut records: Vec<Record>) -> Result<(), ArchiveError> {
    records.sort_unstable_by(|a, b| name(a).cmp(&name(b)));
    let crc32 = checksum(&records);
    write!(out, r#"{{"format":"{FORMAT}","version":{FORMAT_VERSION},"crc32":{crc32},"records":["#)?;
    for (index, Record { kind, key, value }) in records.into_iter().enumerate() {
        let value = RawValue::from_string(value.unwrap_or_default())
            .map_err(|error| ArchiveError::Damaged(format!("the {kind} record {key:?}: {error}")))?;
        out.write_all(if index == 0 { b"\n" } else { b",\n" })?;
        serde_json::to_writer(&mut *out, &Entry { kind, key, value }).map_err(io::Error::from)?;
    }
    Ok(out.write_all(b"\n]}\n")?)
}

pub(crate) fn read(input: impl Read) -> Result<Vec<Record>, ArchiveError> {
    let document: Document = serde_json::from_reader(input).map_err(|error| match error.classify() {
        serde_json::error::Category::Io => ArchiveError::Io(error.into()),
        serde_json::error::Category::Data => ArchiveError::Foreign,
        _ => ArchiveError::Damaged(error.to_string()),
    })?;
    let entries = match (&*document.format, document.version, &document.records) {
        (FORMAT, FORMAT_VERSION, Some(entries)) => serde_json::from_str::<Vec<Entry>>(entries.get()),
        (FORMAT, newer, _) if newer > FORMAT_VERSION => return Err(ArchiveError::Newer(newer)),
        _ => return Err(ArchiveError::Foreign),
    };
    let entries =
        entries.map_err(|_| ArchiveError::Damaged("each record must have a kind, a key and a value".into()))?;
    let records: Vec<_> =
        entries.into_iter().map(|entry| Record::new(entry.kind, entry.key, entry.value.get())).collect();
    if document.crc32 != Some(checksum(&records)) {
        return Err(ArchiveError::Damaged("the records do not match their checksum".into()));
    }
    Ok(records)
}

fn name(record: &Record) -> (&str, &str) {
    (&record.kind, &record.key)
}

fn checksum(records: &[Record]) -> u32 {
    let mut crc = flate2::Crc::new();
    for Record { kind, key, value } in records {
        for field in [kind, key, value.as_deref().unwrap_or_default().trim()] {
            crc.update(field.as_bytes());
            crc.update(b"\n");
        }
    }
    crc.sum()
}
