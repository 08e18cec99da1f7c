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

impl Client {
    /// For a call that has come up, or whose media have moved.
    pub(super) fn open_media_paths(&mut self, id: Id) {
        if let Some(call) = self.calls.get_mut(&id).filter(|call| call.is_up()) {
            call.opening = Some(Opening { due: self.sip.now(), gap: FIRST_GAP });
            self.keep_media_paths_open();
        }
    }

    pub(super) fn keep_media_paths_open(&mut self) {
        let now = self.sip.now();
        for call in self.calls.values_mut() {
            let Some(Opening { gap, .. }) = call.opening.take_if(|opening| opening.due <= now) else { continue };
            let Some((media, ssrc)) = call.media.zip(call.described_ssrc) else { continue };
            call.opening = Some(Opening { due: now + gap, gap: LONGEST_GAP.min(gap * 2) });
            for (channel, to) in [(Channel::Speech, Some(media.speech)), (Channel::Floor, media.floor)] {
                self.outbox.extend(to.map(|to| Output::Datagram { channel, to, bytes: rtcp::empty_report(ssrc) }));
            }
        }
    }
}
