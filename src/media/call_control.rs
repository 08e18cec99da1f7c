//! The packets that begin and end a call on a pre-established session: RTCP APP packets named `MCPC` (TS 24.380 §8.3).

use super::app_packet::{self, Header, PacketError, put_field};
use bytes::Bytes;

const NAME: &[u8; 4] = b"MCPC";

const MEDIA_STREAMS: u8 = 0;
const SESSION_IDENTITY: u8 = 1;
const WARNING_TEXT: u8 = 2;
const GROUP_IDENTITY: u8 = 3;
const ANSWER_STATE: u8 = 4;
const INVITING_USER: u8 = 5;
const REASON_CODE: u8 = 6;
const REASON_CAUSE: u8 = 7;
const INVITED_USER: u8 = 8;
const PCK_MESSAGE: u8 = 192;

/// The longest key that leaves a Connect within one Ethernet frame.
const MAX_KEY: usize = 900;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum CallControl {
    Connect(Box<Connect>),
    Disconnect(Identity, Option<Cause>),
    Acknowledgement(Reason),
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Connect {
    pub identity: Identity,
    pub group: Option<String>,
    /// The numbers, from 1, of the `m=` lines of speech and of floor control. Without floor control the second is 0.
    pub streams: Option<[u8; 2]>,
    pub warning: Option<String>,
    /// Whether somebody has answered.
    pub is_confirmed: Option<bool>,
    pub inviting: Option<String>,
    pub invited: Option<String>,
    /// The MIKEY message with the key of a private call.
    pub key: Option<Vec<u8>>,
}

/// The session identity of a call, and what kind of call it is.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Identity {
    pub kind: u8,
    pub uri: String,
}

impl Identity {
    const KINDS: [(u8, &str); 5] =
        [(1, "private"), (1, "first-to-answer"), (1, "ambient-listening"), (3, "prearranged"), (4, "chat")];

    /// `session_type` is as in mcptt-info.
    pub fn new(session_type: Option<&str>, uri: &str) -> Self {
        let kind = Self::KINDS.into_iter().find(|(_, name)| Some(*name) == session_type);
        Self { kind: kind.map_or(0, |(kind, _)| kind), uri: uri.into() }
    }

    pub fn session_type(&self) -> Option<&'static str> {
        Self::KINDS.into_iter().find(|(kind, _)| *kind == self.kind).map(|(_, name)| name)
    }

    pub fn is_private(&self) -> bool {
        self.kind == 1
    }
}

/// The Reason Code of an Acknowledgement.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Reason(pub u16);

impl Reason {
    pub const ACCEPTED: Self = Self(0);
    pub const BUSY: Self = Self(1);
    pub const NOT_ACCEPTED: Self = Self(2);

    /// That of the Disconnect which answers it.
    pub fn cause(self) -> Option<Cause> {
        match self.0 {
            1 => Some(Cause::BUSY),
            code @ 3..=5 => Some(Cause(code - 2)),
            _ => None,
        }
    }

    pub fn text(self) -> &'static str {
        match (self, self.cause()) {
            (Self::ACCEPTED, _) => "accepted",
            (_, Some(cause)) => cause.text(),
            _ => "not accepted",
        }
    }
}

/// The Reason Cause of a Disconnect.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Cause(pub u16);

impl Cause {
    pub const BUSY: Self = Self(0);
    pub const INACTIVITY: Self = Self(4);
    pub const DESERTED: Self = Self(5);
    pub const TOO_FEW_AFFILIATED: Self = Self(6);
    pub const GROUP_CALL_TIMER: Self = Self(7);
    pub const PRIVATE_CALL_DURATION: Self = Self(8);

    pub fn text(self) -> &'static str {
        match self.0 {
            0 => "busy",
            1 => "key not authentic",
            2 => "integrity failure",
            3 => "cannot decrypt",
            4 => "inactivity",
            5 => "one participant or none",
            6 => "too few affiliated",
            7 => "group call timer",
            8 => "private call duration",
            9 | 10 => "bearer failure",
            _ => "unknown cause",
        }
    }
}

impl Connect {
    /// Whether a packet has room for all of it.
    pub fn fits(&self) -> bool {
        let texts = [self.group.as_ref(), self.inviting.as_ref(), Some(&self.identity.uri)];
        texts.into_iter().flatten().all(|text| text.len() < 255)
            && self.key.as_ref().is_none_or(|it| it.len() <= MAX_KEY)
    }
}

