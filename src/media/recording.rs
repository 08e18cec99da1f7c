//! The speech of a recorded call: what form it has, and how it is offered to a recorder (RFC 7866 §7).

use super::offer::{Offer, is_encrypted, speech_stream};
use super::terms::may_send_to;
use super::{Anchor, Packing, Proposal, Settings, anchor};
use crate::media::format::Format;
use crate::media::order::Feed;
use crate::sip::Body;
use crate::sip::sdp::{Sdp, SdpWriter};
use crate::support::Token;

const DYNAMIC_TYPES: u128 = u128::MAX << 96;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Encoding {
    format: Format,
    /// Of a party that the relay knows no better of. Absent if the payloads are not to be opened.
    pub packing: Option<Packing>,
    /// The `a=key-mgmt` lines, whose keys are encrypted. Those of `a=crypto` are not, and are never kept.
    keys: Vec<String>,
}

impl Encoding {
    /// Of a group call, from the offer that began it.
    pub fn of_group(settings: &Settings, anchor: &Anchor, offer: &Offer<'_>) -> Self {
        Self::new(settings, &anchor.speech.format, [DYNAMIC_TYPES, 0], &[&offer.sdp])
    }

    /// Of a private call, from the descriptions of its parties.
    pub fn of_pair(settings: &Settings, caller: &[u8], callee: &[u8]) -> Option<Self> {
        let [callers, callees] = [caller, callee].map(|sdp| Proposal::read(settings, sdp).formats);
        let shared = callees.iter().find(|format| callers.iter().any(|other| other.fits(format)));
        let format = shared.or(callers.first())?;
        let mut types = [0; 2];
        for format in callers.iter().chain(&callees).filter(|other| other.fits(format)) {
            types[usize::from(format.is_aligned())] |= 1 << format.payload_type;
        }
        Some(Self::new(settings, format, types, &[&Sdp::parse(caller).ok()?, &Sdp::parse(callee).ok()?]))
    }

    fn new(settings: &Settings, format: &Format, types: [u128; 2], descriptions: &[&Sdp<'_>]) -> Self {
        let (mut is_open, mut keys) = (format.can_repack() && format.channels() == 1, Vec::new());
        for sdp in descriptions {
            let Some(media) = speech_stream(&settings.speech_codecs, sdp) else { continue };
            is_open &= !is_encrypted(sdp, media);
            let lines = sdp.session.iter().chain(&media.lines);
            keys.extend(lines.filter(|line| line.starts_with("a=key-mgmt:")).map(|line| line.to_string()));
        }
        let packing = |codec| Packing { codec, octet_aligned: format.is_aligned(), types };
        Self { format: format.clone(), packing: format.amr().filter(|_| is_open).map(packing), keys }
    }

    /// The lines of SDP that it takes to play whole packets.
    pub fn lines(&self) -> String {
        let mut writer = SdpWriter::new();
        self.write_stream(&mut writer, 0);
        String::from_utf8_lossy(&writer.finish().bytes).into()
    }

    /// Our description for a recorder, with a stream for each of `directions`. `None` refuses one.
    pub fn describe(
        &self,
        settings: &Settings,
        (session, version): (Token, u32),
        port: u16,
        directions: &[Option<&str>],
    ) -> Body {
        let mut writer = anchor::begin(settings, session, version);
        for (index, direction) in directions.iter().enumerate() {
            self.write_stream(&mut writer, direction.map_or(0, |_| port));
            writer.lines(&[direction.unwrap_or("a=inactive"), &format!("a=label:{}", index + 1)]);
        }
        writer.finish()
    }

    /// Where a recorder wants each stream of its description, if it wants it now.
    pub fn feeds(&self, settings: &Settings, description: &[u8]) -> Vec<Option<Feed>> {
        let Ok(sdp) = Sdp::parse(description) else { return Vec::new() };
        let feeds = sdp.media.iter().map(|media| {
            let ip = sdp.address(media).filter(|ip| may_send_to(settings, *ip))?;
            let named = Format::all(&settings.speech_codecs, media);
            let is_as_offered = media.formats().any(|kind| kind.parse() == Ok(self.format.payload_type));
            let format = self.format.choose(&named).ok().or(is_as_offered.then_some(&self.format))?;
            let (payload_type, octet_aligned) = (format.payload_type, format.is_aligned());
            let feed = Feed { to: (ip, media.port).into(), payload_type, octet_aligned };
            (media.port != 0 && sdp.receives(media)).then_some(feed)
        });
        feeds.collect()
    }

    fn write_stream(&self, writer: &mut SdpWriter, port: u16) {
        writer.line(&format!("m=audio {port} {} {}", self.format.protocol(), self.format.payload_type));
        self.format.write(writer);
        for line in &self.keys {
            writer.line(line);
        }
    }
}

/// How we answer each stream that a recorder offers (RFC 3264 §6.1).
pub(crate) fn answered_directions(offer: &[u8]) -> Vec<Option<&'static str>> {
    let Ok(sdp) = Sdp::parse(offer) else { return Vec::new() };
    let direction = |media| if sdp.receives(media) { "a=sendonly" } else { "a=inactive" };
    sdp.media.iter().map(|media| (media.port != 0).then(|| direction(media))).collect()
}
