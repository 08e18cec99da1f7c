//! The control packets of a bearer: RTCP APP packets named `MCMC` and `MCNC` (TS 24.380 §8.4, §8.5).

use super::{FLOOR_LINE, SPEECH_LINE, Subchannel};
use crate::body::identity::GroupId;
use crate::body::mbms::Tmgi;
use crate::media::app_packet::{self, Header};
use bytes::{BufMut, Bytes};
use std::net::{IpAddr, SocketAddr};

const SUBCHANNEL_CONTROL: &[u8; 4] = b"MCMC";
/// Its name in early Release 13.
const OLD_SUBCHANNEL_CONTROL: &[u8; 4] = b"MCCP";
const NOTIFICATION: &[u8; 4] = b"MCNC";

/// The IDs of the fields of the former.
const SUBCHANNEL: u8 = 0;
const TMGI: u8 = 1;
const GROUP: u8 = 2;
/// Those of the latter.
const REGROUP: u8 = 4;
const NOTIFIED_GROUP: u8 = 5;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Control {
    /// Map Group To Bearer
    Map(GroupId, Subchannel),
    /// Unmap Group To Bearer
    Unmap(GroupId),
    /// Application Paging: the call is about to move to unicast.
    Paging(GroupId),
    /// Group Dynamic Data Notify, of a group that has become part of a regroup.
    Regrouped { group: GroupId, regroup: GroupId },
}

impl Control {
    /// A group ID must fit [a field](super::MAX_GROUP_ID).
    pub fn encode(&self, ssrc: u32) -> Bytes {
        let id = |group: &GroupId| group.as_str().as_bytes().to_vec();
        let (name, kind, fields) = match self {
            Self::Map(group, on) => {
                (SUBCHANNEL_CONTROL, 0, vec![(GROUP, id(group)), (TMGI, on.tmgi.0.into()), (SUBCHANNEL, write(on))])
            }
            Self::Unmap(group) => (SUBCHANNEL_CONTROL, 1, vec![(GROUP, id(group))]),
            Self::Paging(group) => (SUBCHANNEL_CONTROL, 2, vec![(GROUP, id(group))]),
            Self::Regrouped { group, regroup } => {
                (NOTIFICATION, 0, vec![(NOTIFIED_GROUP, id(group)), (REGROUP, id(regroup))])
            }
        };
        app_packet::write(name, Header { kind, wants_ack: false, ssrc }, |packet| {
            for (id, value) in fields {
                app_packet::put_field(packet, id, &value);
            }
        })
    }

    /// Gives `None` for any other packet, and for one that lacks a field.
    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let mut names = [SUBCHANNEL_CONTROL, OLD_SUBCHANNEL_CONTROL, NOTIFICATION].into_iter();
        let (name, (header, fields)) = names.find_map(|name| Some((name, app_packet::read(datagram, name).ok()?)))?;
        let field = |wanted: u8| fields.clone().find_map(|(id, value)| (id == wanted).then_some(value));
        let group = |id: u8| {
            let group = GroupId::parse(str::from_utf8(field(id)?).ok()?)?;
            (group.as_str().len() <= super::MAX_GROUP_ID).then_some(group)
        };
        Some(match (name, header.kind) {
            (SUBCHANNEL_CONTROL | OLD_SUBCHANNEL_CONTROL, 0) => {
                Self::Map(group(GROUP)?, read(Tmgi(field(TMGI)?.try_into().ok()?), field(SUBCHANNEL)?)?)
            }
            (SUBCHANNEL_CONTROL | OLD_SUBCHANNEL_CONTROL, 1) => Self::Unmap(group(GROUP)?),
            (SUBCHANNEL_CONTROL, 2) => Self::Paging(group(GROUP)?),
            (NOTIFICATION, 0) => Self::Regrouped { group: group(NOTIFIED_GROUP)?, regroup: group(REGROUP)? },
            _ => return None,
        })
    }
}

/// §8.4.3.3
fn write(Subchannel { speech, floor, .. }: &Subchannel) -> Vec<u8> {
    let floor_line = if floor == speech { 0 } else { FLOOR_LINE };
    let mut value = vec![SPEECH_LINE << 4 | floor_line, u8::from(speech.is_ipv6()) << 4];
    if floor != speech {
        value.put_u32(floor.port().into());
    }
    value.put_u32(speech.port().into());
    match speech.ip() {
        IpAddr::V4(ip) => value.extend(ip.octets()),
        IpAddr::V6(ip) => value.extend(ip.octets()),
    }
    value
}

fn read(tmgi: Tmgi, value: &[u8]) -> Option<Subchannel> {
    let (&[lines, version], mut rest) = value.split_first_chunk()?;
    let mut port = || u16::try_from(u32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?)).ok();
    let floor = port()?;
    let speech = if lines & 0x0f == 0 { floor } else { port()? };
    let ip = match version >> 4 {
        0 => IpAddr::from(<[u8; 4]>::try_from(rest).ok()?),
        1 => IpAddr::from(<[u8; 16]>::try_from(rest).ok()?),
        _ => return None,
    };
    Some(Subchannel { tmgi, speech: SocketAddr::new(ip, speech), floor: SocketAddr::new(ip, floor) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::app_packet::bytes;

    const GROUP_FIELD: &str = "020b7369 703a6740 782e6f72 67000000";

    fn map(speech: &str, floor: &str) -> Control {
        let (tmgi, speech, floor) = ("00000100f110".parse().unwrap(), speech.parse().unwrap(), floor.parse().unwrap());
        Control::Map("sip:g@x.org".parse().unwrap(), Subchannel { tmgi, speech, floor })
    }

    #[test]
    fn known_packets_decode_and_encode() {
        let [group, regroup]: [GroupId; 2] = ["sip:g@x.org", "sip:r@x.org"].map(|id| id.parse().unwrap());
        let vectors = [
            (
                format!(
                    "80cc000c 22222222 4d434d43 {GROUP_FIELD} 01060000 0100f110 000e1200 00009c43 00009c42 ef010002"
                ),
                map("239.1.0.2:40002", "239.1.0.2:40003"),
            ),
            (
                format!(
                    "80cc000e 22222222 4d434d43 {GROUP_FIELD} 01060000 0100f110 00161010 00009c42 ff150000 00000000 \
                     00000000 00000002"
                ),
                map("[ff15::2]:40002", "[ff15::2]:40002"),
            ),
            (format!("81cc0006 22222222 4d434d43 {GROUP_FIELD}"), Control::Unmap(group.clone())),
            (format!("82cc0006 22222222 4d434d43 {GROUP_FIELD}"), Control::Paging(group.clone())),
            (
                "80cc000a 22222222 4d434e43 050b7369 703a6740 782e6f72 67000000 040b7369 703a7240 782e6f72 67000000"
                    .into(),
                Control::Regrouped { group, regroup },
            ),
        ];
        for (hex, control) in vectors {
            let packet = bytes(&hex);
            assert_eq!(control.encode(0x2222_2222), packet, "{control:?}");
            assert_eq!(Control::decode(&packet), Some(control));
            assert!((0..packet.len()).all(|length| Control::decode(&packet[..length]).is_none()));
        }
    }

    #[test]
    fn a_port_must_fit_sixteen_bits() {
        let hex =
            format!("80cc000c 22222222 4d434d43 {GROUP_FIELD} 01060000 0100f110 000e1200 00019c43 00009c42 ef010002");
        assert_eq!(Control::decode(&bytes(&hex)), None);
    }
}
