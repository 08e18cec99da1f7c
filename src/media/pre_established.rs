//! The media of a pre-established session, which are agreed once for all its calls (TS 24.379 §8.2.2).
//!
//! A call knows nothing of that. It is given the description that the client would have sent it.

use super::floor::SessionPorts;
use super::format::Format;
use super::offer::{FLOOR_FORMAT, floor_parameters, floor_stream, not_acceptable, speech_stream};
use super::terms::may_send_to;
use super::{Anchor, Offer, OfferError, Proposal, Settings, rtcp, with_terms};
use crate::sip::Body;
use crate::sip::sdp::{self, Direction, Sdp, SdpWriter};
use crate::support::Token;
use base64::prelude::{BASE64_STANDARD, Engine};
use std::net::{IpAddr, SocketAddr};

/// What a call takes from the speech stream of the session, beside its format.
const KEPT_LINES: [&str; 6] = ["i=", "c=", "a=ptime:", "a=maxptime:", "a=ssrc:", "a=rtcp-mux"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stream {
    Speech,
    Control,
    Rtcp,
}

#[derive(Debug, Clone)]
pub(crate) struct SessionMedia {
    /// Our speech port.
    pub port: u16,
    /// Our description, and what it is made from.
    pub answer: Body,
    token: Token,
    version: u32,
    format: Format,
    /// The client's description, less what a call may change: up to the end of its speech, and its floor control.
    lines: [String; 2],
    /// What holds for a call that asks for nothing else.
    pub terms: CallTerms,
    /// The numbers of the `m=` lines of speech and floor control.
    streams: [u8; 2],
    /// For the header of our packets.
    pub ssrc: u32,
    ends: [End; 3],
}

/// Where the client has one stream.
#[derive(Debug, Clone, Copy, Default)]
struct End {
    named: Option<SocketAddr>,
    address: Option<SocketAddr>,
    /// If the client is behind a NAT, the address of that, and the SSRC by which it is known there.
    nat: Option<(IpAddr, Option<u32>)>,
}

/// What may differ from call to call.
#[derive(Debug, Clone)]
pub(crate) struct CallTerms {
    /// The parameters of floor control, if the call has that.
    pub floor: Option<String>,
    direction: Direction,
    /// The `a=key-mgmt` line.
    key: Option<String>,
}

/// What a session must know of a call that it is to carry.
#[derive(Debug)]
pub(crate) struct CallMedia {
    /// The call's speech port.
    pub port: u16,
    pub has_floor_control: bool,
    /// The caller's MIKEY message.
    pub key: Option<Vec<u8>>,
    formats: Vec<Format>,
}

impl SessionMedia {
    /// Answers the client's first offer. Until it is [located](Self::locate), nothing can be sent to it.
    pub fn new(
        settings: &Settings,
        (port, token): (u16, Token),
        offer: &Offer<'_>,
        is_recorded: bool,
    ) -> Result<Self, OfferError> {
        Self::agree(settings, (port, token, 1), offer, is_recorded)
    }

    /// Whether an offer can begin a session.
    pub fn check(offer: &Offer<'_>) -> Result<(), OfferError> {
        offer.floor().map(drop).ok_or_else(|| not_acceptable("a pre-established session needs a floor control stream"))
    }

    /// Answers a later offer.
    pub fn renewed(&self, settings: &Settings, offer: &Offer<'_>, is_recorded: bool) -> Result<Self, OfferError> {
        let new = Self::agree(settings, (self.port, self.token, self.version.wrapping_add(1)), offer, is_recorded)?;
        if sdp::same(&new.answer.bytes, &self.answer.bytes) {
            return Ok(Self { answer: self.answer.clone(), version: self.version, ..new });
        }
        Ok(new)
    }

    /// Puts what was [renewed](Self::renewed) in force.
    pub fn adopt(&mut self, new: Self) {
        *self = Self { ends: self.ends, ..new };
    }

    fn agree(
        settings: &Settings,
        (port, token, version): (u16, Token, u32),
        offer: &Offer<'_>,
        is_recorded: bool,
    ) -> Result<Self, OfferError> {
        Self::check(offer)?;
        let (speech, floor) = (offer.speech(), offer.floor().expect("it has just been checked"));
        let mut anchor = Anchor::new(settings, port, token, offer);
        if is_recorded {
            anchor.mark_recorded();
        }
        let (answer, formats) = (anchor.answer(settings, offer, version)?, offer.formats(settings));
        let format = anchor.speech.format.choose(&formats).unwrap_or(&anchor.speech.format).clone();

        let mut writers = [SdpWriter::new(), SdpWriter::new()];
        for line in offer.sdp.session.iter().filter(|line| !line.starts_with("a=")) {
            writers[0].line(line);
        }
        writers[0].line(&format!("m=audio {} {} {}", speech.port, speech.protocol, format.payload_type));
        for line in speech.lines.iter().filter(|line| KEPT_LINES.iter().any(|start| line.starts_with(start))) {
            writers[0].line(line);
        }
        format.write(&mut writers[0]);
        for line in floor.lines.iter().filter(|line| line.starts_with("m=") || line.starts_with("c=")) {
            writers[1].line(line);
        }
        let lines = writers.map(|writer| String::from_utf8_lossy(&writer.finish().bytes).into_owned());
        let number = |stream| offer.sdp.media.iter().position(|media| std::ptr::eq(media, stream)).map(|at| at + 1);
        let [Some(Ok(first)), Some(Ok(second))] = [speech, floor].map(|stream| number(stream).map(u8::try_from)) else {
            return Err(not_acceptable("the offer has too many streams"));
        };
        // The key of a session is for the server, and no other party gets it.
        let terms = CallTerms { key: None, ..CallTerms::in_description(settings, &offer.sdp) };
        let own_ssrc = (token.0 >> 32) as u32;
        let proposal = Proposal::read(settings, &describe(&lines, &terms));
        let (answer, ssrc) = (with_terms(&answer, proposal.answer_ahead(own_ssrc)), proposal.header_ssrc());
        let (streams, ends) = ([first, second], Default::default());
        Ok(Self { port, answer, token, version, format, lines, terms, streams, ssrc: ssrc.unwrap_or(own_ssrc), ends })
    }

    /// Takes the addresses in the client's latest description. That of a client whose SIP comes from `flow_ip` is
    /// believed only if it names the same host; else its first packet from there shows where it is (RFC 7362).
    /// Gives whether anything has moved.
    pub fn locate(&mut self, settings: &Settings, description: &[u8], flow_ip: Option<IpAddr>) -> bool {
        let (before, proposal) = (self.ports().client, Proposal::read(settings, description));
        // A description speaks only of the speech, and floor control often has another SSRC.
        let ssrcs = [proposal.speech_ssrc(), None, proposal.speech_ssrc()];
        for ((end, named), ssrc) in self.ends.iter_mut().zip(proposal.named).zip(ssrcs) {
            let nat = flow_ip.filter(|ip| named.is_some_and(|named| named.ip() != *ip));
            if (named, nat) != (end.named, end.nat.map(|(ip, _)| ip)) {
                let address = named.filter(|to| nat.is_none() && (flow_ip.is_some() || may_send_to(settings, to.ip())));
                *end = End { named, address, nat: nat.map(|ip| (ip, ssrc)) };
            } else if let Some((_, known)) = &mut end.nat {
                *known = ssrc.or(*known);
            }
        }
        before != self.ports().client
    }

    /// Takes a packet that may show where a client behind a NAT is, or that the NAT has moved it. Gives whether it does.
    pub fn latch(&mut self, stream: Stream, from: SocketAddr, packet: &[u8]) -> bool {
        let (end, ssrc) = (&mut self.ends[stream as usize], rtcp::source(packet));
        let is_its = |(ip, known): (IpAddr, Option<u32>)| ip == from.ip() && (known.is_none() || known == ssrc);
        let is_news = end.address != Some(from) && from.port() != 0 && ssrc.is_some() && end.nat.is_some_and(is_its);
        if is_news {
            (end.address, end.nat) = (Some(from), Some((from.ip(), ssrc)));
        }
        is_news
    }

    /// The address of the NAT that the client's speech is behind.
    pub fn nat(&self) -> Option<IpAddr> {
        self.ends[Stream::Speech as usize].nat.map(|(ip, _)| ip)
    }

    pub fn address(&self, stream: Stream) -> Option<SocketAddr> {
        self.ends[stream as usize].address
    }

    pub fn ports(&self) -> SessionPorts {
        SessionPorts { port: self.port, client: self.ends.map(|end| end.address) }
    }

    /// As Connect gives them.
    pub fn streams(&self, has_floor_control: bool) -> [u8; 2] {
        [self.streams[0], if has_floor_control { self.streams[1] } else { 0 }]
    }

    /// Whether it can carry a call with no new offer. The relay changes the payload type and the form of AMR, but
    /// only an offer could keep the client to the modes of the call.
    pub fn fits(&self, call: &CallMedia) -> bool {
        let own = &self.format;
        call.formats.iter().any(|format| {
            own.fits(format)
                && own.with_modes_of(format) == *own
                && (own.can_repack() || own.payload_type == format.payload_type)
        })
    }

    /// Whether a call that it carries could go on with `other`.
    pub fn is_like(&self, other: &Self) -> bool {
        self.format == other.format
    }

    /// The client's description in one call.
    pub fn describe(&self, terms: &CallTerms) -> Vec<u8> {
        describe(&self.lines, terms)
    }

    /// The terms of a call for which the client has sent a description. It may do without floor control if it
    /// `is_private`.
    pub fn terms_asked(
        &self,
        settings: &Settings,
        description: &[u8],
        is_private: bool,
    ) -> Result<CallTerms, OfferError> {
        let mut asked = CallTerms::read(settings, description)?;
        let own = self.terms.floor.as_deref().unwrap_or_default();
        match &mut asked.floor {
            // The header of our packets is the session's affair.
            Some(floor) => {
                let is_ssrc = |parameter: &&str| parameter.starts_with("mc_floor_ssrc=");
                let kept = floor.split(';').filter(|it| !is_ssrc(it)).chain(own.split(';').filter(is_ssrc));
                *floor = kept.collect::<Vec<_>>().join(";");
            }
            None if is_private => {}
            None => asked.floor = Some(own.into()),
        }
        Ok(asked)
    }
}

impl CallTerms {
    pub fn read(settings: &Settings, description: &[u8]) -> Result<Self, OfferError> {
        Ok(Self::in_description(settings, &Sdp::parse(description)?))
    }

    fn in_description(settings: &Settings, sdp: &Sdp<'_>) -> Self {
        let speech = speech_stream(&settings.speech_codecs, sdp);
        // There is no answer in which the floor could be granted.
        let floor = floor_stream(sdp).map(|media| {
            let parameters = floor_parameters(media).filter(|(name, _)| !["", "mc_granted"].contains(name));
            let written = parameters.map(|(name, value)| value.map_or(name.into(), |value| format!("{name}={value}")));
            written.collect::<Vec<String>>().join(";")
        });
        let direction = speech.map_or(Direction::Both, |media| sdp.direction(media));
        Self { floor, direction, key: key_line(settings, sdp).map(String::from) }
    }
}

impl CallMedia {
    /// Reads a call's offer or answer. Gives `None` if its media would not pass through us, or its key is unreadable.
    pub fn read(settings: &Settings, description: &[u8]) -> Option<Self> {
        let sdp = Sdp::parse(description).ok()?;
        let speech = speech_stream(&settings.speech_codecs, &sdp)?;
        sdp.address(speech).filter(|ip| *ip == settings.advertise.unwrap_or(settings.address))?;
        let key = match key_line(settings, &sdp) {
            Some(line) => Some(BASE64_STANDARD.decode(line.strip_prefix("a=key-mgmt:mikey")?.trim_ascii()).ok()?),
            None => None,
        };
        let formats = Format::all(&settings.speech_codecs, speech);
        Some(Self { port: speech.port, has_floor_control: floor_stream(&sdp).is_some(), key, formats })
    }
}

fn key_line<'a>(settings: &Settings, sdp: &Sdp<'a>) -> Option<&'a str> {
    let own = speech_stream(&settings.speech_codecs, sdp).into_iter().flat_map(|media| &media.lines);
    own.chain(&sdp.session).copied().find(|line| line.starts_with("a=key-mgmt:"))
}

fn describe([speech, floor]: &[String; 2], terms: &CallTerms) -> Vec<u8> {
    let mut text = speech.clone();
    let direction = (terms.direction != Direction::Both).then(|| terms.direction.line());
    for line in [direction, terms.key.as_deref()].into_iter().flatten() {
        text.extend([line, "\r\n"]);
    }
    if let Some(parameters) = &terms.floor {
        text += floor;
        if !parameters.is_empty() {
            text.extend(["a=fmtp:", FLOOR_FORMAT, " ", parameters, "\r\n"]);
        }
    }
    text.into()
}
