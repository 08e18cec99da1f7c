//! What a floor control message means, in the words of TS 24.380.

use super::text::line;
use crate::body::identity::short_name;
use crate::media::floor::{Kind, NOT_QUEUED, Packet, indicator};

const CALL_TYPES: [(u16, &str); 5] = [
    (indicator::EMERGENCY, "emergency"),
    (indicator::IMMINENT_PERIL, "imminent peril"),
    (indicator::BROADCAST, "broadcast"),
    (indicator::DUAL_FLOOR, "dual floor"),
    (indicator::MULTI_TALKER, "multi-talker"),
];

/// One line of text, with no control character in it.
pub(crate) fn floor_label(packet: &Packet) -> String {
    let cause = || packet.cause().map(|(cause, _)| reason(packet.kind, *cause));
    let (name, meaning) = match packet.kind {
        Kind::Request => ("Request", packet.user_id().map(|user| format!("for {}", short_name(user)))),
        Kind::Granted => ("Granted", packet.duration().map(|seconds| format!("for {seconds} s"))),
        Kind::Taken => ("Taken", talkers(packet)),
        Kind::Deny => ("Deny", cause()),
        Kind::Release => ("Release", None),
        Kind::Idle => ("Idle", None),
        Kind::Revoke => ("Revoke", cause()),
        Kind::QueuePositionRequest => ("Queue Position Request", None),
        Kind::QueuePositionInfo => ("Queue Position Info", packet.queue_info().map(|(at, _)| position(*at))),
        Kind::Ack => ("Ack", None),
        Kind::ReleaseMultiTalker => ("Release Multi Talker", packet.user_id().map(|user| short_name(user).into())),
    };
    let priority = packet.priority().filter(|priority| **priority > 0).map(|priority| format!("priority {priority}"));
    let bits = packet.indicator().copied().unwrap_or(0);
    let types = CALL_TYPES.into_iter().filter(|(bit, _)| bits & bit != 0).map(|(_, words)| words.to_owned());
    let details: Vec<String> = meaning.into_iter().chain(priority).chain(types).collect();
    line(if details.is_empty() { format!("Floor {name}") } else { format!("Floor {name}: {}", details.join(", ")) })
}

fn talkers(packet: &Packet) -> Option<String> {
    if let Some(users) = packet.granted_users().filter(|users| users.len() > 1) {
        return Some(format!("{} talk", users.iter().map(|user| short_name(user)).collect::<Vec<_>>().join(" + ")));
    }
    let alias = packet.alias().map(|alias| format!(" as {}", short_name(alias))).unwrap_or_default();
    Some(format!("{}{alias} talks", short_name(packet.granted_party()?)))
}

fn position(position: u8) -> String {
    match position {
        NOT_QUEUED => "not queued".into(),
        u8::MAX => "queued".into(),
        _ => format!("position {position}"),
    }
}

/// §8.2.6.2, §8.2.10.2
fn reason(kind: Kind, cause: u16) -> String {
    let words = match (kind, cause) {
        (Kind::Deny, 1) => "another has the floor",
        (Kind::Deny, 2) => "internal error",
        (Kind::Deny, 3) | (Kind::Revoke, 1) => "alone in the call",
        (Kind::Deny, 4) => "too soon",
        (Kind::Deny, 5) => "receive only",
        (Kind::Deny, 7) => "the queue is full",
        (Kind::Revoke, 2) => "talked too long",
        (Kind::Revoke, 3) => "no permission to talk",
        (Kind::Revoke, 4) => "pre-empted",
        (_, 6) => "no resources",
        _ => return format!("cause {cause}"),
    };
    words.into()
}
