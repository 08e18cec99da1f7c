//! Ambient listening (TS 24.379 §11.1.6): a private call in which only the listened-to user's
//! microphone sends, and their device shows nothing. This is how its legs and its floor differ.

use super::CALLEE;
use crate::body::identity::McpttId;
use crate::media::Offer;
use crate::media::floor::{self, Mode};
use crate::service::base::Rejection;
use crate::sip::sdp::Direction;
use crate::sip::{Content, Name, StatusCode};
use std::time::Duration;

pub(super) const SESSION_TYPE: &str = "ambient-listening";

/// Tells a client that it may end the call.
const MAY_RELEASE: &str = "*;+g.3gpp.mcptt.ambient-listening-call-release";

/// Longer than any call, for the timers that are not to run out.
const NEVER: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Debug, Clone)]
pub(super) struct Ambient {
    pub listened_to: McpttId,
    /// Their place in the call's pair of legs: the callee's in `remote-init`, the caller's in `local-init`.
    pub place: usize,
}

impl Ambient {
    pub fn is_remote(&self) -> bool {
        self.place == CALLEE
    }

    /// That of the speech in the descriptions of the party at `place`.
    pub fn direction(&self, place: usize) -> Direction {
        if place == self.place { Direction::SendOnly } else { Direction::ReceiveOnly }
    }

    /// Floor control is what keeps the listener silent.
    pub fn check_offer(&self, place: usize, offer: &Offer<'_>) -> Result<(), Rejection> {
        let direction = self.direction(place);
        if offer.direction() == direction && offer.has_floor_control() {
            return Ok(());
        }
        let reason = format!("this party to ambient listening must offer {} and floor control", direction.line());
        Err(Rejection::new(StatusCode::NotAcceptableHere, reason))
    }

    /// Adds to the INVITE to the callee.
    pub fn mark_invitation(&self, content: Content) -> Content {
        match self.is_remote() {
            true => content.header(Name::AlertInfo, "<file:///dev/null>"),
            false => content.header(Name::FeatureCaps, MAY_RELEASE),
        }
    }

    /// Adds to the 200 to the caller.
    pub fn mark_answer(content: Content) -> Content {
        content.header(Name::FeatureCaps, MAY_RELEASE)
    }

    /// One turn lasts the whole call, however quiet it is. A client that has not asked for it is
    /// told of it until it acknowledges or speaks.
    pub fn floor(&self, usual: floor::Settings) -> (floor::Settings, Mode) {
        let c20 = if self.is_remote() { usize::MAX } else { usual.c20 };
        let mode = Mode { one_way: true, grant_wants_ack: self.is_remote(), ..Mode::default() };
        (floor::Settings { t1: NEVER, t2: NEVER, t4: None, c20, ..usual }, mode)
    }
}
