//! The location-info document: a report, a request for one, or a configuration (TS 24.379 annex F.3).

mod position;
mod reporting;

pub use position::Position;
pub(crate) use position::coordinates;
pub use reporting::Reporting;
pub(crate) use reporting::Trigger;

use super::field::date_time;
use super::identity::McpttId;
use super::reader::boolean;
use super::writer::Attributes;
use super::{BodyError, Document, Element, Writer};
use crate::sip::Body;
use std::time::SystemTime;

pub(crate) const MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-location-info+xml";
/// A document is kept and sent to many, and a real one has a few hundred bytes.
pub(crate) const MAX_BYTES: usize = 16 << 10;
const NAMESPACE: &str = "urn:3gpp:ns:mcpttLocationInfo:1.0";
const MAX_REQUEST_ID: usize = 256;
/// What tells a client to do something.
const COMMANDS: [&str; 2] = ["Request", "Configuration"];

#[derive(Debug)]
pub(crate) enum LocationInfo<'d> {
    Report(Report<'d>),
    Request { id: String, refresh: bool },
    Configuration(Configuration<'d>),
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Report<'d> {
    element: Element<'d>,
    pub position: Option<Position>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Configuration<'d>(Element<'d>);

/// Why a client reports.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Cause<'a> {
    Unasked,
    Trigger(&'a str),
    Request(&'a str),
}

impl<'d> LocationInfo<'d> {
    /// A document with a report is that, whatever else it has.
    pub fn read(document: &'d Document<'_>) -> Result<Self, BodyError> {
        let root = document.root("location-info")?;
        if let Some(element) = root.child("Report") {
            // A client with no fix leaves the coordinates out, or empty.
            let place = element.all("CurrentCoordinate").next().filter(|place| place.value().is_some());
            let position = place.map(|place| Position::read(place).ok_or(BodyError::Element("CurrentCoordinate")));
            return Ok(Self::Report(Report { element, position: position.transpose()? }));
        }
        if let Some(request) = root.child("Request") {
            let id = request.attribute("RequestId").filter(|id| (1..=MAX_REQUEST_ID).contains(&id.len()));
            let refresh = request.attribute("refresh").and_then(|text| boolean(&text)) == Some(true);
            return Ok(Self::Request { id: id.ok_or(BodyError::Element("RequestId"))?, refresh });
        }
        let configuration =
            root.child("Configuration").ok_or(BodyError::Element("Report, Request or Configuration"))?;
        configuration.child("TriggeringCriteria").ok_or(BodyError::Element("TriggeringCriteria"))?;
        Ok(Self::Configuration(Configuration(configuration)))
    }
}

impl<'d> Report<'d> {
    pub fn is_emergency(self) -> bool {
        self.element.attribute_text("ReportType").is_some_and(|kind| kind.trim_ascii() == "Emergency")
    }

    /// That of the request which it answers.
    pub fn id(self) -> Option<String> {
        self.element.attribute("ReportID")
    }

    /// Whose it is, if a server passes it on.
    pub fn user(self) -> Option<&'d str> {
        self.element.child("mcptt-reporting-uri")?.value()
    }

    pub fn fix_time(self) -> Option<SystemTime> {
        date_time(self.element.all("locTimestamp").next()?.value()?)
    }

    /// As the answer to another user's request.
    pub fn passed_on(self, request: &str, user: &McpttId) -> Body {
        document(|xml| {
            xml.element("Report", &[("ReportID", request), report_type(self.is_emergency())], |xml| {
                xml.text("mcptt-reporting-uri", user.as_str());
                match self.element.child("CurrentLocation") {
                    Some(current) => copy(xml, current),
                    None => xml.empty("CurrentLocation", &[]),
                }
            });
        })
    }
}

impl Configuration<'_> {
    /// Whether it leaves in force what it does not mention.
    pub fn is_update(self) -> bool {
        self.0.attribute("ConfigScope").as_deref() == Some("Update")
    }

    pub fn to_body(self) -> Body {
        document(|xml| copy(xml, self.0))
    }
}

pub(crate) fn request(id: &str, refresh: bool) -> Body {
    let attributes: Attributes<'_> = &[("RequestId", id), ("refresh", "true")];
    document(|xml| xml.empty("Request", &attributes[..1 + usize::from(refresh)]))
}

pub(crate) fn report(position: Option<Position>, is_emergency: bool, cause: Cause<'_>) -> Body {
    let id = if let Cause::Request(id) = cause { Some(("ReportID", id)) } else { None };
    document(|xml| {
        xml.element("Report", &Vec::from_iter(id.into_iter().chain([report_type(is_emergency)])), |xml| {
            if let Cause::Trigger(id) = cause {
                xml.text("TriggerId", id);
            }
            xml.element("CurrentLocation", &[], |xml| {
                if let Some(position) = position {
                    position.write(xml);
                }
            });
        });
    })
}

/// What others may be sent of a document that came within a call or an alert. That is all of it, unless it
/// has a request or a configuration, which a client would take for the server's (§13.2.5).
pub(crate) fn without_commands(received: &Document<'_>, bytes: &[u8]) -> Option<Body> {
    let root = received.root("location-info").ok()?;
    if COMMANDS.iter().all(|name| root.all(name).next().is_none()) {
        return Some(Body::new(MEDIA_TYPE, bytes));
    }
    root.child("Report").map(|report| document(|xml| copy(xml, report)))
}

fn report_type(is_emergency: bool) -> (&'static str, &'static str) {
    ("ReportType", if is_emergency { "Emergency" } else { "NonEmergency" })
}

fn document(content: impl FnOnce(&mut Writer)) -> Body {
    Body::new(MEDIA_TYPE, Writer::document("location-info", &[("xmlns", NAMESPACE)], content))
}

/// Writes an element anew, less the commands within it and whatever is of another namespace.
fn copy(xml: &mut Writer, element: Element<'_>) {
    let name = element.name();
    let is_kept = |child: &Element<'_>| {
        child.name().starts_with(|first: char| first.is_ascii_alphabetic())
            && child.name().bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            && child.prefix() == element.prefix()
            && child.attribute("xmlns").is_none_or(|namespace| namespace == NAMESPACE)
            && !COMMANDS.contains(&child.name())
    };
    let known = ["ConfigScope", "ReportID", "ReportType", "TriggerId", "type"];
    let values = Vec::from_iter(known.into_iter().filter_map(|key| Some((key, element.attribute(key)?))));
    xml.element(name, &Vec::from_iter(values.iter().map(|(key, value)| (*key, value.as_str()))), |xml| {
        match element.own_text().trim_ascii() {
            "" => {
                for child in element.children().filter(is_kept) {
                    copy(xml, child);
                }
            }
            number if matches!(name, "latitude" | "longitude") => xml.text("threebytes", number),
            text => xml.escaped(text),
        }
    });
}
