//! Which call of the core the media ports of the recorded server stand for.

use crate::capture::content::Content;
use crate::media::FLOOR_OFFSET;
use crate::sip::{Message, Name};
use crate::support::recent::{Recent, digest};
use std::net::SocketAddr;

const MAX_REMEMBERED: usize = 200_000;

/// Each gives the speech port of the core's call.
#[derive(Debug)]
pub(super) struct Calls {
    by_floor_address: Recent<u16>,
    by_call_id: Recent<u16>,
}

impl Calls {
    pub fn new() -> Self {
        Self { by_floor_address: Recent::new(MAX_REMEMBERED), by_call_id: Recent::new(MAX_REMEMBERED) }
    }

    /// Learns from a pair of messages that correspond.
    pub fn learn(&mut self, recorded: &Message, ours: &Message) -> Option<()> {
        let then = Content::of(recorded).floor?;
        let port = Content::of(ours).floor?.port().checked_sub(FLOOR_OFFSET)?;
        self.by_floor_address.insert(digest(then), port);
        self.by_call_id.insert(digest(recorded.header(Name::CallId)), port);
        Some(())
    }

    pub fn with_floor_at(&mut self, address: SocketAddr) -> Option<u16> {
        self.by_floor_address.get(digest(address)).copied()
    }

    pub fn with_speech_at(&mut self, address: SocketAddr) -> Option<u16> {
        self.with_floor_at(SocketAddr::new(address.ip(), address.port().checked_add(FLOOR_OFFSET)?))
    }

    pub fn of(&mut self, recorded: &Message) -> Option<u16> {
        self.by_call_id.get(digest(recorded.header(Name::CallId))).copied()
    }
}
