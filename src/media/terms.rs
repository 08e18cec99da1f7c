//! What a leg and the server agree on for speech and floor control (TS 24.380 §14).

use super::offer::{FLOOR_FORMAT, Offer, floor_parameters, floor_stream, is_encrypted, speech_stream};
use super::{Settings, Speech};
use crate::media::RTCP_OFFSET;
use crate::media::floor::{Floor, Leg, Location, Participant, Peer, Requester, SessionPorts};
use crate::media::format::Format;
use crate::sip::number;
use crate::sip::sdp::{Media, Sdp};
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

/// The grammar gives `mc_priority` two digits.
const MAX_OFFERED_PRIORITY: u8 = 99;

/// The parameters of `a=fmtp:MCPTT`.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Terms {
    queueing: bool,
    priority: Option<u8>,
    granted: bool,
    implicit_request: bool,
    ssrc: Option<u32>,
    floor_ssrc: Option<u32>,
}

impl Terms {
    /// What we offer. Without an `entitlement`, the priority is the one that the caller asked for.
    pub fn offer(settings: &Settings, caller: Option<u8>, entitlement: Option<u8>) -> Self {
        let priority = entitlement.or(caller).map(|priority| priority.min(settings.max_floor_priority));
        Self {
            queueing: settings.queueing,
            priority: priority.map(|priority| priority.min(MAX_OFFERED_PRIORITY)).filter(|priority| *priority > 0),
            ..Self::default()
        }
    }

    /// The `a=fmtp` line, unless it would be empty.
    pub fn line(self) -> Option<String> {
        let flag = |name: &str, set: bool| set.then(|| name.to_owned());
        let value = |name: &str, value: Option<u32>| value.map(|value| format!("{name}={value}"));
        let parameters = [
            flag("mc_queueing", self.queueing),
            value("mc_priority", self.priority.map(u32::from)),
            flag("mc_granted", self.granted),
            flag("mc_implicit_request", self.implicit_request),
            value("mc_ssrc", self.ssrc),
            value("mc_floor_ssrc", self.floor_ssrc),
        ];
        let parameters: Vec<String> = parameters.into_iter().flatten().collect();
        (!parameters.is_empty()).then(|| format!("a=fmtp:{FLOOR_FORMAT} {}", parameters.join(";")))
    }

    fn read(media: &Media<'_>) -> Self {
        let mut terms = Self::default();
        for (name, value) in floor_parameters(media) {
            let value: Option<u32> = value.and_then(number);
            match name {
                "mc_queueing" => terms.queueing = true,
                "mc_priority" => terms.priority = value.map(|priority| priority.try_into().unwrap_or(u8::MAX)),
                "mc_granted" => terms.granted = true,
                "mc_implicit_request" => terms.implicit_request = true,
                "mc_floor_ssrc" => terms.floor_ssrc = value,
                _ => {}
            }
        }
        terms
    }
}

impl Offer<'_> {
    pub fn floor_priority(&self) -> Option<u8> {
        Terms::read(self.floor()?).priority
    }
}

/// A leg's offer or answer, which counts once the exchange is complete.
#[derive(Debug, Default)]
pub(crate) struct Proposal {
    participant: Participant,
    /// Its addresses for speech, floor control and RTCP, even those that we would not send to.
    pub(super) named: [Option<SocketAddr>; 3],
    pub formats: Vec<Format>,
    /// The payload types of its speech stream that have no `a=rtpmap`.
    bare_types: Vec<u8>,
    pub rtcp_mux: bool,
    has_floor_control: bool,
    terms: Terms,
    location: Option<Location>,
}

