//! What must be the same in two messages of two runs.

use crate::capture::content::BODY_LIMITS;
use crate::sip::{Message, Name, Parts, sdp, siprec};
use std::ops::RangeInclusive;

/// Header fields that are made up anew in each run, or that follow from the rest.
const IGNORED: [Name; 5] = [Name::Via, Name::CallId, Name::ContentLength, Name::ContentType, Name::CSeq];
/// Those that must be there, with any value.
const GENERATED: [Name; 3] = [Name::SipETag, Name::RSeq, Name::RetryAfter];
/// What precedes such a value in a body.
const GENERATED_IN_XML: [&str; 3] = [" expires=\"", "<x:regroup-instance>", "<x:migration-instance>"];
const GENERATED_FOR_RECORDER: [&str; 5] = ["_id=\"", "-time>", "<send>", "<recv>", "<ext:call>"];

/// The lines of a message, with `*` for what chance or the clock decides. The order of header
/// fields does not count. `media_ports` are those that the server hands out.
pub(super) fn normalised(message: &Message, media_ports: &RangeInclusive<u16>) -> Vec<String> {
    let mut lines = Vec::new();
    for (name, value) in message.fields() {
        let known = Name::lookup(name);
        let value = match known {
            Some(known) if IGNORED.contains(&known) => continue,
            Some(known) if GENERATED.contains(&known) => "*".into(),
            Some(Name::From | Name::To) => blank(&blank(value, ";tag="), ";gr="),
            Some(Name::Replaces) => blank(value, ";from-tag="),
            Some(Name::Contact) => blank(value, ";gr="),
            Some(Name::WwwAuthenticate) => blank(value, "nonce=\""),
            Some(Name::PChargingVector) => blank(value, "icid-value="),
            Some(Name::SubscriptionState) => blank(value, ";expires="),
            _ => value.into(),
        };
        lines.push(format!("{}: {value}", known.map_or(name, |known| known.as_str())));
    }
    lines.sort_unstable();
    lines.insert(0, message.start_line().into());
    let Ok(parts) = Parts::of(message, BODY_LIMITS) else {
        lines.push(String::from_utf8_lossy(message.body()).into());
        return lines;
    };
    for (media_type, bytes) in parts.iter() {
        let text = String::from_utf8_lossy(bytes);
        lines.push(format!("Content-Type: {media_type}"));
        if media_type.eq_ignore_ascii_case(sdp::MEDIA_TYPE) {
            lines.extend(text.lines().map(|line| media_line(line, media_ports)));
        } else {
            let elements = text.replace("><", ">\n<");
            let leads: &[&str] =
                if media_type == siprec::METADATA { &GENERATED_FOR_RECORDER } else { &GENERATED_IN_XML };
            lines.extend(
                elements
                    .lines()
                    .map(|line| leads.iter().fold(line.trim_ascii().into(), |line: String, lead| blank(&line, lead))),
            );
        }
    }
    lines
}

/// The first line of each that the other lacks. If they differ only in order, the first out of place.
pub(super) fn differing_lines(recorded: &[String], ours: &[String]) -> [Option<String>; 2] {
    let common = recorded.iter().zip(ours).take_while(|(a, b)| a == b).count();
    let (recorded, ours) = (&recorded[common..], &ours[common..]);
    let only_in = |these: &[String], those: &[String]| {
        let those: crate::support::Set<&String> = those.iter().collect();
        these.iter().find(|line| !those.contains(line)).cloned()
    };
    match [only_in(recorded, ours), only_in(ours, recorded)] {
        [None, None] => [recorded.first().cloned(), ours.first().cloned()],
        lines => lines,
    }
}

/// Puts `*` for the value after each `lead`.
fn blank(text: &str, lead: &str) -> String {
    let mut pieces = text.split(lead);
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces
        .fold(first, |out, piece| out + lead + "*" + &piece[piece.find([';', '<', '>', '"']).unwrap_or(piece.len())..])
}

fn media_line(line: &str, ports: &RangeInclusive<u16>) -> String {
    let is_ours = |word: &str| word.parse().is_ok_and(|port| ports.contains(&port));
    let mut words: Vec<&str> = line.split(' ').collect();
    match &mut words[..] {
        [origin, id, version, ..] if origin.starts_with("o=") => (*id, *version) = ("*", "*"),
        [media, port, ..] if media.starts_with("m=") && is_ours(port) => *port = "*",
        [rtcp, ..] if rtcp.strip_prefix("a=rtcp:").is_some_and(is_ours) => *rtcp = "a=rtcp:*",
        _ => {}
    }
    ["mc_ssrc=", "mc_floor_ssrc="].into_iter().fold(words.join(" "), |line, lead| blank(&line, lead))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ports_of_the_server_may_differ() {
        let answer = |tag: &str, port: u16| {
            let head = format!("SIP/2.0 200 OK\r\nTo: <sip:a@h>;tag={tag}\r\nc: application/sdp");
            let message =
                Message::parse(format!("{head}\r\n\r\no=- {port} 1 IN IP4 h\r\nm=audio {port} RTP/AVP 97\r\n"));
            normalised(&message.unwrap(), &(20_000..=29_999))
        };
        assert_eq!(answer("a", 20_000), answer("b", 20_002));
        let differing = differing_lines(&answer("a", 40_000), &answer("a", 40_002)).map(Option::unwrap);
        assert_eq!(differing, ["m=audio 40000 RTP/AVP 97", "m=audio 40002 RTP/AVP 97"]);
    }
}
