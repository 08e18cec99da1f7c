//! One change that was made through the HTTP API. It overrides the files until it is deleted.
//!
//! Its entry is turned into TOML and read like that of a file, so both have the same keys and checks.

use super::problem::Origin;
use super::syntax::advise;
use super::tables::{Fragment, Tables};
use crate::body::identity::McpttId;
use crate::service::audit::Moment;
use crate::service::record::{Record, RestoreError};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

/// The kind of its record in the store.
pub(super) const RECORD_KIND: &str = "provision";
const MAX_NAME_LENGTH: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Kind {
    User,
    Profile,
    Group,
    FunctionalAlias,
    /// A user's own choice of the profile to start with.
    Preselection,
}

impl Kind {
    /// Those that a file has.
    pub(super) const TABLES: [Self; 4] = [Self::User, Self::Profile, Self::Group, Self::FunctionalAlias];

    /// That of its table in a file.
    pub fn name(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Profile => "profile",
            Self::Group => "group",
            Self::FunctionalAlias => "functional_alias",
            Self::Preselection => "preselection",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        let all = [Self::User, Self::Profile, Self::Group, Self::FunctionalAlias, Self::Preselection];
        all.into_iter().find(|kind| kind.name() == name)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub kind: Kind,
    pub id: String,
}

impl Key {
    pub fn new(kind: Kind, id: &str) -> Result<Self, String> {
        let is_name = (1..=MAX_NAME_LENGTH).contains(&id.len()) && !id.contains(char::is_control);
        let id = match kind {
            Kind::Profile if is_name => id.into(),
            Kind::Profile => return Err(format!("a profile's name is 1 to {MAX_NAME_LENGTH} bytes of text")),
            _ => McpttId::parse(id).ok_or("an ID is a URI, such as \"sip:alice@mcptt.example.org\"")?.to_string(),
        };
        Ok(Self { kind, id })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind.name(), self.id)
    }
}

/// What is stored of a change.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Stored {
    /// An object, less its ID. It is absent if the change deletes what a file defines.
    pub entry: Option<Value>,
    pub organisation: Option<String>,
    pub until: Option<Moment>,
    pub alias_until: Option<Moment>,
    /// The XML that the entry was made from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub document: Option<Arc<str>>,
}

#[derive(Debug)]
pub(crate) struct Change {
    pub stored: Stored,
    pub(super) fragment: Fragment,
}

impl Change {
    /// The error names the field that is wrong.
    pub fn new(key: &Key, mut stored: Stored) -> Result<Self, String> {
        stored.entry = stored.entry.map(without_nulls);
        let text = as_toml(key, &stored)?;
        let mut tables: Tables = toml::from_str(&text)
            .map_err(|error| at_field(&text, error.span().unwrap_or_default().start, &advise(error.message())))?;
        if let Some(group) = tables.group.first_mut() {
            group.written.clone_from(&stored.document);
        }
        Ok(Self { stored, fragment: Fragment { origin: Origin::default(), tables, allows_unknown_ids: false } })
    }

    /// A message about a place in the entry, after the name of the field that is there.
    pub fn locate(&self, key: &Key, offset: usize, message: &str) -> String {
        at_field(&as_toml(key, &self.stored).unwrap_or_default(), offset, message)
    }

    /// `None` is for a record of another kind.
    pub(super) fn restore(record: &Record) -> Option<Result<(Key, Self), RestoreError>> {
        let value = record.value.as_deref().filter(|_| record.kind == RECORD_KIND)?;
        let read = || {
            let (kind, id) = record.key.split_once(' ').ok_or("its key has no ID")?;
            let key = Key::new(Kind::from_name(kind).ok_or("its kind is not known")?, id)?;
            let change = Self::new(&key, serde_json::from_str(value).map_err(|error| error.to_string())?)?;
            Ok((key, change))
        };
        Some(read().map_err(|reason| RestoreError { kind: RECORD_KIND, key: record.key.clone(), reason }))
    }

    /// What stores a change, or with `None` deletes it.
    pub fn record(key: &Key, change: Option<&Self>) -> Record {
        Record {
            kind: RECORD_KIND.into(),
            key: key.to_string(),
            value: change.map(|change| serde_json::to_string(&change.stored).expect("it has only string keys")),
        }
    }

    pub(super) fn deadline(&self) -> Option<SystemTime> {
        self.stored.until.into_iter().chain(self.stored.alias_until).min().map(|moment| moment.0)
    }

    /// What is left of it once its deadline has passed.
    pub(super) fn remainder(&self, key: &Key, now: SystemTime) -> Option<Self> {
        let mut stored = Stored { alias_until: None, ..self.stored.clone() };
        stored.entry.as_mut()?.as_object_mut()?.remove("alias");
        Self::new(key, stored).ok().filter(|change| change.deadline().is_none_or(|until| until > now))
    }

    /// Of a pre-selection.
    pub(super) fn index(&self) -> Option<u32> {
        self.stored.entry.as_ref()?.get("index")?.as_u64()?.try_into().ok()
    }
}

fn as_toml(key: &Key, stored: &Stored) -> Result<String, String> {
    let json = match (key.kind, stored.entry.clone()) {
        (Kind::Preselection, _) | (_, None) => return Ok(String::new()),
        (Kind::Profile, Some(entry)) => json!({ "profile": { &key.id: entry } }),
        (kind, Some(Value::Object(mut entry))) => {
            entry.insert("id".into(), key.id.as_str().into());
            json!({ kind.name(): [entry] })
        }
        (_, Some(_)) => return Err("an entry is a JSON object".into()),
    };
    toml::to_string(&json).map_err(|_| "a list holds a null, or a number is too large".into())
}

fn at_field(toml: &str, offset: usize, message: &str) -> String {
    match toml.get(..offset).and_then(|before| before.rsplit('\n').next()?.split_once(" = ")) {
        Some((field, _)) => format!("`{field}`: {message}"),
        None => message.into(),
    }
}

/// TOML has no null: a field is there or it is not.
pub(super) fn without_nulls(mut json: Value) -> Value {
    let mut pending = vec![&mut json];
    while let Some(value) = pending.pop() {
        match value {
            Value::Object(fields) => {
                fields.retain(|_, value| !value.is_null());
                pending.extend(fields.values_mut());
            }
            Value::Array(items) => pending.extend(items),
            _ => {}
        }
    }
    json
}
