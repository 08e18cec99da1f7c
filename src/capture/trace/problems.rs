//! What went wrong: some of it shows in a message, and some in what fails to follow.

use super::correlation::FlowId;
use crate::capture::content::Content;
use crate::capture::read::{Captured, Keys};
use crate::capture::text::line;
use crate::support::Map;
use crate::support::recent::{Digest, Recent, digest};
use serde::Serialize;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// 64*T1: timers B, F and H (RFC 3261 §17).
const TRANSACTION: Duration = Duration::from_secs(32);
/// Timer C (RFC 3261 §16.6): how long an INVITE may ring.
const RINGING: Duration = Duration::from_secs(180);
const MAX_REMEMBERED: usize = 200_000;
const MAX_AWAITED: usize = 50_000;
/// TS 24.379 §4.4: "call is forwarded", and "call forwarding due to migration".
pub(super) const FORWARDED: [Option<u16>; 2] = [Some(175), Some(191)];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(in crate::capture) enum Kind {
    Refused,
    Unanswered,
    MissingAck,
    Malformed,
    UnreadableBody,
    Retransmission,
}

#[derive(Debug, Clone, Serialize)]
pub(in crate::capture) struct Problem {
    pub kind: Kind,
    pub detail: String,
}

/// A problem of an earlier message.
#[derive(Debug)]
pub(in crate::capture) struct LateProblem {
    pub index: u64,
    pub frame: u64,
    pub flow: FlowId,
    pub problem: Problem,
}

#[derive(Debug)]
struct Awaited {
    key: Digest,
    frame: u64,
    flow: FlowId,
    since: Duration,
    what: Awaits,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Awaits {
    Response,
    FinalResponse,
    Ack,
}

#[derive(Debug)]
pub(super) struct ProblemFinder {
    /// The frame in which each message first passed each hop.
    passed: Recent<u64>,
    /// By the index of the message that awaits something.
    awaited: BTreeMap<u64, Awaited>,
    indexes: Map<Digest, u64>,
    late: VecDeque<LateProblem>,
    now: Duration,
}

impl ProblemFinder {
    pub fn new() -> Self {
        let (awaited, indexes, late) = Default::default();
        Self { passed: Recent::new(MAX_REMEMBERED), awaited, indexes, late, now: Duration::ZERO }
    }

    pub fn observe(
        &mut self,
        index: u64,
        flow: FlowId,
        captured: &Captured,
        keys: &Keys<'_>,
        content: Option<&Content<'_>>,
    ) -> Vec<Problem> {
        self.now = captured.at.time;
        let mut problems = Vec::new();
        let mut note = |kind: Kind, detail: String| problems.push(Problem { kind, detail: line(detail) });
        let mut is_new = false;
        let first = *self.passed.get_or(captured.fingerprint, || {
            is_new = true;
            captured.at.frame
        });
        if !is_new {
            note(Kind::Retransmission, format!("retransmission of frame {first}"));
        } else if !keys.call_id.is_empty() {
            self.pair(index, flow, captured, keys);
        }
        if let Some(fault) = captured.fault() {
            note(Kind::Malformed, format!("malformed message: {fault}"));
        } else if let Some(fault) = content.and_then(|content| content.fault.as_ref()) {
            note(Kind::UnreadableBody, format!("unreadable body: {fault}"));
        }
        // A challenge, the end of a cancelled call and a forwarding are all the normal course.
        if let Some(status @ 400..) = keys.status.filter(|status| is_new && !matches!(status, 401 | 407 | 487))
            && !FORWARDED.contains(&content.and_then(Content::warning_number))
        {
            note(Kind::Refused, format!("{} refused with {status}", keys.method));
        }
        self.expire(false);
        problems
    }

    pub fn next_late(&mut self) -> Option<LateProblem> {
        self.late.pop_front()
    }

    pub fn oldest(&self) -> Option<u64> {
        self.awaited.first_key_value().map(|(index, _)| *index)
    }

    pub fn finish(&mut self) {
        self.expire(true);
    }

    fn pair(&mut self, index: u64, flow: FlowId, captured: &Captured, keys: &Keys<'_>) {
        let transaction = |method: &str| digest((keys.call_id, keys.sequence, method, keys.branch));
        // The ACK of a 2xx is a transaction of its own (RFC 3261 §13.2.2.4).
        let dialog = || digest((keys.call_id, keys.sequence, keys.from_tag, keys.to_tag));
        let (key, what) = match (keys.status, keys.method) {
            (None, "ACK") => {
                self.stop_awaiting(transaction("ACK"));
                self.stop_awaiting(dialog());
                return;
            }
            (None, method) => (transaction(method), Awaits::Response),
            (Some(..200), method) => {
                let awaited = self.indexes.get(&transaction(method)).and_then(|index| self.awaited.get_mut(index));
                if let Some(awaited) = awaited {
                    awaited.what = Awaits::FinalResponse;
                }
                return;
            }
            (Some(status), method) => {
                self.stop_awaiting(transaction(method));
                if method != "INVITE" {
                    return;
                }
                (if status < 300 { dialog() } else { transaction("ACK") }, Awaits::Ack)
            }
        };
        if *self.indexes.entry(key).or_insert(index) == index {
            self.awaited.insert(index, Awaited { key, frame: captured.at.frame, flow, since: captured.at.time, what });
        }
    }

    fn stop_awaiting(&mut self, key: Digest) {
        if let Some(index) = self.indexes.remove(&key) {
            self.awaited.remove(&index);
        }
    }

    fn expire(&mut self, at_end: bool) {
        while let Some((&index, Awaited { key, frame, flow, since, what })) = self.awaited.first_key_value() {
            let waited = self.now.saturating_sub(*since);
            let overdue = waited > if *what == Awaits::FinalResponse { RINGING } else { TRANSACTION };
            if !overdue && !at_end && self.awaited.len() <= MAX_AWAITED {
                return;
            }
            let (kind, lack) = match what {
                Awaits::Response => (Kind::Unanswered, "unanswered"),
                Awaits::FinalResponse => (Kind::Unanswered, "no final response"),
                Awaits::Ack => (Kind::MissingAck, "no ACK"),
            };
            let detail = match (overdue, at_end) {
                (true, _) => lack.into(),
                (false, true) => format!("{lack} when the capture ends, {:.1} s later", waited.as_secs_f64()),
                (false, false) => format!("{lack} after {:.1} s", waited.as_secs_f64()),
            };
            self.late.push_back(LateProblem { index, frame: *frame, flow: *flow, problem: Problem { kind, detail } });
            self.stop_awaiting(*key);
        }
    }
}
