//! The payload formats of a speech stream, and which of them the relay can join (RFC 4867 §8.3).

use super::Codec;
use crate::sip::number;
use crate::sip::sdp::{Media, SdpWriter};

/// The static payload types of speech (RFC 3551 §6).
const STATIC_TYPES: [(u8, &str); 3] = [(0, "PCMU/8000"), (8, "PCMA/8000"), (9, "G722/8000")];
const DYNAMIC_TYPES: std::ops::Range<u8> = 96..128;
/// Each changes the layout of an AMR payload in a way that the relay does not undo, and implies `octet-align=1`.
const LAYOUT_PARAMETERS: [&str; 3] = ["crc", "robust-sorting", "interleaving"];
/// More than any real stream has of the codecs that we take.
const MAX_FORMATS: usize = 16;

/// One payload type, with its `a=rtpmap` and `a=fmtp`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Format {
    pub payload_type: u8,
    /// The codec, its clock rate and perhaps the channels: `AMR-WB/16000/1`.
    encoding: Box<str>,
    parameters: Box<str>,
    /// Whether it travels as SRTP, which the relay cannot open.
    is_encrypted: bool,
}

impl Format {
    /// Those of a stream whose codec is one of `codecs`, in its order of preference.
    pub fn all(codecs: &[String], media: &Media<'_>) -> Vec<Self> {
        let format = |(payload_type, number, encoding): (u8, &str, &str)| Self {
            payload_type,
            encoding: encoding.into(),
            parameters: media.format_attribute("fmtp", number).unwrap_or_default().into(),
            is_encrypted: media.protocol.contains("SAVP"),
        };
        encodings(codecs, media).take(MAX_FORMATS).map(format).collect()
    }

    /// Whether a stream has any.
    pub fn any(codecs: &[String], media: &Media<'_>) -> bool {
        encodings(codecs, media).next().is_some()
    }

    /// The format for a new call: the first, or another of its codec that more members can use.
    pub fn preferred(formats: &[Self]) -> Option<&Self> {
        let first = formats.first()?;
        let is_plain = |format: &&Self| format.amr() == first.amr() && format.can_repack() && format.channels() == 1;
        formats.iter().find(is_plain).or(Some(first))
    }

