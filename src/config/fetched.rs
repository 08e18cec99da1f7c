//! Our copy of what another server has for one user or group.

use super::change::{Change, Key, Kind, Stored};
use super::documents::entries_of;
use crate::directory::{Subject, Tags};
use crate::service::record::{Record, RestoreError};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;

/// The kind of its record in the store.
pub(super) const RECORD_KIND: &str = "fetched";

#[derive(Debug)]
pub(crate) struct FetchedDocument {
    pub name: String,
    pub tag: String,
    pub text: String,
}

#[derive(Debug)]
pub(crate) struct Fetched {
    pub(super) tags: Arc<Tags>,
    pub(super) changes: Vec<(Key, Arc<Change>)>,
    /// That of its record.
    pub(super) size: usize,
}

/// The entries are stored and not the XML, which would take far longer to read at a start.
#[derive(Debug, Serialize, Deserialize)]
struct Saved {
    subject: Subject,
    tags: Tags,
    entry: Value,
    /// A user's, by name.
    profiles: BTreeMap<String, Value>,
}

impl Fetched {
    /// With the record that stores it. Each document must be about the subject and nothing else.
    pub fn read(subject: &Subject, documents: Vec<FetchedDocument>) -> Result<(Self, Record), String> {
        let (own, tags, profiles) = (key_of(subject), Tags::new(), BTreeMap::new());
        let mut saved = Saved { subject: subject.clone(), tags, entry: Value::Null, profiles };
        for FetchedDocument { name, tag, text } in documents {
            let (profiles, others): (Vec<_>, Vec<_>) =
                entries_of(&text)?.into_iter().partition(|(key, _)| key.kind == Kind::Profile);
            let entry = match <[_; 1]>::try_from(others) {
                Ok([(key, entry)]) if key == own => entry,
                Ok([(key, _)]) => return Err(format!("the document is that of the {key}")),
                Err(others) => return Err(format!("the document has {} MCPTT users or groups", others.len())),
            };
            if saved.entry.is_null() {
                saved.entry = entry;
            } else if saved.entry["preselected"].is_null() {
                saved.entry["preselected"] = entry["preselected"].clone();
            }
            saved.profiles.extend(profiles.into_iter().map(|(key, profile)| (key.id, profile)));
            saved.tags.insert(name, tag);
        }
        if own.kind == Kind::User {
            let mut names: Vec<&String> = saved.profiles.keys().collect();
            names.sort_by_key(|name| saved.profiles[*name]["index"].as_u64());
            saved.entry["profiles"] = json!(names);
        } else {
            // Its owner changes it where it is kept, and not here.
            saved.entry["owner"] = Value::Null;
        }
        let text = json!(saved).to_string();
        Ok((Self::new(saved, text.len())?, Record { value: Some(text), ..Self::removal(subject) }))
    }

    pub fn removal(subject: &Subject) -> Record {
        Record { kind: RECORD_KIND.into(), key: subject.to_string(), value: None }
    }

    pub fn is_in(record: &Record) -> bool {
        record.kind == RECORD_KIND && record.value.is_some()
    }

    /// `None` is for a record of another kind.
    pub fn restore(record: &Record) -> Option<Result<(Subject, Self), RestoreError>> {
        let value = record.value.as_deref().filter(|_| Self::is_in(record))?;
        let saved = serde_json::from_str::<Saved>(value).map_err(|error| error.to_string());
        let read = saved.and_then(|saved| Ok((saved.subject.clone(), Self::new(saved, value.len())?)));
        Some(read.map_err(|reason| RestoreError { kind: RECORD_KIND, key: record.key.clone(), reason }))
    }

    fn new(Saved { subject, tags, entry, profiles }: Saved, size: usize) -> Result<Self, String> {
        let profiles = profiles.into_iter().map(|(id, profile)| (Key { kind: Kind::Profile, id }, profile));
        let changes = profiles.chain([(key_of(&subject), entry)]).map(|(key, entry)| {
            let organisation = entry["organisation"].as_str().map(String::from);
            let mut change = Change::new(&key, Stored { entry: Some(entry), organisation, ..Stored::default() })?;
            // Nothing reads it again, and it is most of the memory.
            change.stored.entry = None;
            Ok((key, Arc::new(change)))
        });
        Ok(Self { tags: Arc::new(tags), changes: changes.collect::<Result<_, String>>()?, size })
    }
}

fn key_of(subject: &Subject) -> Key {
    Key { kind: if matches!(subject, Subject::User(_)) { Kind::User } else { Kind::Group }, id: subject.id().into() }
}
