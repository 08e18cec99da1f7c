//! Chooses flows. A flow is chosen whole, if each filter is met by some message in it.

use super::problems::{Kind, Problem};
use super::{FlowId, Row, Tracker};
use crate::body::Field;
use crate::capture::read::{Seen, Source};
use crate::capture::reading::{Reading, Status};
use crate::identity::short_name;
use crate::sip::Name;
use std::io;

const USER_FIELDS: [Field; 6] = [
    Field::CallingUserId,
    Field::CalledPartyId,
    Field::OriginatedBy,
    Field::ForwardedBy,
    Field::ForwardingTargetId,
    Field::ForwardingTargetOriginalId,
];

#[derive(Debug, Clone)]
pub(crate) enum Filter {
    User(String),
    Group(String),
    CallId(String),
    Text(String),
    /// A problem other than a retransmission, which SIP over UDP recovers from by itself.
    Failed,
}

/// For each flow, a bit for each filter that it has met.
#[derive(Debug)]
pub(super) struct Choice {
    met: Vec<u8>,
    all: u8,
}

impl Choice {
    /// With any filter this reads the whole capture, because the last message of a flow may decide.
    pub fn make(source: &mut Source, filters: &[Filter]) -> io::Result<Self> {
        let bits = |meets: &mut dyn FnMut(&Filter) -> bool| {
            filters.iter().fold(0_u8, |bits, filter| bits << 1 | u8::from(meets(filter)))
        };
        let mut choice = Self { met: Vec::new(), all: bits(&mut |_| true) };
        if filters.is_empty() {
            return Ok(choice);
        }
        let (mut tracker, failed) = (Tracker::new(), bits(&mut |filter| matches!(filter, Filter::Failed)));
        source.make_repeatable()?;
        source.messages(|seen| {
            let reading = seen.message().map(Reading::of);
            let row = tracker.observe(seen, reading.as_ref());
            choice.add(row.flow, bits(&mut |filter| filter.is_met(&row, seen, reading.as_ref(), &mut tracker)));
            std::iter::from_fn(|| tracker.next_late()).for_each(|late| choice.add(late.flow, failed));
            Ok(())
        })?;
        tracker.finish();
        std::iter::from_fn(|| tracker.next_late()).for_each(|late| choice.add(late.flow, failed));
        Ok(choice)
    }

    pub fn has(&self, flow: FlowId) -> bool {
        self.met.get(flow).copied().unwrap_or(0) == self.all
    }

    fn add(&mut self, flow: FlowId, bits: u8) {
        self.met.resize(self.met.len().max(flow + 1), 0);
        self.met[flow] |= bits;
    }
}

impl Filter {
    fn is_met(&self, row: &Row, seen: &Seen, reading: Option<&Reading<'_>>, tracker: &mut Tracker) -> bool {
        match self {
            Self::User(user) => reading.is_some_and(|reading| {
                let mut identities =
                    [Name::From, Name::To, Name::PAssertedIdentity].into_iter().filter_map(|name| reading.uri(name));
                users(reading).any(|id| is(id, user))
                    || identities.any(|uri| is(uri, user) || tracker.user_at(uri).is_some_and(|id| is(&id, user)))
            }),
            Self::Group(group) => reading.is_some_and(|reading| groups(reading).any(|id| is(id, group))),
            Self::CallId(call_id) => seen.keys().call_id == call_id,
            Self::Text(text) => [&seen.bytes, row.label.as_bytes()].into_iter().any(|bytes| {
                memchr::memmem::find(&bytes.to_ascii_lowercase(), text.to_ascii_lowercase().as_bytes()).is_some()
            }),
            Self::Failed => row.problems.iter().any(|Problem { kind, .. }| *kind != Kind::Retransmission),
        }
    }
}

/// An ID may be given whole, without its scheme, or by its user part.
fn is(id: &str, wanted: &str) -> bool {
    [id, id.split_once(':').map_or(id, |(_, rest)| rest), short_name(id)]
        .iter()
        .any(|form| form.eq_ignore_ascii_case(wanted))
}

fn users<'a>(reading: &'a Reading<'_>) -> impl Iterator<Item = &'a str> {
    let in_status = match &reading.status {
        Some(Status::Members { users, .. } | Status::Roster { users, .. }) => &users[..],
        _ => &[],
    };
    let in_regroup = reading.regroup.iter().flat_map(|document| document.users.iter().flatten());
    let listed = reading.listed.iter().flatten().chain(in_regroup).chain(in_status).map(String::as_str);
    USER_FIELDS.into_iter().filter_map(|field| reading.info.text(field)).chain(reading.recipient()).chain(listed)
}

fn groups<'a>(reading: &'a Reading<'_>) -> impl Iterator<Item = &'a str> {
    let in_status = match &reading.status {
        Some(Status::Affiliations { groups, .. }) => &groups[..],
        Some(Status::Members { of: group, .. } | Status::Roster { group, .. }) => std::slice::from_ref(group),
        _ => &[],
    };
    let in_regroup =
        reading.regroup.iter().flat_map(|document| document.groups.iter().flatten().chain([&document.regroup]));
    let named = [reading.group(), reading.info.text(Field::AssociatedGroupId)].into_iter().flatten();
    in_regroup.chain(in_status).map(String::as_str).chain(named)
}