impl Proposal {
    pub fn read(settings: &Settings, sdp: &[u8]) -> Self {
        let Ok(sdp) = Sdp::parse(sdp) else { return Self::default() };
        let codecs = &settings.speech_codecs;
        let speech = speech_stream(codecs, &sdp);
        let address = |media: &Media<'_>| Some(SocketAddr::new(sdp.address(media)?, media.port));
        let terms = floor_stream(&sdp).map(Terms::read).unwrap_or_default();
        let formats = speech.map(|media| Format::all(codecs, media)).unwrap_or_default();
        // RFC 3605
        let rtcp = |media: &Media<'_>| {
            let named = media.attribute("rtcp").and_then(|value| number(value.split(' ').next()?));
            Some(SocketAddr::new(address(media)?.ip(), named.or(media.port.checked_add(RTCP_OFFSET))?))
        };
        let named = [speech.and_then(address), floor_stream(&sdp).and_then(address), speech.and_then(rtcp)];
        let [to_speech, control, rtcp] = named.map(|named| named.filter(|to| may_send_to(settings, to.ip())));
        let participant = Participant {
            speech: to_speech,
            // RFC 5576 §4.1
            ssrc: speech.and_then(|media| number(media.attribute("ssrc")?.split(' ').next()?)),
            listens: speech.is_some_and(|media| sdp.receives(media)),
            clock_rate: speech
                .filter(|media| !is_encrypted(&sdp, media))
                .map(|_| formats.first().and_then(Format::clock_rate).unwrap_or(16_000)),
            rtcp,
            control,
            queueing: terms.queueing && settings.queueing,
            max_priority: terms.priority.unwrap_or(0).min(settings.max_floor_priority),
            header_ssrc: terms.floor_ssrc,
            ..Participant::default()
        };
        let rtcp_mux = speech.is_some_and(|media| media.attribute("rtcp-mux").is_some());
        let bare_types = speech.into_iter().flat_map(|media| {
            media.formats().take(128).filter(|kind| media.format_attribute("rtpmap", kind).is_none()).filter_map(number)
        });
        Self {
            participant,
            named,
            formats,
            bare_types: bare_types.collect(),
            rtcp_mux,
            has_floor_control: floor_stream(&sdp).is_some(),
            terms,
            location: None,
        }
    }

    pub fn formats_of(&self, speech: &Speech) -> Vec<Format> {
        speech.formats_of(&self.formats, &self.bare_types)
    }

    pub fn has_floor_control(&self) -> bool {
        self.has_floor_control
    }

    /// Adds where the request that made the offer says the client is.
    pub fn located(self, location: Option<Location>) -> Self {
        Self { location, ..self }
    }

    /// For a re-INVITE. Clients repeat their first offer in each, so one asks for the floor only if
    /// it `escalates` the call. Its answer may be repeated as well, and so never holds a grant.
    pub fn in_call(mut self, escalates: bool) -> Self {
        self.terms.implicit_request &= escalates;
        self.terms.granted = false;
        self
    }

    /// With the `speech` of a call, the leg gets it in the form and under the payload type
    /// that it has given that. With none, it gets what the other party sends.
    pub fn join<L: Leg>(&self, floor: &mut Floor<L>, now: Instant, leg: L, peer: Peer, speech: Option<&Speech>) {
        let Peer { role, dialect, flow_ip, hears_overridden, session } = peer;
        let mut participant = Participant { role, dialect, flow_ip, hears_overridden, ..self.participant };
        if let Some(SessionPorts { port, client: [speech, control, rtcp] }) = session {
            // The session has found its client already.
            let control = control.filter(|_| self.has_floor_control);
            participant = Participant { speech, control, rtcp, flow_ip: None, session_port: Some(port), ..participant };
        } else if flow_ip.is_some() {
            [participant.speech, participant.control, participant.rtcp] =
                self.named.map(|named| named.filter(|it| !it.ip().is_unspecified()));
        }
        if let Some(speech) = speech {
            let formats = self.formats_of(speech);
            participant.payload_type = formats.first().map(|own| own.payload_type);
            participant.packing = speech.packing(&formats);
        }
        floor.join(now, leg, participant);
        if let Some(location) = &self.location {
            floor.locate(leg, location.clone());
        }
    }

    /// The terms of our answer in a pre-established session, which has no floor to grant (§14.3).
    pub(super) fn answer_ahead(&self, ssrc: u32) -> Terms {
        Terms {
            queueing: self.participant.queueing,
            priority: Some(self.participant.max_priority).filter(|priority| *priority > 0),
            implicit_request: self.terms.implicit_request,
            floor_ssrc: self.terms.floor_ssrc.map(|_| ssrc),
            ..Terms::default()
        }
    }

    /// That of `a=ssrc`.
    pub(super) fn speech_ssrc(&self) -> Option<u32> {
        self.participant.ssrc
    }

    pub(super) fn header_ssrc(&self) -> Option<u32> {
        self.terms.floor_ssrc
    }

    /// Puts any implicit request to the floor, and gives the terms of our answer: none that were not
    /// offered, but for `mc_ssrc` (§14.3). The leg must have joined.
    pub fn answer<L: Leg>(&self, floor: &mut Floor<L>, now: Instant, leg: L, requester: Requester) -> Terms {
        let priority = self.participant.max_priority.min(requester.max_priority);
        let priority = self.terms.priority.filter(|_| !requester.receive_only && priority > 0).map(|_| priority);
        let implicit =
            self.terms.implicit_request.then(|| floor.request_implicitly(now, leg, requester, self.terms.granted));
        let implicit = implicit.flatten();
        Terms {
            queueing: self.participant.queueing,
            priority,
            granted: implicit.is_some_and(|implicit| implicit.granted),
            implicit_request: implicit.is_some(),
            ssrc: implicit.map(|implicit| implicit.ssrc),
            floor_ssrc: self.terms.floor_ssrc.map(|_| floor.ssrc()),
        }
    }
}

/// No description may aim our packets at a crowd, or from afar at a service on this host.
pub(super) fn may_send_to(settings: &Settings, ip: IpAddr) -> bool {
    let ip = ip.to_canonical();
    let is_broadcast = matches!(ip, IpAddr::V4(ip) if ip.is_broadcast());
    !ip.is_unspecified()
        && !ip.is_multicast()
        && !is_broadcast
        && (!ip.is_loopback() || settings.address.is_loopback())
        // What is sent to our own public address would come back, and could go round for ever.
        && (settings.advertise != Some(ip) || ip == settings.address)
}
