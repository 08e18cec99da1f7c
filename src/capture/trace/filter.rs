//! Chooses flows. A flow is chosen whole, if each filter is met by some message in it.

use super::correlation::FlowId;
use super::problems::{Kind, Problem};
use super::tracker::{Row, Tracker};
use crate::body::Field;
use crate::body::identity::short_name;
use crate::capture::content::{Content, Status};
use crate::capture::read::{Captured, Event, Source};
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
pub(super) struct Selection {
    met: Vec<u8>,
    all: u8,
}

impl Selection {
    /// With any filter this reads the whole capture, because the last message of a flow may decide.
    pub fn make(source: &mut Source, filters: &[Filter]) -> io::Result<Self> {
        let bits = |meets: &mut dyn FnMut(&Filter) -> bool| {
            filters.iter().fold(0_u8, |bits, filter| bits << 1 | u8::from(meets(filter)))
        };
        let mut selection = Self { met: Vec::new(), all: bits(&mut |_| true) };
        if filters.is_empty() {
            return Ok(selection);
        }
        let (mut tracker, failed) = (Tracker::new(), bits(&mut |filter| matches!(filter, Filter::Failed)));
        source.make_repeatable()?;
        source.events(|event| {
            if let Event::CallControl(captured) = event {
                tracker.observe_call_control(captured);
            }
            let Event::Message(captured) = event else { return Ok(()) };
            let content = captured.message().map(Content::of);
            let row = tracker.observe(captured, content.as_ref());
            selection.add(row.flow, bits(&mut |filter| filter.is_met(&row, captured, content.as_ref(), &mut tracker)));
            while let Some(late) = tracker.next_late() {
                selection.add(late.flow, failed);
            }
            Ok(())
        })?;
        tracker.finish();
        while let Some(late) = tracker.next_late() {
            selection.add(late.flow, failed);
        }
        Ok(selection)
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
    fn is_met(&self, row: &Row, captured: &Captured, content: Option<&Content<'_>>, tracker: &mut Tracker) -> bool {
        match self {
            Self::User(user) => content.is_some_and(|content| {
                let mut identities =
                    [Name::From, Name::To, Name::PAssertedIdentity].into_iter().filter_map(|name| content.uri(name));
                users(content).any(|id| is(id, user))
                    || identities.any(|uri| is(uri, user) || tracker.user_at(uri).is_some_and(|id| is(&id, user)))
            }),
            Self::Group(group) => content.is_some_and(|content| groups(content).any(|id| is(id, group))),
            Self::CallId(call_id) => captured.keys().call_id == call_id,
            Self::Text(text) => [&captured.bytes, row.label.as_bytes()].into_iter().any(|bytes| {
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

fn users<'a>(content: &'a Content<'_>) -> impl Iterator<Item = &'a str> {
    let in_status = match &content.status {
        Some(Status::Members { users, .. } | Status::Roster { users, .. }) => &users[..],
        _ => &[],
    };
    let in_regroup = content.regroup.iter().flat_map(|document| document.users.iter().flatten());
    let listed = content.listed.iter().flatten().chain(in_regroup).chain(in_status).map(String::as_str);
    USER_FIELDS.into_iter().filter_map(|field| content.info.text(field)).chain(content.recipient()).chain(listed)
}

fn groups<'a>(content: &'a Content<'_>) -> impl Iterator<Item = &'a str> {
    let in_status = match &content.status {
        Some(Status::Affiliations { groups, .. }) => &groups[..],
        Some(Status::Members { of: group, .. } | Status::Roster { group, .. }) => std::slice::from_ref(group),
        _ => &[],
    };
    let in_regroup =
        content.regroup.iter().flat_map(|document| document.groups.iter().flatten().chain([&document.regroup]));
    let named = [content.group(), content.info.text(Field::AssociatedGroupId)].into_iter().flatten();
    in_regroup.chain(in_status).map(String::as_str).chain(named)
}
