//! A request that has found its route, and the values in it.

use super::Answer;
use super::access::Caller;
use super::routes::Route;
use crate::runtime::provision::Act;
use crate::runtime::refusal::Refusal;
use crate::support::{Page, Window};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::fmt::Display;

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;

#[derive(Debug)]
pub(super) struct Request {
    pub caller: Caller,
    name: String,
    /// What stands for the variable parts of the route's path.
    pub ids: Vec<String>,
    query: BTreeMap<String, String>,
    body: Bytes,
}

impl Request {
    /// A misspelt filter would silently give too much, so it is refused.
    pub fn new(route: &Route, caller: Caller, ids: Vec<String>, query: &str, body: Bytes) -> Result<Self, Refusal> {
        let (query, known): (BTreeMap<String, String>, _) =
            (form_urlencoded::parse(query.as_bytes()).into_owned().collect(), route.action.parameters());
        if let Some(name) = query.keys().find(|name| !known.contains(&name.as_str())) {
            let known = if known.is_empty() { "none".into() } else { known.join(", ") };
            return Err(Refusal::bad_request(format_args!("unknown parameter {name:?}; this route takes {known}")));
        }
        Ok(Self { name: caller.name(), caller, ids, query, body })
    }

    /// The last variable part of the path.
    pub fn id(&self) -> &str {
        self.ids.last().map_or("", String::as_str)
    }

    pub fn act(&self, action: &'static str) -> Act<'_> {
        Act { by: &self.name, action }
    }

    pub fn parameter<T: TryFrom<String, Error: Display>>(&self, name: &str) -> Result<Option<T>, Refusal> {
        let value = self.query.get(name).cloned().map(T::try_from).transpose();
        value.map_err(|advice| Refusal::bad_request(format_args!("`{name}`: {advice}")))
    }

    pub fn window(&self) -> Result<Window, Refusal> {
        let limit = self.query.get("limit").map_or(Some(DEFAULT_LIMIT), |limit| limit.parse().ok());
        let limit = limit.filter(|limit| (1..=MAX_LIMIT).contains(limit));
        let limit =
            limit.ok_or_else(|| Refusal::bad_request(format_args!("`limit`: write a number from 1 to {MAX_LIMIT}")))?;
        Ok(Window { after: self.query.get("after").cloned(), limit })
    }

    /// Windows tools put a byte-order mark before it.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        serde_json::from_slice(self.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.body)).map_err(|error| {
            match error.is_data() {
                true => Refusal::invalid(error),
                false => Refusal::bad_request(format_args!("the body is not JSON in UTF-8: {error}")),
            }
        })
    }
}

impl From<Page> for Answer {
    fn from(Page { items, next }: Page) -> Self {
        Self::Json([("items", serde_json::Value::Array(items)), ("next", next.into())].into_iter().collect())
    }
}

pub(super) fn bad_cursor() -> Refusal {
    Refusal::bad_request("`after`: give the `next` of an earlier page of this list")
}
