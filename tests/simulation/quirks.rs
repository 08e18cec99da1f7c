//! Changes to a client's requests on their way out, for what other makes send and ours does not.

use crate::flows::{Draft, Msg};
use std::collections::BTreeMap;

pub type Quirk = Box<dyn FnOnce(Draft) -> Draft>;

/// Each request that was changed, and what it became, by its Via.
#[derive(Default)]
pub struct Quirks(BTreeMap<String, (Msg, Msg)>);

impl Quirks {
    pub fn apply(&mut self, request: Msg, quirks: Vec<Quirk>) -> Msg {
        if quirks.is_empty() {
            return request;
        }
        let draft = quirks.into_iter().fold(draft_of(&request), |draft, quirk| quirk(draft));
        let sequence = request.header("CSeq").replace(&request.kind(), &draft.start);
        let changed = Msg { text: draft.set("CSeq", sequence).write(), ..request };
        self.0.insert(request.header("Via").into(), (request, changed.clone()));
        changed
    }

    /// A retransmission is changed as the first copy was.
    pub fn repeat(&self, message: Msg) -> Msg {
        let known = self.0.get(message.header("Via")).filter(|(request, _)| *request == message);
        known.map_or(message, |(_, changed)| changed.clone())
    }

    /// Gives a response the method that the client believes it sent.
    pub fn restore(&self, mut message: Msg) -> Msg {
        let is_answered = |(request, changed): &&(Msg, Msg)| {
            request.kind() != changed.kind()
                && !message.is_request()
                && ["Call-ID", "CSeq"].iter().all(|name| changed.header(name) == message.header(name))
        };
        if let Some((request, changed)) = self.0.values().find(is_answered) {
            message.text = message.text.replacen(changed.header("CSeq"), request.header("CSeq"), 1);
        }
        message
    }
}

fn draft_of(request: &Msg) -> Draft {
    let fields = request.text.lines().skip(1).map_while(|line| line.split_once(": "));
    let owned = |(name, value): (&str, &str)| (name.into(), value.into());
    Draft {
        start: request.kind(),
        uri: Some(request.uri().into()),
        headers: fields.filter(|(name, _)| !name.starts_with("Content-")).map(owned).collect(),
        parts: request.parts().into_iter().map(owned).collect(),
    }
}
