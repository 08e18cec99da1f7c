//! Session descriptions, and offer and answer in a call whose media go end to end.

use crate::Config;
use crate::media::{Offer, Settings};
use crate::sip::sdp::{self, Sdp, SdpWriter};
use std::sync::LazyLock;

static SETTINGS: LazyLock<Settings> = LazyLock::new(|| Config::lab().settings().media);

/// Reads an offer and an answer, which a `~` divides. With none, the input is both.
pub fn sdp(input: &[u8]) {
    let (offer, answer) = memchr::memchr(b'~', input).map_or((input, input), |at| (&input[..at], &input[at + 1..]));
    let Ok(offered) = Sdp::parse(offer) else { return };
    rewrite(&offered, offer);

    let Ok(accepted) = Offer::read(&SETTINGS, offer) else { return };
    let passed = accepted.pass_on(None).bytes;
    let again = Offer::read(&SETTINGS, &passed).expect("an offer that is passed on is still acceptable");
    assert_eq!(again.has_floor_control(), accepted.has_floor_control());

    // RFC 3264 §8: streams keep their places in a new offer.
    if let Ok(established) = Sdp::parse(answer) {
        assert!(kinds(&accepted.pass_on(Some(answer)).bytes).starts_with(&kinds_of(&established)));
    }
    // RFC 3264 §6: an answer has the streams of the offer.
    if let Ok(passed) = accepted.pass_back(&SETTINGS, answer) {
        assert_eq!(kinds(&passed.bytes), kinds_of(&offered));
    }
}

fn rewrite(read: &Sdp<'_>, bytes: &[u8]) {
    // Of a stream that cannot be read, the lines are not all kept.
    if read.media.iter().any(|media| media.fault.is_some()) {
        return;
    }
    let mut writer = SdpWriter::new();
    writer.lines(&read.session);
    for media in &read.media {
        writer.lines(&media.lines);
    }
    let written = writer.finish().bytes;
    assert!(sdp::same(bytes, &written));
    let again = Sdp::parse(&written).expect("what was written parses");
    assert_eq!(again.media.len(), read.media.len());
    for (old, new) in read.media.iter().zip(&again.media) {
        assert_eq!(
            (old.port, read.address(old), read.receives(old)),
            (new.port, again.address(new), again.receives(new))
        );
    }
}

fn kinds(written: &[u8]) -> Vec<String> {
    kinds_of(&Sdp::parse(written).expect("what is passed on parses"))
}

/// A stream that has none is refused under one that the grammar allows.
fn kinds_of(sdp: &Sdp<'_>) -> Vec<String> {
    sdp.media.iter().map(|media| if media.kind.is_empty() { "application" } else { media.kind }.into()).collect()
}
