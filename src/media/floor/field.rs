//! The fields of floor control messages (TS 24.380 §8.2.3).

use bytes::BufMut;

/// The bits of the Floor Indicator (§8.2.3.15).
pub(crate) mod indicator {
    pub const NORMAL: u16 = 0x8000;
    pub const BROADCAST: u16 = 0x4000;
    pub const EMERGENCY: u16 = 0x1000;
    pub const IMMINENT_PERIL: u16 = 0x0800;
    pub const QUEUEING: u16 = 0x0400;
    pub const DUAL_FLOOR: u16 = 0x0200;
    pub const TEMPORARY_GROUP: u16 = 0x0100;
    pub const MULTI_TALKER: u16 = 0x0080;
    /// Either mark of a floor with several talkers.
    pub const SHARED: u16 = DUAL_FLOOR | MULTI_TALKER;
}

/// The position in Queue Info of a participant who is not queued (§8.2.3.5).
pub(crate) const NOT_QUEUED: u8 = 254;

/// §8.2.6.2
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum DenyCause {
    Taken = 1,
    Alone = 3,
    ReceiveOnly = 5,
    QueueFull = 7,
}

/// §8.2.10.2
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RevokeCause {
    TooLong = 2,
    NoPermission = 3,
    Preempted = 4,
}

/// Who sends a Floor Ack (§8.2.3.12).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Participant,
    Participating,
    Controlling,
    NonControlling,
}

/// The way back to a participant behind other servers, each of which adds a reference (§8.2.3.13).
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Track {
    pub queueing: bool,
    /// The participant type.
    pub role: String,
    pub references: Vec<u32>,
}

/// A location type, and a value of the length that it calls for (§8.2.3.21).
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Location(Vec<u8>);

impl Location {
    #[cfg(test)]
    pub fn not_provided() -> Self {
        Self(vec![0])
    }

    /// Each has 24 bits, as in TS 23.032.
    pub fn coordinates(latitude: u32, longitude: u32) -> Self {
        Self([&[6], &latitude.to_be_bytes()[1..], &longitude.to_be_bytes()[1..]].concat())
    }

    pub fn is_provided(&self) -> bool {
        self.0 != [0]
    }

    fn read(value: &[u8]) -> Option<Self> {
        let fits = matches!(
            (value.first()?, value.len() - 1),
            (0, 0) | (1, 7) | (2, 5) | (3, 3) | (4, 2) | (5, 1) | (6, 6) | (7, 2..=9)
        );
        fits.then(|| Self(value.into()))
    }
}

