//! A search of the audit trail, and how its result is cut into pages.

use crate::service::audit::Moment;
use crate::support::Page;
use serde_json::{Value, json};
use std::time::SystemTime;

/// How many records one search looks at, and one purge deletes. New ones may wait for that long.
pub(super) const STRIDE: i64 = 20_000;
pub(super) const MAX_PAGE_BYTES: usize = 8 << 20;

#[derive(Debug)]
pub(crate) struct Search {
    pub after: Option<i64>,
    pub newest_first: bool,
    pub limit: usize,
    pub organisation: Option<String>,
    pub kind: Option<String>,
    pub since: Option<Moment>,
    pub until: Option<Moment>,
}

/// The [`STRIDE`] IDs that one page is taken from.
#[derive(Debug, Clone, Copy)]
pub(super) struct Stretch {
    pub after: i64,
    /// As SQL has it.
    pub order: &'static str,
    first: i64,
    last: i64,
}

impl Search {
    /// From when, and before when.
    pub(super) fn times(&self, oldest_kept: i64) -> (i64, i64) {
        let since = self.since.map_or(0, |since| millis(since.0)).max(oldest_kept);
        (since, self.until.map_or(i64::MAX, |until| millis(until.0)))
    }

    /// `earliest` is the ID of the earliest record that is recent enough, and `last` the highest.
    pub(super) fn stretch(&self, earliest: i64, last: i64) -> Stretch {
        // Records come from two threads and the clock can be set, so time is only nearly in the order of the IDs.
        let first = (earliest - STRIDE / 2).max(0);
        let (after, order) = match self.newest_first {
            true => (self.after.unwrap_or(i64::MAX).clamp(first, last + 1) - 1 - STRIDE, "DESC"),
            false => (self.after.unwrap_or(0).clamp(first, last), "ASC"),
        };
        Stretch { after, order, first, last }
    }

    /// Takes the records of the stretch that match, each with its ID.
    pub(super) fn page<E>(
        &self,
        Stretch { after, first, last, .. }: Stretch,
        rows: impl Iterator<Item = Result<(i64, String), E>>,
    ) -> Result<Page, E> {
        let (step, mut reached) = if self.newest_first { (-1, after + 1) } else { (1, after + STRIDE) };
        let (mut items, mut bytes) = (Vec::new(), 0);
        for row in rows {
            let (id, text) = row?;
            if items.len() == self.limit || bytes > MAX_PAGE_BYTES {
                reached = id - step;
                break;
            }
            let mut record =
                serde_json::from_str(&text).ok().filter(Value::is_object).unwrap_or(json!({ "kind": "damaged" }));
            record["id"] = id.into();
            items.push(record);
            bytes += text.len();
        }
        let has_more = if self.newest_first { reached > first + 1 } else { reached < last };
        Ok(Page { items, next: has_more.then(|| reached.to_string()) })
    }
}

pub(super) fn millis(time: SystemTime) -> i64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as i64
}