impl CallControl {
    /// Of a field that is repeated the first counts, and one that is unknown or malformed is skipped (§8.1.4).
    pub fn decode(datagram: &[u8]) -> Result<Self, PacketError> {
        let (header, fields) = app_packet::read(datagram, NAME)?;
        let field = |id: u8| fields.clone().find_map(|(found, value)| (found == id).then_some(value));
        let pair = |id: u8| field(id)?.first_chunk::<2>().copied();
        let number = |id: u8| pair(id).map(u16::from_be_bytes);
        let as_text = |value: &[u8]| Some(str::from_utf8(value).ok()?.trim_end_matches('\0').to_owned());
        let text = |id: u8| as_text(field(id)?);
        let identity = field(SESSION_IDENTITY).and_then(<[u8]>::split_first);
        let identity = identity.and_then(|(kind, uri)| Some(Identity { kind: *kind, uri: as_text(uri)? }));
        Ok(match header.kind {
            0 => Self::Connect(Box::new(Connect {
                identity: identity.ok_or(PacketError::Incomplete)?,
                group: text(GROUP_IDENTITY),
                streams: pair(MEDIA_STREAMS),
                warning: text(WARNING_TEXT),
                is_confirmed: number(ANSWER_STATE).map(|state| state == 1),
                inviting: text(INVITING_USER),
                invited: text(INVITED_USER),
                key: field(PCK_MESSAGE).map(Vec::from),
            })),
            1 => Self::Disconnect(identity.ok_or(PacketError::Incomplete)?, number(REASON_CAUSE).map(Cause)),
            2 => Self::Acknowledgement(Reason(number(REASON_CODE).ok_or(PacketError::Incomplete)?)),
            other => return Err(PacketError::UnknownKind(other)),
        })
    }

    /// Connect and Disconnect always ask for an Acknowledgement.
    pub fn encode(&self, ssrc: u32) -> Bytes {
        let kind = match self {
            Self::Connect(_) => 0,
            Self::Disconnect(..) => 1,
            Self::Acknowledgement(_) => 2,
        };
        app_packet::write(NAME, Header { kind, wants_ack: kind < 2, ssrc }, |packet| {
            let mut put = |id: u8, value: Option<&[u8]>| {
                if let Some(value) = value {
                    put_field(packet, id, value);
                }
            };
            let identity = |identity: &Identity| [&[identity.kind], identity.uri.as_bytes()].concat();
            match self {
                Self::Connect(connect) => {
                    put(SESSION_IDENTITY, Some(&identity(&connect.identity)));
                    put(GROUP_IDENTITY, connect.group.as_ref().map(String::as_bytes));
                    put(MEDIA_STREAMS, connect.streams.as_ref().map(|streams| &streams[..]));
                    put(WARNING_TEXT, connect.warning.as_ref().map(String::as_bytes));
                    put(ANSWER_STATE, connect.is_confirmed.map(|state| [0, state.into()]).as_ref().map(|it| &it[..]));
                    put(INVITING_USER, connect.inviting.as_ref().map(String::as_bytes));
                    put(INVITED_USER, connect.invited.as_ref().map(String::as_bytes));
                    put(PCK_MESSAGE, connect.key.as_deref());
                }
                Self::Disconnect(call, cause) => {
                    put(SESSION_IDENTITY, Some(&identity(call)));
                    put(REASON_CAUSE, cause.map(|cause| cause.0.to_be_bytes()).as_ref().map(|it| &it[..]));
                }
                Self::Acknowledgement(reason) => put(REASON_CODE, Some(&reason.0.to_be_bytes())),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::app_packet::bytes;

    #[test]
    fn known_packets_decode_and_encode() {
        let identity = Identity::new(Some("prearranged"), "sip:c@x.org;gr=7");
        let connect = Connect {
            identity: identity.clone(),
            group: Some("sip:g@x.org".into()),
            streams: Some([1, 2]),
            is_confirmed: Some(false),
            inviting: Some("sip:a@x.org".into()),
            ..Connect::default()
        };
        for (hex, ssrc, message) in [
            (
                "90cc0011 22222222 4d435043 01110373 69703a63 40782e6f 72673b67 723d3700 030b7369 703a6740 782e6f72 \
                 67000000 00020102 04020000 050b7369 703a6140 782e6f72 67000000",
                0x2222_2222,
                CallControl::Connect(connect.into()),
            ),
            ("82cc0003 11111111 4d435043 06020000", 0x1111_1111, CallControl::Acknowledgement(Reason::ACCEPTED)),
            (
                "91cc0008 22222222 4d435043 01110373 69703a63 40782e6f 72673b67 723d3700 07020004",
                0x2222_2222,
                CallControl::Disconnect(identity, Some(Cause::INACTIVITY)),
            ),
        ] {
            assert_eq!((CallControl::decode(&bytes(hex)), message.encode(ssrc)), (Ok(message), bytes(hex).into()));
        }
    }

    #[test]
    fn a_key_has_two_octets_of_length() {
        let message = CallControl::Connect(Connect { key: Some(vec![7; 300]), ..Connect::default() }.into());
        let packet = message.encode(1);
        assert_eq!((&packet[16..20], CallControl::decode(&packet)), (&[192, 1, 44, 7][..], Ok(message)));
    }

    #[test]
    fn a_packet_without_its_required_field_is_refused() {
        for hex in ["80cc0002 22222222 4d435043", "81cc0003 22222222 4d435043 01000000", "82cc0003 1 4d435043 06010000"]
        {
            assert_eq!(CallControl::decode(&bytes(hex)), Err(PacketError::Incomplete), "{hex}");
        }
        assert_eq!(CallControl::decode(&bytes("83cc0002 1 4d435043")), Err(PacketError::UnknownKind(3)));
    }
}