macro_rules! fields {
    ($($(#[$doc:meta])* $id:literal $variant:ident($value:ty),)*) => {
        #[derive(Debug, Clone, PartialEq, Eq)]
        pub(crate) enum Field {
            $($(#[$doc])* $variant($value),)*
        }

        impl Field {
            pub(super) fn id(&self) -> u8 {
                match self {
                    $(Self::$variant(_) => $id,)*
                }
            }
        }
    };
}

fields! {
    0 Priority(u8),
    /// In seconds.
    1 Duration(u16),
    2 Cause((u16, String)),
    /// Position and priority.
    3 QueueInfo((u8, u8)),
    4 GrantedParty(String),
    5 MayRequest(bool),
    6 UserId(String),
    8 Sequence(u16),
    10 Source(Source),
    11 Track(Track),
    /// What a Floor Ack acknowledges.
    12 MessageType(u8),
    13 Indicator(u16),
    /// That of the talker's speech.
    14 Ssrc(u32),
    15 GrantedUsers(Vec<String>),
    /// Those of the granted users, in the same order.
    16 Ssrcs(Vec<u32>),
    17 Alias(String),
    19 Location(Location),
}

impl Field {
    /// Gives `None` if it is unknown or malformed.
    pub(super) fn read(id: u8, value: &[u8]) -> Option<Self> {
        let number = || value.try_into().ok().map(u16::from_be_bytes);
        let text = |bytes: &[u8]| str::from_utf8(bytes).ok().map(String::from);
        Some(match (id, value) {
            (0, [priority, _]) => Self::Priority(*priority),
            (1, _) => Self::Duration(number()?),
            (2, [high, low, phrase @ ..]) => {
                Self::Cause((u16::from_be_bytes([*high, *low]), text(phrase).unwrap_or_default()))
            }
            (3, [position, priority]) => Self::QueueInfo((*position, *priority)),
            (4, _) => Self::GrantedParty(text(value)?),
            (5, _) => Self::MayRequest(number()? != 0),
            (6, _) => Self::UserId(text(value)?),
            (8, _) => Self::Sequence(number()?),
            (10, _) => {
                let sources = [Source::Participant, Source::Participating, Source::Controlling, Source::NonControlling];
                Self::Source(*sources.get(usize::from(number()?))?)
            }
            (11, [queueing, length, rest @ ..]) => {
                let (role, references) = rest.split_at_checked(usize::from(*length).next_multiple_of(4))?;
                let (references, []) = references.as_chunks() else { return None };
                Self::Track(Track {
                    queueing: *queueing != 0,
                    role: text(&role[..usize::from(*length)])?,
                    references: references.iter().copied().map(u32::from_be_bytes).collect(),
                })
            }
            (12, [kind, _]) => Self::MessageType(*kind),
            (13, _) => Self::Indicator(number()?),
            (14, [a, b, c, d, _, _]) => Self::Ssrc(u32::from_be_bytes([*a, *b, *c, *d])),
            (15, [count, rest @ ..]) => {
                let mut rest = rest;
                let user = |_| {
                    let length = *rest.split_off_first()?;
                    text(rest.split_off(..usize::from(length))?)
                };
                Self::GrantedUsers((0..*count).map(user).collect::<Option<_>>()?)
            }
            // Peers differ in how many spare octets follow the count.
            (16, [count, _, rest @ ..]) => {
                let (ssrcs, _) = rest[rest.len().checked_sub(4 * usize::from(*count))?..].as_chunks();
                Self::Ssrcs(ssrcs.iter().copied().map(u32::from_be_bytes).collect())
            }
            (17, _) => Self::Alias(text(value)?),
            (19, _) => Self::Location(Location::read(value)?),
            _ => return None,
        })
    }

    /// Adds it to a packet, unless the value is longer than its one octet of length can say.
    pub(super) fn write(&self, packet: &mut Vec<u8>) {
        let start = packet.len();
        packet.put_slice(&[self.id(), 0]);
        match self {
            Self::Priority(octet) | Self::MessageType(octet) => packet.put_slice(&[*octet, 0]),
            Self::Duration(number) | Self::Sequence(number) | Self::Indicator(number) => packet.put_u16(*number),
            Self::Cause((cause, phrase)) => {
                packet.put_u16(*cause);
                packet.put_slice(phrase.as_bytes());
            }
            Self::QueueInfo((position, priority)) => packet.put_slice(&[*position, *priority]),
            Self::GrantedParty(uri) | Self::UserId(uri) | Self::Alias(uri) => packet.put_slice(uri.as_bytes()),
            Self::MayRequest(may) => packet.put_u16((*may).into()),
            Self::Source(source) => packet.put_u16(*source as u16),
            Self::Track(Track { queueing, role, references }) => {
                packet.put_slice(&[(*queueing).into(), role.len() as u8]);
                packet.put_slice(role.as_bytes());
                packet.resize(packet.len().next_multiple_of(4), 0);
                for reference in references.iter() {
                    packet.put_u32(*reference);
                }
            }
            Self::Ssrc(ssrc) => {
                packet.put_u32(*ssrc);
                packet.put_u16(0);
            }
            Self::GrantedUsers(users) => {
                packet.put_u8(users.len() as u8);
                for user in users {
                    packet.put_u8(user.len() as u8);
                    packet.put_slice(user.as_bytes());
                }
            }
            Self::Ssrcs(ssrcs) => {
                packet.put_slice(&[ssrcs.len() as u8, 0]);
                for ssrc in ssrcs {
                    packet.put_u32(*ssrc);
                }
            }
            Self::Location(location) => packet.put_slice(&location.0),
        }
        match u8::try_from(packet.len() - start - 2) {
            Ok(length) => {
                packet[start + 1] = length;
                packet.resize(packet.len().next_multiple_of(4), 0);
            }
            Err(_) => packet.truncate(start),
        }
    }
}
