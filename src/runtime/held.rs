//! Messages that wait while the server changes its role, so that none is refused by both servers.

use super::intake::is_new_request;
use super::transport::Received;
use crate::sip::flow::Flow;
use bytes::Bytes;

/// Beyond it, messages are served or refused as at any other time.
const MAX_BYTES: usize = 16 << 20;
const OVERHEAD_BYTES: usize = 256;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Holding {
    #[default]
    Nothing,
    /// A server that is leaving finishes what has begun.
    NewRequests,
    /// A standby is about to take over.
    Everything,
}

#[derive(Debug, Default)]
pub(super) struct Held {
    holding: Holding,
    messages: Vec<(Flow, Bytes)>,
    bytes: usize,
}

impl Held {
    /// Gives back what it does not keep.
    pub fn offer(&mut self, flow: Flow, received: Received) -> Option<Received> {
        match received {
            Received::Message(message) if self.wants(&message) => {
                self.bytes += OVERHEAD_BYTES + message.len();
                self.messages.push((flow, message));
                None
            }
            other => Some(other),
        }
    }

    /// If that is a change, it gives what was held.
    pub fn set(&mut self, holding: Holding) -> Vec<(Flow, Bytes)> {
        if holding == self.holding {
            return Vec::new();
        }
        std::mem::replace(self, Self { holding, ..Self::default() }).messages
    }

    fn wants(&self, message: &[u8]) -> bool {
        match self.holding {
            Holding::Nothing => false,
            _ if self.bytes >= MAX_BYTES => false,
            Holding::NewRequests => is_new_request(message),
            Holding::Everything => true,
        }
    }
}
