//! Floor control and RTP packets as a client makes and reads them, written apart from the server's code.

pub const REQUEST: u8 = 0;
pub const RELEASE: u8 = 4;
pub const POSITION_REQUEST: u8 = 8;
pub const WANTS_ACK: u8 = 0x10;

/// A floor control message with these fields, each an ID and a value.
pub fn floor_packet(subtype: u8, ssrc: u32, fields: &[(u8, &[u8])]) -> Vec<u8> {
    let mut bytes = [&[0x80 | subtype, 204, 0, 0][..], &ssrc.to_be_bytes(), b"MCPT"].concat();
    for (id, value) in fields {
        bytes.extend([*id, value.len() as u8].iter().chain(*value));
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes[3] = (bytes.len() / 4 - 1) as u8;
    bytes
}

/// The Acknowledgement of a Connect or a Disconnect.
pub fn acknowledgement(ssrc: u32, code: u8) -> Vec<u8> {
    [&[0x82, 204, 0, 3][..], &ssrc.to_be_bytes(), b"MCPC", &[6, 2, 0, code]].concat()
}

pub fn rtp_packet(ssrc: u32, sequence: u16, payload: &[u8]) -> Vec<u8> {
    let timestamp = u32::from(sequence) * 320;
    [&[0x80, 97][..], &sequence.to_be_bytes(), &timestamp.to_be_bytes(), &ssrc.to_be_bytes(), payload].concat()
}

/// A floor control message from the server, or a Connect or Disconnect.
#[derive(Debug, Clone)]
pub struct FloorMessage(pub Vec<u8>);

impl FloorMessage {
    /// Its type, with the cause, the position or the talker's name: `Deny 1`, `Queued 2`, `Taken bob`.
    pub fn kind(&self) -> String {
        assert_eq!(usize::from(self.0[3]) * 4 + 4, self.0.len());
        match (self.0[0], self.0[1], &self.0[8..12]) {
            (0x90, 204, b"MCPC") => return "Connect".into(),
            (0x91, 204, b"MCPC") if self.field(7).is_some() => return format!("Disconnect {}", self.number(7)),
            (0x91, 204, b"MCPC") => return "Disconnect".into(),
            (first, kind, name) => assert_eq!((first >> 5, kind, name), (4, 204, &b"MCPT"[..])),
        }
        match self.0[0] & 0x0f {
            1 => "Granted".into(),
            2 => format!("Taken {}", self.text(4).map_or("?", |id| &id[4..id.find('@').unwrap()])),
            3 => format!("Deny {}", self.number(2)),
            5 => "Idle".into(),
            6 => format!("Revoke {}", self.number(2)),
            9 => format!("Queued {}", self.number(3) >> 8),
            10 => "Ack".into(),
            15 => format!("Released {}", self.text(6).map_or("?", |id| &id[4..id.find('@').unwrap()])),
            other => format!("type {other}"),
        }
    }

    pub fn field(&self, id: u8) -> Option<&[u8]> {
        self.fields().find_map(|(found, value)| (found == id).then_some(value))
    }

    pub fn field_ids(&self) -> Vec<u8> {
        self.fields().map(|(id, _)| id).collect()
    }

    fn fields(&self) -> impl Iterator<Item = (u8, &[u8])> {
        let mut rest = &self.0[12..];
        std::iter::from_fn(move || {
            let (id, start, length) = match *rest {
                [id @ 192..=255, high, low, ..] => (id, 3, usize::from(u16::from_be_bytes([high, low]))),
                [id, length, ..] => (id, 2, usize::from(length)),
                _ => return None,
            };
            let value = &rest[start..start + length];
            rest = &rest[(start + length).next_multiple_of(4)..];
            Some((id, value))
        })
    }

    pub fn text(&self, id: u8) -> Option<&str> {
        self.field(id).map(|value| str::from_utf8(value).unwrap())
    }

    /// The type and the URI in a Connect or a Disconnect.
    pub fn session_identity(&self) -> (u8, &str) {
        let (kind, uri) = self.field(1).unwrap().split_first().unwrap();
        (*kind, str::from_utf8(uri).unwrap())
    }

    /// The first two octets of a field.
    #[track_caller]
    pub fn number(&self, id: u8) -> u16 {
        u16::from_be_bytes(*self.field(id).unwrap().first_chunk().unwrap())
    }

    pub fn speech_ssrc(&self) -> u32 {
        u32::from_be_bytes(*self.field(14).unwrap().first_chunk().unwrap())
    }

    /// The List of Granted Users, each with its entry in the List of SSRCs.
    pub fn talkers(&self) -> Vec<(String, u32)> {
        let (Some(users), Some(ssrcs)) = (self.field(15), self.field(16)) else { return Vec::new() };
        assert_eq!((ssrcs[0], ssrcs.len()), (users[0], 2 + 4 * usize::from(users[0])));
        let mut rest = &users[1..];
        let talker = |ssrc: &[u8]| {
            let user;
            (user, rest) = rest[1..].split_at(rest[0].into());
            (String::from_utf8(user.into()).unwrap(), u32::from_be_bytes(ssrc.try_into().unwrap()))
        };
        ssrcs[2..].chunks(4).map(talker).collect()
    }

    pub fn header_ssrc(&self) -> u32 {
        u32::from_be_bytes(*self.0[4..].first_chunk().unwrap())
    }
}

/// The port of the first stream of this kind in a description.
#[track_caller]
pub fn port_in(sdp: &str, kind: &str) -> u16 {
    sdp.split_once(&format!("m={kind} ")).unwrap().1.split(' ').next().unwrap().parse().unwrap()
}
