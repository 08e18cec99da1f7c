//! The chosen flows, gathered to be drawn as text or as a page.

use super::correlation::FlowId;
use super::problems::{FORWARDED, Kind, LateProblem, Problem};
use super::roles::Roles;
use super::tracker::{Row, SERVER};
use crate::body::identity::short_name;
use crate::capture::content::Content;
use crate::capture::read::Captured;
use crate::capture::text::{self, Secrets, line};
use crate::sip::Name;
use std::collections::BTreeMap;
use std::time::Duration;

/// Nobody reads more than this, and it keeps memory bounded.
const MAX_BYTES: usize = 32 << 20;
const STEP_OVERHEAD: usize = 300;

#[derive(Debug)]
pub(super) struct Flows {
    flows: BTreeMap<FlowId, Flow>,
    /// Whether the messages themselves are kept, and how.
    texts: Option<Secrets>,
    bytes: usize,
    pub left_out: u64,
    /// Learnt from every flow, chosen or not.
    pub roles: Roles,
}

#[derive(Debug)]
pub(super) struct Flow {
    pub title: String,
    /// The final response to its first request.
    pub outcome: Option<String>,
    pub steps: Vec<Step>,
    /// The step, of a 480, that a request to forward will explain.
    forwarded: Option<usize>,
    /// The Call-ID and the method of its first message.
    first: (String, String),
}

#[derive(Debug)]
pub(super) struct Step {
    pub row: Row,
    pub text: Option<String>,
    /// If not, it is floor control.
    pub is_sip: bool,
}

impl Flows {
    pub fn new(texts: Option<Secrets>) -> Self {
        Self { flows: BTreeMap::new(), texts, bytes: 0, left_out: 0, roles: Roles::new() }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (FlowId, &Flow)> {
        self.flows.iter().map(|(id, flow)| (*id, flow))
    }

    pub fn add(&mut self, row: Row, captured: &Captured, content: Option<&Content<'_>>) {
        if self.bytes > MAX_BYTES {
            self.left_out += 1;
            return;
        }
        let keys = captured.keys();
        let flow = self.flows.entry(row.flow).or_insert_with(|| {
            self.bytes += STEP_OVERHEAD;
            let first = (line(keys.call_id), line(keys.method));
            Flow { title: title(&row, content), outcome: None, steps: Vec::new(), forwarded: None, first }
        });
        if let Some((status @ 200.., content)) = keys.status.zip(content) {
            if (keys.call_id, keys.method) == (&flow.first.0, &flow.first.1) && flow.is_undecided() {
                let warned = content.warning().map(|warning| line(format!("{status}, {warning}")));
                flow.outcome = Some(warned.unwrap_or_else(|| row.label.clone()));
            }
            if FORWARDED.contains(&content.warning_number()) && flow.forwarded.is_none() {
                flow.forwarded = Some(flow.steps.len());
            }
        }
        if let Some((by, target, reason)) = content.and_then(Content::forwarded) {
            flow.explain_forwarding(&line(format!(": {by} to {target}, {reason}")));
        }
        let text = self.texts.map(|secrets| text::message(&captured.bytes, secrets));
        self.bytes += STEP_OVERHEAD + row.label.len() + text.as_ref().map_or(0, String::len);
        flow.steps.push(Step { row, text, is_sip: true });
    }

    /// `fields` gives a line for each.
    pub fn add_packet(&mut self, row: Row, fields: impl FnOnce() -> Vec<String>) {
        let Some(flow) = self.flows.get_mut(&row.flow).filter(|_| self.bytes <= MAX_BYTES) else {
            self.left_out += 1;
            return;
        };
        let text: Option<String> = self.texts.map(|_| fields().into_iter().map(|field| line(field) + "\n").collect());
        self.bytes += STEP_OVERHEAD + row.label.len() + text.as_ref().map_or(0, String::len);
        flow.steps.push(Step { row, text, is_sip: false });
    }

    pub fn amend(&mut self, late: &LateProblem) {
        if let Some(flow) = self.flows.get_mut(&late.flow)
            && let Ok(at) = flow.steps.binary_search_by_key(&(late.index, true), |step| (step.row.index, step.is_sip))
        {
            flow.steps[at].row.problems.push(late.problem.clone());
        }
    }
}

impl Flow {
    pub fn start(&self) -> Duration {
        self.steps.first().map_or(Duration::ZERO, |step| step.row.at.time)
    }

    /// Its problems in a few words, the gravest first.
    pub fn problems(&self) -> Vec<String> {
        let mut counts = BTreeMap::new();
        for Problem { kind, .. } in self.steps.iter().flat_map(|step| &step.row.problems) {
            *counts.entry(*kind).or_insert(0) += 1;
        }
        let words = |kind: Kind| match kind {
            Kind::Refused => "refused",
            Kind::Unanswered => "unanswered",
            Kind::MissingAck => "without ACK",
            Kind::Malformed => "malformed",
            Kind::UnreadableBody => "with an unreadable body",
            Kind::Retransmission => "retransmitted",
        };
        counts.into_iter().map(|(kind, count)| format!("{count} {}", words(kind))).collect()
    }

    /// A challenge is followed by the same request with credentials.
    fn is_undecided(&self) -> bool {
        self.outcome.as_ref().is_none_or(|outcome| outcome.starts_with("401") || outcome.starts_with("407"))
    }

    /// The 480 says only that the call is forwarded; the MESSAGE after it says where and why.
    fn explain_forwarding(&mut self, explanation: &str) {
        let Some(at) = self.forwarded.take() else { return };
        self.steps[at].row.label += explanation;
        if let Some(outcome) = self.outcome.as_mut().filter(|outcome| outcome.ends_with("forwarded")) {
            *outcome += explanation;
        }
    }
}

/// What a flow is about, from its first message.
pub(in crate::capture) fn title(row: &Row, content: Option<&Content<'_>>) -> String {
    let Some(content) = content else { return "unreadable messages".into() };
    let meaning = || content.meaning().unwrap_or_else(|| row.label.clone());
    let subscribes = row.label.starts_with("SUBSCRIBE");
    line(match (&row.parties, content.regroup.as_ref().zip(content.regroup_members())) {
        (_, Some((document, members))) => format!("regroup {}: {members}", short_name(&document.regroup)),
        (Some((user, _)), _) if subscribes => format!("{user}: subscribe to {}", meaning()),
        (Some((from, to)), _) if &**from == SERVER => format!("to {to}: {}", meaning()),
        (Some((from, _)), _) => format!("{from}: {}", meaning()),
        (None, _) => {
            let party = |name: Name| content.uri(name).or(content.message.header(name)).unwrap_or("nobody");
            format!("{} from {} to {}", row.label, party(Name::From), party(Name::To))
        }
    })
}
