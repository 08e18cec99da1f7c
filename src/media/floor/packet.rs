//! Floor control messages: RTCP APP packets named `MCPT` (TS 24.380 §8.1, §8.2; RFC 3550 §6.7).

use super::field::{Field, Location, Track};
use crate::media::app_packet::{self, Header, PacketError};
use bytes::Bytes;

const NAME: &[u8; 4] = b"MCPT";
/// More than any message has. It keeps a hostile one cheap to search and to pass on.
const MAX_FIELDS: usize = 32;

/// The message types of on-network floor control (§8.2.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Request = 0,
    Granted = 1,
    Taken = 2,
    Deny = 3,
    Release = 4,
    Idle = 5,
    Revoke = 6,
    QueuePositionRequest = 8,
    QueuePositionInfo = 9,
    Ack = 10,
    ReleaseMultiTalker = 15,
}

impl Kind {
    pub fn from_number(number: u8) -> Option<Self> {
        use Kind::*;
        [Request, Granted, Taken, Deny, Release, Idle, Revoke, QueuePositionRequest, QueuePositionInfo, Ack]
            .into_iter()
            .chain([ReleaseMultiTalker])
            .find(|kind| *kind as u8 == number)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Packet {
    pub kind: Kind,
    pub wants_ack: bool,
    pub ssrc: u32,
    /// In their order on the wire, which differs from peer to peer.
    pub fields: Vec<Field>,
}

macro_rules! getters {
    ($($name:ident: $variant:ident($value:ty),)*) => {
        /// Of a field that is repeated, the first counts.
        impl Packet {
            $(pub fn $name(&self) -> Option<&$value> {
                self.fields.iter().find_map(|field| if let Field::$variant(value) = field { Some(value) } else { None })
            })*
        }
    };
}

getters! {
    priority: Priority(u8),
    duration: Duration(u16),
    cause: Cause((u16, String)),
    queue_info: QueueInfo((u8, u8)),
    granted_party: GrantedParty(String),
    may_request: MayRequest(bool),
    user_id: UserId(String),
    track: Track(Track),
    indicator: Indicator(u16),
    speech_ssrc: Ssrc(u32),
    granted_users: GrantedUsers(Vec<String>),
    ssrcs: Ssrcs(Vec<u32>),
    alias: Alias(String),
    location: Location(Location),
}

impl Packet {
    pub fn new(kind: Kind) -> Self {
        Self { kind, wants_ack: false, ssrc: 0, fields: Vec::new() }
    }

    pub fn with(mut self, field: impl Into<Option<Field>>) -> Self {
        self.fields.extend(field.into());
        self
    }

    /// Whether its Floor Indicator has any of these bits.
    pub fn indicates(&self, bits: u16) -> bool {
        self.indicator().is_some_and(|indicator| indicator & bits != 0)
    }

    /// Reads the floor message of a datagram. A field that is unknown or malformed is skipped (§8.1.4).
    pub fn decode(datagram: &[u8]) -> Result<Self, PacketError> {
        let (Header { kind, wants_ack, ssrc }, fields) = app_packet::read(datagram, NAME)?;
        let kind = Kind::from_number(kind).ok_or(PacketError::UnknownKind(kind))?;
        let fields = fields.filter_map(|(id, value)| Field::read(id, value)).take(MAX_FIELDS).collect();
        Ok(Self { kind, wants_ack, ssrc, fields })
    }

    #[cfg(any(test, fuzzing))]
    pub fn encode(&self) -> Bytes {
        self.encode_as(self.ssrc)
    }

    pub fn encode_as(&self, ssrc: u32) -> Bytes {
        app_packet::write(NAME, Header { kind: self.kind as u8, wants_ack: self.wants_ack, ssrc }, |bytes| {
            for field in &self.fields {
                field.write(bytes);
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::field::Source;
    use super::*;
    use crate::media::app_packet::bytes;
    use proptest::prelude::*;

    #[test]
    fn known_packets_decode_and_encode() {
        use Field::{
            Alias, Cause, Duration, GrantedParty, Indicator, MayRequest, MessageType, Priority, QueueInfo, Sequence,
            Ssrc,
        };
        let place = || Field::Location(Location::coordinates(4_553_932, 106_931));
        let track = Track { queueing: true, role: "unknown".into(), references: vec![42] };
        let (client, server, audio) = (0x1111_1111, 0x2222_2222, 0xa1a2_a3a4);
        let (a, b, second) = ("sip:a@x.org", "sip:b@x.org", 0xb1b2_b3b4);
        let vectors = [
            (
                "80cc0007 11111111 4d435054 00020500 0d028400 13070645 7ccc01a1 b3000000",
                (Kind::Request, false, client),
                vec![Priority(5), Indicator(0x8400), place()],
            ),
            (
                "91cc0007 22222222 4d435054 0102001e 0e06a1a2 a3a40000 00020500 0d028400",
                (Kind::Granted, true, server),
                vec![Duration(30), Ssrc(audio), Priority(5), Indicator(0x8400)],
            ),
            (
                "8acc0004 11111111 4d435054 0a020000 0c020100",
                (Kind::Ack, false, client),
                vec![Field::Source(Source::Participant), MessageType(1)],
            ),
            (
                "82cc0016 22222222 4d435054 04157369 703a616c 69636540 6578616d 706c652e 6f726700 05020001 08020007 \
                 0d021000 0e06a1a2 a3a40000 11157369 703a6368 69656640 6578616d 706c652e 6f726700 13070645 7ccc01a1 \
                 b3000000",
                (Kind::Taken, false, server),
                vec![
                    GrantedParty("sip:alice@example.org".into()),
                    MayRequest(true),
                    Sequence(7),
                    Indicator(0x1000),
                    Ssrc(audio),
                    Alias("sip:chief@example.org".into()),
                    place(),
                ],
            ),
            (
                "83cc0004 22222222 4d435054 02060001 62757379",
                (Kind::Deny, false, server),
                vec![Cause((1, "busy".into()))],
            ),
            ("89cc0003 22222222 4d435054 03020105", (Kind::QueuePositionInfo, false, server), vec![QueueInfo((1, 5))]),
            ("86cc0003 22222222 4d435054 02020004", (Kind::Revoke, false, server), vec![Cause((4, String::new()))]),
            ("84cc0002 11111111 4d435054", (Kind::Release, false, client), vec![]),
            (
                "85cc0004 22222222 4d435054 08020008 0d028000",
                (Kind::Idle, false, server),
                vec![Sequence(8), Indicator(0x8000)],
            ),
            (
                "80cc0008 11111111 4d435054 0b0e0107 756e6b6e 6f776e00 0000002a 13010000 00020100",
                (Kind::Request, false, client),
                vec![Field::Track(track), Field::Location(Location::not_provided()), Priority(1)],
            ),
            (
                "81cc0007 22222222 4d435054 0102001e 0e06b1b2 b3b40000 00020500 0d028080",
                (Kind::Granted, false, server),
                vec![Duration(30), Ssrc(second), Priority(5), Indicator(0x8080)],
            ),
            (
                "82cc0013 22222222 4d435054 040b7369 703a6240 782e6f72 67000000 05020001 08020009 0d028080 0f19020b \
                 7369703a 6140782e 6f72670b 7369703a 6240782e 6f726700 100a0200 a1a2a3a4 b1b2b3b4",
                (Kind::Taken, false, server),
                vec![
                    GrantedParty(b.into()),
                    MayRequest(true),
                    Sequence(9),
                    Indicator(0x8080),
                    Field::GrantedUsers(vec![a.into(), b.into()]),
                    Field::Ssrcs(vec![audio, second]),
                ],
            ),
            (
                "8fcc0009 22222222 4d435054 060b7369 703a6140 782e6f72 67000000 0e06a1a2 a3a40000 0d028080",
                (Kind::ReleaseMultiTalker, false, server),
                vec![Field::UserId(a.into()), Ssrc(audio), Indicator(0x8080)],
            ),
            (
                "82cc000b 22222222 4d435054 040b7369 703a6240 782e6f72 67000000 05020001 0802000a 0d028200 0e06b1b2 \
                 b3b40000",
                (Kind::Taken, false, server),
                vec![GrantedParty(b.into()), MayRequest(true), Sequence(10), Indicator(0x8200), Ssrc(second)],
            ),
            (
                "85cc0004 22222222 4d435054 0802000b 0d028200",
                (Kind::Idle, false, server),
                vec![Sequence(11), Indicator(0x8200)],
            ),
        ];
        for (hex, (kind, wants_ack, ssrc), fields) in vectors {
            let packet = Packet { kind, wants_ack, ssrc, fields };
            assert_eq!(Packet::decode(&bytes(hex)).as_ref(), Ok(&packet));
            assert_eq!(packet.encode(), bytes(hex), "{packet:?}");
        }
    }

    #[test]
    fn bad_fields_are_skipped_and_the_rest_used() {
        // Unknown, unknown with a long length, a priority of the wrong size, a good one, and one cut short.
        let packet = bytes("80cc0008 11111111 4d435054 63020000 c8000301 02030000 00010900 00020500 04ff7369");
        assert_eq!(Packet::decode(&packet).unwrap().fields, [Field::Priority(5)]);
    }

    #[test]
    fn a_list_may_have_two_spare_octets_but_not_fewer_entries_than_it_counts() {
        let packet = bytes("82cc0009 22222222 4d435054 0f030201 61000000 10060200 a1a2a3a4 10070100 00b1b2b3 b4000000");
        assert_eq!(Packet::decode(&packet).unwrap().fields, [Field::Ssrcs(vec![0xb1b2_b3b4])]);
    }

    #[test]
    fn a_message_is_found_in_a_compound_or_padded_packet() {
        let compound = bytes("80c90001 11111111 a4cc0003 11111111 4d435054 00020004");
        assert_eq!(Packet::decode(&compound), Ok(Packet { ssrc: 0x1111_1111, ..Packet::new(Kind::Release) }));
    }

    #[test]
    fn bad_packets_are_refused() {
        for (hex, error) in [
            ("80cc0002 11111111 4d435043", PacketError::Foreign),
            ("40cc0002 11111111 4d435054", PacketError::Foreign),
            ("80cc0003 11111111 4d435054", PacketError::Length),
            ("80cc0001 11111111 4d435054", PacketError::Length),
            ("a0cc0003 11111111 4d435054 000000ff", PacketError::Length),
            ("8ecc0002 11111111 4d435054", PacketError::UnknownKind(14)),
        ] {
            assert_eq!(Packet::decode(&bytes(hex)), Err(error), "{hex}");
        }
    }

    #[test]
    fn a_value_too_long_for_its_field_is_left_out() {
        let track = Track { queueing: false, role: String::new(), references: vec![0; 64] };
        let packet = Packet::new(Kind::Taken).with(Field::GrantedParty("x".repeat(256))).with(Field::Track(track));
        assert_eq!(packet.encode(), Packet::new(Kind::Taken).encode());
    }

    proptest! {
        #![proptest_config(super::super::tests::seeded(2000))]

        #[test]
        fn whatever_decodes_survives_encoding(
            first in 0x80..0xc0_u8,
            fields in prop::collection::vec((0..22_u8, prop::collection::vec(0..9_u8, 0..15)), 0..8),
            cut in 0..3_usize,
        ) {
            let mut datagram = [&[first, 204, 0, 0, 1, 2, 3, 4][..], NAME].concat();
            for (id, value) in fields {
                datagram.extend([id, value.len() as u8].iter().chain(&value));
                datagram.resize(datagram.len().next_multiple_of(4), 0);
            }
            datagram[3] = (datagram.len() / 4 - 1 - cut) as u8;
            if let Ok(packet) = Packet::decode(&datagram) {
                prop_assert_eq!(Packet::decode(&packet.encode()), Ok(packet));
            }
        }
    }
}
