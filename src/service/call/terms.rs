//! What a leg and the server agree on for speech and floor control (TS 24.380 §14).

use super::media::{FLOOR_FORMAT, Offer, floor_parameters, floor_stream, speech_format, speech_stream};
use crate::config::Config;
use crate::dialog::SessionKey;
use crate::floor::{Claimant, Floor, Location, Role, Seat};
use crate::service::base::Bodies;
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
    pub fn offer(config: &Config, caller: Option<u8>, entitlement: Option<u8>) -> Self {
        let priority = entitlement.or(caller).map(|priority| priority.min(config.max_floor_priority()));
        Self {
            queueing: config.floor.queue_depth.0 > 0,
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
    seat: Seat,
    has_floor_control: bool,
    terms: Terms,
    location: Option<Location>,
}

impl Proposal {
    /// With a `codec`, the leg gets speech under the payload type that it has given that codec.
    pub fn read(config: &Config, sdp: &[u8], codec: Option<&String>) -> Self {
        let Ok(sdp) = Sdp::parse(sdp) else { return Self::default() };
        let codecs = codec.map_or(&config.service.speech_codecs[..], std::slice::from_ref);
        let speech = speech_stream(codecs, &sdp);
        let address = |media: &Media<'_>| {
            let ip = sdp.address(media).filter(|ip| may_send_to(config, *ip))?;
            Some(SocketAddr::new(ip, media.port))
        };
        let terms = floor_stream(&sdp).map(Terms::read).unwrap_or_default();
        let seat = Seat {
            speech: speech.and_then(address),
            listens: speech.is_some_and(|media| sdp.receives(media)),
            payload_type: codec.and(speech).and_then(|media| number(speech_format(codecs, media)?.0)),
            control: floor_stream(&sdp).and_then(address),
            queueing: terms.queueing && config.floor.queue_depth.0 > 0,
            max_priority: terms.priority.unwrap_or(0).min(config.max_floor_priority()),
            header_ssrc: terms.floor_ssrc,
            role: Role::Client,
        };
        Self { seat, has_floor_control: floor_stream(&sdp).is_some(), terms, location: None }
    }

    pub fn has_floor_control(&self) -> bool {
        self.has_floor_control
    }

    /// Adds the location report of the request that made the offer.
    pub fn reported_in(self, bodies: &Bodies<'_>) -> Self {
        Self { location: super::priority::coordinates(bodies), ..self }
    }

    /// For a re-INVITE. Clients repeat their first offer in each, so one asks for the floor only if
    /// it `escalates` the call. Its answer may be repeated as well, and so never holds a grant.
    pub fn in_call(mut self, escalates: bool) -> Self {
        self.terms.implicit_request &= escalates;
        self.terms.granted = false;
        self
    }

    pub fn seat(&self, floor: &mut Floor<SessionKey>, now: Instant, leg: SessionKey, role: Role) {
        floor.seat(now, leg, Seat { role, ..self.seat });
        self.location.iter().for_each(|location| floor.locate(leg, location.clone()));
    }

    /// Puts any implicit request to the floor, and gives the terms of our answer: none that were not
    /// offered, but for `mc_ssrc` (§14.3). The leg must be seated.
    pub fn answer(&self, floor: &mut Floor<SessionKey>, now: Instant, leg: SessionKey, claimant: Claimant) -> Terms {
        let priority = self.seat.max_priority.min(claimant.max_priority);
        let priority = self.terms.priority.filter(|_| !claimant.receive_only && priority > 0).map(|_| priority);
        let implicit =
            self.terms.implicit_request.then(|| floor.request_implicitly(now, leg, claimant, self.terms.granted));
        let implicit = implicit.flatten();
        Terms {
            queueing: self.seat.queueing,
            priority,
            granted: implicit.is_some_and(|implicit| implicit.granted),
            implicit_request: implicit.is_some(),
            ssrc: implicit.map(|implicit| implicit.ssrc),
            floor_ssrc: self.terms.floor_ssrc.map(|_| floor.ssrc()),
        }
    }
}

/// No description may aim our packets at a crowd, or from afar at a service on this host.
fn may_send_to(config: &Config, ip: IpAddr) -> bool {
    let ip = ip.to_canonical();
    let is_broadcast = matches!(ip, IpAddr::V4(ip) if ip.is_broadcast());
    !ip.is_unspecified()
        && !ip.is_multicast()
        && !is_broadcast
        && (!ip.is_loopback() || config.media.address.is_loopback())
        // What is sent to our own public address would come back, and could go round for ever.
        && (config.media.advertise != Some(ip) || ip == config.media.address)
}
