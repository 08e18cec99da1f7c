//! Shows the server where a registered client's media come from, and keeps a NAT open for them (RFC 6263 §4.3).

use super::event::Id;
use super::{Channel, Client, Output};
use crate::media::rtcp;
use std::time::{Duration, Instant};

/// The first packets may overtake our answer, or be lost. So the gaps begin short, and double.
const FIRST_GAP: Duration = Duration::from_millis(20);
const LONGEST_GAP: Duration = Duration::from_secs(15);

/// When a call's next packets are sent, and the time to those after them.
#[derive(Debug, Clone, Copy)]
pub(super) struct Opening {
    pub due: Instant,
    gap: Duration,
}

impl Opening {
    pub fn at(now: Instant) -> Self {
        Self { due: now, gap: FIRST_GAP }
    }
}

impl Client {
    /// For a call that has come up, or whose media have moved.
    pub(super) fn open_media_paths(&mut self, id: Id) {
        if let Some(call) = self.calls.get_mut(&id).filter(|call| call.is_up()) {
            call.opening = Some(Opening::at(self.sip.now()));
            self.keep_media_paths_open();
        }
    }

    pub(super) fn keep_media_paths_open(&mut self) {
        let now = self.sip.now();
        let of_calls = self.calls.values_mut().map(|call| (&mut call.opening, call.media.zip(call.described_ssrc)));
        let of_session = self.pre_established.iter_mut().map(|session| {
            let media = session.up.as_ref().map(|(_, media)| (*media, session.ssrc));
            (&mut session.opening, media)
        });
        for (opening, media) in of_calls.chain(of_session) {
            let Some(Opening { gap, .. }) = opening.take_if(|opening| opening.due <= now) else { continue };
            let Some((media, ssrc)) = media else { continue };
            *opening = Some(Opening { due: now + gap, gap: LONGEST_GAP.min(gap * 2) });
            for (channel, to) in [(Channel::Speech, Some(media.speech)), (Channel::Floor, media.floor)] {
                self.outbox.extend(to.map(|to| Output::Datagram { channel, to, bytes: rtcp::empty_report(ssrc) }));
            }
        }
    }
}
