//! The announcement of multicast bearers, and what clients report of them (TS 24.379 annex F.2).

use super::reader::{BodyError, Document, Element, boolean};
use super::writer::Writer;
use crate::sip::Body;
use serde::{Deserialize, Serialize};
use std::fmt;

pub(crate) const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-mbms-usage-info+xml";
/// The most that a system has, and so that one body names.
pub(crate) const MAX_BEARERS: usize = 64;

const ROOT: &str = "mcptt-mbms-usage-info";
const LISTENING: &str = "mbms-listening-status";
const SUSPENSION: &str = "mbms-suspension-status";

/// The name of a multicast bearer: three octets of service ID and three of network, written in hexadecimal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Tmgi(pub(crate) [u8; 6]);

impl std::str::FromStr for Tmgi {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut octets = [0; 6];
        match base16ct::mixed::decode(text, &mut octets).map(<[u8]>::len) {
            Ok(6) => Ok(Self(octets)),
            _ => Err(format!("{text:?} is not a TMGI; write twelve hexadecimal digits, as \"00000100f110\"")),
        }
    }
}

impl TryFrom<String> for Tmgi {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Tmgi> for String {
    fn from(tmgi: Tmgi) -> Self {
        base16ct::lower::encode_string(&tmgi.0)
    }
}

impl fmt::Display for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from(*self))
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Announcement<'a> {
    pub tmgi: Tmgi,
    pub qci: u8,
    pub service_areas: &'a [u16],
    /// The number, from 1, of the `m=` line that has its general purpose subchannel.
    pub line: usize,
}

/// With `packs_areas`, the service areas of a bearer are one string, as in TS 29.061 §17.7.6.
pub(crate) fn announce(announced: &[Announcement<'_>], withdrawn: &[Tmgi], packs_areas: bool) -> Body {
    write(|writer| {
        for tmgi in withdrawn {
            writer.element("announcement", &[], |writer| writer.value("TMGI", tmgi));
        }
        for Announcement { tmgi, qci, service_areas, line } in announced {
            let areas = service_areas.iter().map(|area| format!("{area:04x}"));
            writer.element("announcement", &[], |writer| {
                writer.value("TMGI", tmgi);
                writer.value("QCI", qci);
                writer.element("mbms-service-areas", &[], |writer| {
                    if packs_areas {
                        return writer.escaped(&format!("{:02x}{}", areas.len() - 1, String::from_iter(areas)));
                    }
                    for area in areas {
                        writer.text("mbms-service-area-id", &area);
                    }
                });
                writer.value("GPMS", line);
            });
        }
    })
}

/// Each bearer that a body announces, with the number of its `m=` line. One that is withdrawn has none.
pub(crate) fn announced(document: &Document<'_>) -> Result<Vec<(Tmgi, Option<usize>)>, BodyError> {
    let read = |announcement: Element<'_>| {
        let line = announcement.child("mbms-service-areas").and(announcement.child("GPMS"));
        Some((announcement.child("TMGI")?.value()?.parse().ok()?, line.and_then(|line| line.value()?.parse().ok())))
    };
    Ok(document.root(ROOT)?.all("announcement").filter_map(read).take(2 * MAX_BEARERS).collect())
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Report {
    Listening {
        is_on: bool,
        /// The session identity of a call. Without one it is about the general purpose subchannel.
        session: Option<String>,
        bearers: Vec<Tmgi>,
    },
    /// The radio network is about to suspend these bearers, or will not after all.
    Suspension { is_on: bool, bearers: Vec<Tmgi> },
}

impl Report {
    pub fn read(document: &Document<'_>) -> Result<Self, BodyError> {
        let root = document.root(ROOT)?;
        let Some(report) = root.child(LISTENING) else {
            let report = root.child(SUSPENSION).ok_or(BodyError::Element(LISTENING))?;
            let is_on = status(report, SUSPENSION, "suspending")?;
            return Ok(Self::Suspension { is_on, bearers: bearers(report, "suspended-TMGI", true)? });
        };
        let is_on = status(report, LISTENING, "listening")?;
        let is_general = report.child("general-purpose").and_then(|it| boolean(it.value()?)) == Some(true);
        // A client that stops listening to both has stopped listening to the bearer.
        let session = report.child("session-id").and_then(Element::value).filter(|_| is_on || !is_general);
        Ok(Self::Listening { is_on, session: session.map(String::from), bearers: bearers(report, "TMGI", is_on)? })
    }

    pub fn to_body(&self) -> Body {
        write(|writer| match self {
            Self::Listening { is_on, session, bearers } => writer.element(LISTENING, &[], |writer| {
                writer.text(LISTENING, if *is_on { "listening" } else { "not-listening" });
                match session {
                    Some(session) => writer.text("session-id", session),
                    None => writer.value("general-purpose", true),
                }
                for tmgi in bearers {
                    writer.value("TMGI", tmgi);
                }
            }),
            Self::Suspension { is_on, bearers } => writer.element(SUSPENSION, &[], |writer| {
                writer.text(SUSPENSION, if *is_on { "suspending" } else { "not-suspending" });
                writer.value("number-of-reported-bearers", bearers.len());
                for tmgi in bearers {
                    writer.value("suspended-TMGI", tmgi);
                }
            }),
        })
    }
}

fn status(report: Element<'_>, name: &'static str, word: &str) -> Result<bool, BodyError> {
    match report.child(name).and_then(Element::value) {
        Some(value) if value == word => Ok(true),
        Some(value) if value.strip_prefix("not-") == Some(word) => Ok(false),
        _ => Err(BodyError::Element(name)),
    }
}

/// Unless they are `required`, those that cannot be read are passed over.
fn bearers(report: Element<'_>, name: &'static str, required: bool) -> Result<Vec<Tmgi>, BodyError> {
    let bearers: Vec<Tmgi> = report.all(name).filter_map(|it| it.value()?.parse().ok()).take(MAX_BEARERS).collect();
    if required && (bearers.is_empty() || bearers.len() < report.all(name).count()) {
        return Err(BodyError::Element(name));
    }
    Ok(bearers)
}

fn write(content: impl FnOnce(&mut Writer)) -> Body {
    let xml = Writer::document(ROOT, &[("xmlns", "urn:3gpp:ns:mcpttMbmsUsage:1.0")], |writer| {
        content(writer);
        writer.value("version", 1);
    });
    Body::new(MEDIA_TYPE, xml)
}
