//! Fits a floor message to the peer that will read it. TS 24.380 §8.1.4 has a receiver skip the
//! fields that it does not know, but some drop the whole message, or depend on their order.

use super::field::{Field, indicator};
use super::{Kind, Packet};
use std::time::Duration;

/// What a peer can read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Dialect {
    /// For some messages, the IDs of the only fields that it knows.
    pub known_fields: &'static [(Kind, &'static [u8])],
    /// Who is named in a Floor Taken that would name nobody, if it cannot do without a name.
    pub unnamed_talker: Option<&'static str>,
    /// The reason phrase of every Floor Deny, if it cannot do without one.
    pub denial_phrase: Option<&'static str>,
    /// How long after its answer it may still miss a message. It is then told the state again.
    pub deaf_for: Option<Duration>,
    /// Whether it knows multi-talker control and dual floor. If not, it is shown one talker at a time.
    pub shares_floor: bool,
}

/// The order of the fields in Floor Taken (§8.2.9), whatever order a partner had them in. The
/// List of SSRCs is last, for readers differ on its length.
const TAKEN_ORDER: [u8; 11] = [4, 5, 6, 8, 11, 13, 14, 17, 19, 15, 16];

impl Default for &Dialect {
    fn default() -> Self {
        &Dialect::STANDARD
    }
}

impl Dialect {
    pub const STANDARD: Self =
        Self { known_fields: &[], unnamed_talker: None, denial_phrase: None, deaf_for: None, shares_floor: true };

    pub(super) fn fit(&self, packet: &Packet) -> Packet {
        let mut packet = packet.clone();
        let (kind, known) = (packet.kind, self.known_fields.iter().find(|(kind, _)| *kind == packet.kind));
        packet
            .fields
            .retain(|field| says_something(kind, field) && known.is_none_or(|(_, ids)| ids.contains(&field.id())));
        if !self.shares_floor {
            for field in &mut packet.fields {
                if let Field::Indicator(bits) = field {
                    *bits &= !indicator::SHARED;
                }
            }
        }
        if kind == Kind::Taken {
            if packet.ssrcs().is_some() {
                packet.fields.retain(|field| !matches!(field, Field::Ssrc(_)));
            }
            if let (None, Some(name)) = (packet.granted_party(), self.unnamed_talker) {
                packet.fields.push(Field::GrantedParty(name.into()));
            }
            if packet.may_request().is_none() {
                packet.fields.push(Field::MayRequest(true));
            }
            packet
                .fields
                .sort_by_key(|field| TAKEN_ORDER.iter().position(|id| *id == field.id()).unwrap_or(usize::MAX));
        }
        if let (Kind::Deny, Some(default)) = (kind, self.denial_phrase) {
            for field in &mut packet.fields {
                if let Field::Cause((_, phrase)) = field {
                    *phrase = default.into();
                }
            }
        }
        packet
    }
}

/// An optional field that repeats what its absence means is sent to nobody.
fn says_something(kind: Kind, field: &Field) -> bool {
    match (kind, field) {
        (_, Field::Location(location)) => location.is_provided(),
        (Kind::Deny | Kind::Revoke, Field::Indicator(bits)) => {
            bits & (indicator::NORMAL | indicator::SHARED) != indicator::NORMAL
        }
        _ => true,
    }
}
