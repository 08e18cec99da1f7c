//! The speech of a call whose parties may each have it in another form and under another payload type.

use super::Packing;
use super::format::Format;

const FIRST_DYNAMIC_TYPE: u8 = 96;

#[derive(Debug, Clone)]
pub(crate) struct Speech {
    pub format: Format,
    /// The formats of our own offers.
    pub offered: Vec<Format>,
    /// Whether the parties may also send one another things that the relay must leave alone, such as DTMF.
    pub has_other_payloads: bool,
}

impl Speech {
    /// The formats of this speech that a party has named, the one that it is sent first. An answer
    /// may list `bare_types` that it does not describe, and those are as we offered them.
    pub fn formats_of(&self, described: &[Format], bare_types: &[u8]) -> Vec<Format> {
        let bare = bare_types.iter().filter_map(|kind| self.offered.iter().find(|ours| ours.payload_type == *kind));
        let mut formats: Vec<Format> =
            described.iter().chain(bare).filter(|it| it.fits(&self.format)).cloned().collect();
        let chosen = self.format.choose(&formats).ok().map(|format| format.payload_type);
        formats.sort_by_key(|format| Some(format.payload_type) != chosen);
        formats
    }

    /// What the relay must know of a party with these `formats`, beyond the payload type of the first.
    pub fn packing(&self, formats: &[Format]) -> Option<Packing> {
        let first = formats.first().filter(|first| first.can_repack())?;
        // One that answers under numbers of its own may still send under ours (RFC 3264 §6.1).
        let is_accepted = |ours: &&Format| {
            formats.iter().any(|own| own.fits(ours) && own.is_aligned() == ours.is_aligned())
                && formats.iter().all(|own| own.payload_type != ours.payload_type)
        };
        let mut types = [0; 2];
        for format in formats.iter().chain(self.offered.iter().filter(is_accepted)) {
            types[usize::from(format.is_aligned())] |= 1 << format.payload_type;
        }
        let is_usual = types[1] == 0 && first.payload_type >= FIRST_DYNAMIC_TYPE && !self.has_other_payloads;
        (!is_usual).then_some(Packing { codec: first.amr()?, octet_aligned: first.is_aligned(), types })
    }
}
