//! The core's Connects and Disconnects, until the capture shows their counterparts.

use super::floor::{Address, Recipient};
use crate::capture::call_control::call_control_label;
use crate::capture::read::Moment;
use crate::media::call_control::CallControl;
use crate::support::recent::{Digest, Recent, digest};
use std::collections::BTreeMap;

const MAX_REMEMBERED: usize = 200_000;

#[derive(Debug)]
pub(super) struct CallControlOutbox {
    /// By recipient, and then by age.
    sent: BTreeMap<(Digest, u64), (Moment, CallControl)>,
    serial: u64,
    /// The last message to each recipient, from the core and in the capture. Timers repeat it until it is acknowledged.
    last: [Recent<CallControl>; 2],
    /// Only those to whom the capture shows such a message.
    recipients: Recent<Recipient>,
    /// The speech port of the call that each session was last attached to.
    calls: Recent<u16>,
}

impl CallControlOutbox {
    pub fn new() -> Self {
        let (last, recipients) = ([(); 2].map(|()| Recent::new(MAX_REMEMBERED)), Recent::new(MAX_REMEMBERED));
        Self { sent: BTreeMap::new(), serial: 0, last, recipients, calls: Recent::new(MAX_REMEMBERED) }
    }

    pub fn attach(&mut self, session: u16, call: u16) {
        self.calls.insert(digest(session), call);
    }

    /// The block has been given to another.
    pub fn detach(&mut self, session: u16) {
        self.calls.remove(digest(session));
    }

    /// The port of the call whose speech comes to this one.
    pub fn call_behind(&self, port: u16) -> u16 {
        self.calls.peek(digest(port)).copied().unwrap_or(port)
    }

    pub fn add(&mut self, at: Moment, to: Address, bytes: &[u8]) {
        if let Ok(message) = CallControl::decode(bytes)
            && self.is_news(0, to, &message)
        {
            self.serial += 1;
            self.sent.insert((digest(to), self.serial), (at, message));
            if self.sent.len() > MAX_REMEMBERED {
                self.sent.pop_first();
            }
        }
    }

    /// Takes note of a recorded message. Gives whether it is more than a repeat.
    pub fn observe(&mut self, to: Address, recipient: &Recipient, message: &CallControl) -> bool {
        self.recipients.insert(digest(to), recipient.clone());
        self.is_news(1, to, message)
    }

    /// The oldest to this address.
    pub fn take(&mut self, to: Address) -> Option<CallControl> {
        let key = *self.sent.range((digest(to), 0)..=(digest(to), u64::MAX)).next()?.0;
        self.sent.remove(&key).map(|(_, message)| message)
    }

    /// Those that have had no counterpart, with their frames, if the capture shows anything of their recipients.
    pub fn take_rest(&mut self, is_due: impl Fn(Moment) -> bool) -> Vec<(Recipient, u64, String)> {
        let rest = std::mem::take(&mut self.sent).into_iter().filter(|(_, (at, _))| is_due(*at));
        rest.filter_map(|((to, _), (at, it))| {
            Some((self.recipients.peek(to)?.clone(), at.frame, call_control_label(&it)))
        })
        .collect()
    }

    fn is_news(&mut self, side: usize, to: Address, message: &CallControl) -> bool {
        let is_news = self.last[side].peek(digest(to)) != Some(message);
        self.last[side].insert(digest(to), message.clone());
        is_news
    }
}

/// Takes out the session identity, which chance decides.
pub(super) fn take_identity(message: &mut CallControl) -> String {
    match message {
        CallControl::Connect(connect) => std::mem::take(&mut connect.identity.uri),
        CallControl::Disconnect(identity, _) => std::mem::take(&mut identity.uri),
        CallControl::Acknowledgement(_) => String::new(),
    }
}