    /// The best of `formats` for a party to a call in this one. An error names what stands in the way.
    pub fn choose<'a>(&self, formats: &'a [Self]) -> Result<&'a Self, &'static str> {
        let has_other_modes = |format: &&Self| format.mode_set().is_some() && format.mode_set() != self.mode_set();
        let usable = formats.iter().filter(|format| self.conflict(format).is_none()).min_by_key(has_other_modes);
        let of_codec = formats.iter().find(|format| format.is_codec_of(self));
        usable.ok_or_else(|| of_codec.and_then(|format| self.conflict(format)).unwrap_or("codec"))
    }

    /// The same speech in the other form, to be offered beside this in `media`.
    pub fn other_form(&self, media: &Media<'_>) -> Option<Self> {
        let is_free = |kind: &u8| media.formats().all(|used| number(used) != Some(*kind));
        let payload_type = (self.payload_type..DYNAMIC_TYPES.end)
            .chain(DYNAMIC_TYPES)
            .filter(|kind| DYNAMIC_TYPES.contains(kind))
            .find(is_free)?;
        self.can_repack().then(|| Self { payload_type, ..self.with_form(!self.is_aligned()) })
    }

    /// The first of `formats` that is the same speech in the other form.
    pub fn other_form_among<'a>(&self, formats: &'a [Self]) -> Option<&'a Self> {
        formats.iter().find(|other| self.conflict(other).is_none() && other.is_aligned() != self.is_aligned())
    }

    /// Says the form in so many words. Offered both, some clients take an unmarked one for either.
    pub fn with_form(&self, octet_aligned: bool) -> Self {
        self.with("octet-align", if octet_aligned { "1" } else { "0" })
    }

    /// Takes the modes of the call, unless it has its own, which an answer must not change (§8.3.1).
    pub fn with_modes_of(&self, call: &Self) -> Self {
        match (self.mode_set(), call.mode_set()) {
            (None, Some(modes)) => self.with("mode-set", modes),
            _ => self.clone(),
        }
    }

    /// This one, under the payload type and in the form of `other`.
    pub fn recast_as(&self, other: &Self) -> Self {
        let recast =
            if self.is_aligned() == other.is_aligned() { self.clone() } else { self.with_form(other.is_aligned()) };
        Self { payload_type: other.payload_type, ..recast.with_modes_of(other) }
    }

    /// Whether the relay can carry speech between the two.
    pub fn fits(&self, other: &Self) -> bool {
        self.conflict(other).is_none()
    }

    pub fn is_aligned(&self) -> bool {
        self.parameter("octet-align") == Some("1") || self.has_special_layout()
    }

    pub fn clock_rate(&self) -> Option<u32> {
        self.encoding.split('/').nth(1).and_then(number)
    }

    pub fn protocol(&self) -> &'static str {
        if self.is_encrypted { "RTP/SAVP" } else { "RTP/AVP" }
    }

    pub fn write(&self, writer: &mut SdpWriter) {
        writer.line(&format!("a=rtpmap:{} {}", self.payload_type, self.encoding));
        if !self.parameters.is_empty() {
            writer.line(&format!("a=fmtp:{} {}", self.payload_type, self.parameters));
        }
    }

    /// Why speech cannot pass between the two, if it cannot.
    fn conflict(&self, other: &Self) -> Option<&'static str> {
        if (&self.encoding, &self.parameters, self.is_encrypted)
            == (&other.encoding, &other.parameters, other.is_encrypted)
        {
            return None;
        }
        let differences = [
            ("codec", !self.is_codec_of(other)),
            ("clock rate", self.clock_rate() != other.clock_rate()),
            ("mode-set", !self.shares_a_mode_with(other)),
            ("channels", self.channels() != other.channels()),
            ("encryption", self.is_encrypted != other.is_encrypted),
        ];
        let layout = LAYOUT_PARAMETERS.map(|name| (name, self.layout(name) != other.layout(name)));
        let form =
            ("octet-align", self.is_aligned() != other.is_aligned() && self.amr().is_some() && !self.can_repack());
        differences.into_iter().chain(layout).chain([form]).find_map(|(name, differs)| differs.then_some(name))
    }

    pub fn can_repack(&self) -> bool {
        self.amr().is_some() && !self.is_encrypted && !self.has_special_layout()
    }

    fn has_special_layout(&self) -> bool {
        LAYOUT_PARAMETERS.iter().any(|name| self.layout(name).is_some())
    }

    fn layout(&self, name: &str) -> Option<&str> {
        self.parameter(name).filter(|value| *value != "0")
    }

    fn mode_set(&self) -> Option<&str> {
        self.parameter("mode-set")
    }

    fn shares_a_mode_with(&self, other: &Self) -> bool {
        let Some((ours, theirs)) = self.mode_set().zip(other.mode_set()) else { return true };
        ours.split(',').any(|mode| theirs.split(',').any(|other| other.trim_ascii() == mode.trim_ascii()))
    }

    fn is_codec_of(&self, other: &Self) -> bool {
        codec_name(&self.encoding).eq_ignore_ascii_case(codec_name(&other.encoding))
    }

    pub(super) fn amr(&self) -> Option<Codec> {
        let is = |name: &str| codec_name(&self.encoding).eq_ignore_ascii_case(name);
        [("AMR-WB", Codec::AmrWb), ("AMR", Codec::Amr)].into_iter().find_map(|(name, codec)| is(name).then_some(codec))
    }

    pub(super) fn channels(&self) -> u8 {
        self.encoding.split('/').nth(2).and_then(number).unwrap_or(1)
    }

    fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.split(';').find_map(|parameter| value_of(parameter, name))
    }

    /// `octet-align` stays at the front, for the MCOP client misreads it between two others.
    fn with(&self, name: &str, value: &str) -> Self {
        let new = format!("{name}={value}");
        let others = self.parameters.split(';').map(str::trim_ascii);
        let mut all: Vec<&str> = others.filter(|old| !old.is_empty() && value_of(old, name).is_none()).collect();
        all.push(&new);
        all.sort_by_key(|parameter| value_of(parameter, "octet-align").is_none());
        Self { parameters: all.join(";").into(), ..self.clone() }
    }
}

/// Each payload type with one of `codecs`: as a number, as it is written, and its encoding.
fn encodings<'a>(codecs: &[String], media: &Media<'a>) -> impl Iterator<Item = (u8, &'a str, &'a str)> {
    let is_open_audio = media.kind == "audio" && media.port != 0;
    media.formats().take(if is_open_audio { DYNAMIC_TYPES.end.into() } else { 0 }).filter_map(move |written| {
        let kind: u8 = number(written).filter(|kind| *kind < DYNAMIC_TYPES.end)?;
        let by_number = || STATIC_TYPES.into_iter().find_map(|(known, encoding)| (known == kind).then_some(encoding));
        let encoding = media.format_attribute("rtpmap", written).or_else(by_number)?;
        codecs.iter().any(|known| known.eq_ignore_ascii_case(codec_name(encoding))).then_some((kind, written, encoding))
    })
}

fn codec_name(encoding: &str) -> &str {
    encoding.split('/').next().unwrap_or_default()
}

/// A bare name counts as `name=1`, as it did before RFC 3267.
fn value_of<'a>(parameter: &'a str, name: &str) -> Option<&'a str> {
    let (key, value) = parameter.split_once('=').unwrap_or((parameter, "1"));
    key.trim_ascii().eq_ignore_ascii_case(name).then(|| value.trim_ascii())
}
