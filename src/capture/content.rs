//! The bodies of a message, each read once for all who want to know what it means.

use super::bearer::Usage;
use crate::body::location::{LocationInfo, MEDIA_TYPE as LOCATION};
use crate::body::{BodyError, Document, Field, McpttInfo, RegroupDocument, XmlLimits};
use crate::body::{filter, mbms, presence, reginfo, resource_lists, settings};
use crate::sip::refer::{ReferTo, Target};
use crate::sip::sdp::{self, Sdp};
use crate::sip::{BodyLimits, Message, Method, Name, Parts, Uri};
use std::net::SocketAddr;

pub(super) const BODY_LIMITS: BodyLimits = BodyLimits { parts: 16, depth: 3 };

const CONFERENCE: &str = "application/conference-info+xml";
const AFFILIATIONS: &str = "urn:3gpp:ns:mcpttPresInfo:1.0";
const ALIASES: &str = "urn:3gpp:ns:mcpttPresInfoFA:1.0";

/// The XML that MCPTT uses. Other XML may have a DTD or another encoding, and is not ours to judge.
const XML_TYPES: [&str; 10] = [
    McpttInfo::MEDIA_TYPE,
    RegroupDocument::MEDIA_TYPE,
    resource_lists::MEDIA_TYPE,
    presence::MEDIA_TYPE,
    settings::MEDIA_TYPE,
    filter::MEDIA_TYPE,
    reginfo::MEDIA_TYPE,
    CONFERENCE,
    LOCATION,
    mbms::MEDIA_TYPE,
];

#[derive(Debug)]
pub(super) struct Content<'a> {
    pub message: &'a Message,
    /// Empty if the message has none. For a third-party REGISTER, that of the client's own.
    pub info: McpttInfo,
    pub regroup: Option<RegroupDocument>,
    /// The entries of the resource list.
    pub listed: Option<Vec<String>>,
    pub status: Option<Status>,
    pub location: Option<Location>,
    pub bearers: Option<Usage>,
    /// Where its SDP takes floor control.
    pub floor: Option<SocketAddr>,
    /// Why a body cannot be read.
    pub fault: Option<String>,
    has_mcptt_body: bool,
}

#[derive(Debug)]
pub(super) enum Location {
    /// It names its user if the server passes it on.
    Report {
        of: Option<String>,
        has_position: bool,
    },
    Request,
    Configuration,
}

/// The state that a PUBLISH or NOTIFY carries.
#[derive(Debug)]
pub(super) enum Status {
    /// A user's groups, and the first client that is named (TS 24.379 §9.3.1).
    Affiliations {
        user: String,
        client: Option<String>,
        groups: Vec<String>,
    },
    Aliases(Vec<String>),
    /// The affiliated members of a group, or the holders of an alias.
    Members {
        of: String,
        users: Vec<String>,
    },
    /// Who is in a call (RFC 4575).
    Roster {
        group: String,
        users: Vec<String>,
    },
}

impl<'a> Content<'a> {
    pub fn of(message: &'a Message) -> Self {
        let info = McpttInfo::new();
        let mut content = Self {
            message,
            info,
            regroup: None,
            listed: None,
            status: None,
            location: None,
            bearers: None,
            floor: None,
            fault: None,
            has_mcptt_body: false,
        };
        if message.body().is_empty() || message.header(Name::ContentEncoding).is_some_and(|name| name != "identity") {
            return content;
        }
        match Parts::of(message, BODY_LIMITS) {
            Err(fault) => content.fault = Some(fault.to_string()),
            Ok(parts) => {
                for (media_type, bytes) in parts.iter() {
                    content.add(media_type, bytes);
                }
            }
        }
        if message.method() == Some(Method::Refer) {
            content.add_referred();
        }
        content
    }

    /// The session identity in a REFER that leaves a call.
    pub fn left_call(&self) -> Option<&'a str> {
        let Ok(ReferTo::Bye(call)) = ReferTo::of(self.message) else { return None };
        Uri::parse(call).ok()?.param("gr").filter(|_| self.message.method() == Some(Method::Refer))
    }

    /// Whether it is an INVITE that sets up a pre-established session: one of MCPTT that names no call.
    pub fn is_pre_establishing(&self) -> bool {
        self.message.method() == Some(Method::Invite)
            && self.floor.is_some()
            && self.info.text(Field::SessionType).is_none()
            && self.message.address(Name::To).is_ok_and(|to| to.tag().is_none() && to.uri().param("gr").is_none())
            && self.is_mcptt()
    }

    /// Whether anything marks the message as MCPTT. If not, it is shown as plain SIP.
    pub fn is_mcptt(&self) -> bool {
        self.has_mcptt_body
            || self.left_call().is_some()
            || self.event() == Some("poc-settings")
            || (self.message.method() == Some(Method::Register)
                && self.message.header(Name::Contact).is_some_and(|contact| contact.contains("+g.3gpp.mcptt")))
            || self.message.headers(Name::AcceptContact).any(|value| value.contains("mcptt"))
            || self.message.header(Name::PAssertedService).is_some_and(|service| service.ends_with("mcptt"))
    }

    pub fn event(&self) -> Option<&'a str> {
        self.message.value(Name::Event).ok().flatten().map(|event| event.word)
    }

    /// The text of the first Warning, which in MCPTT begins with a number (TS 24.379 §4.4).
    pub fn warning(&self) -> Option<&'a str> {
        self.message.header(Name::Warning)?.split('"').nth(1)
    }

    pub fn warning_number(&self) -> Option<u16> {
        self.warning()?.split(' ').next().filter(|number| number.len() == 3)?.parse().ok()
    }

    /// The URI in an address header, less its parameters.
    pub fn uri(&self, name: Name) -> Option<&'a str> {
        Some(self.message.address(name).ok()?.uri().base())
    }

    /// The IMS identity that a client's request speaks for.
    pub fn sender(&self) -> Option<&'a str> {
        match self.message.method() {
            Some(Method::Register) => self.uri(Name::To),
            _ => self
                .uri(Name::PAssertedIdentity)
                .filter(|uri| !uri.starts_with("tel:"))
                .or_else(|| self.uri(Name::From)),
        }
    }

    /// Whether a request outside a dialog has a body that only a server sends to a user.
    pub fn is_to_user(&self) -> bool {
        let from_server = self.info.text(Field::CallingUserId).is_some()
            || self.is_receipt()
            || matches!(self.bearers, Some(Usage::Announcement(_)))
            || match &self.location {
                Some(Location::Report { of, .. }) => of.is_some(),
                Some(_) => self.listed.is_none() && self.info.text(Field::ClientId).is_none(),
                None => false,
            }
            || self.info.text(Field::RequestType).is_some_and(|kind| kind.ends_with("-response"));
        from_server
            && self.recipient().is_some()
            && matches!(self.message.method(), Some(Method::Invite | Method::Message))
    }

    /// The MCPTT ID in a request from a server. To a partner, the same element may name a group.
    pub fn recipient(&self) -> Option<&str> {
        self.info.text(Field::RequestUri).filter(|id| Some(*id) != self.group())
    }

    /// The group that a call, an alert or an emergency is on.
    pub fn group(&self) -> Option<&str> {
        let on_group = match self.info.text(Field::SessionType) {
            Some(kind) => matches!(kind, "prearranged" | "chat" | "adhoc"),
            None => self.event() == Some("conference") || (self.has_indication() && !self.is_receipt()),
        };
        self.info.text(Field::CallingGroupId).or(self.info.text(Field::RequestUri).filter(|_| on_group))
    }

    /// Whether it starts or cancels an emergency, an alert or imminent peril.
    pub fn has_indication(&self) -> bool {
        [Field::Emergency, Field::Alert, Field::ImminentPeril].into_iter().any(|field| self.info.flag(field).is_some())
    }

    /// Whether it tells a client that its alert or cancellation has arrived (TS 24.379 §12.1.3).
    pub fn is_receipt(&self) -> bool {
        self.info.is_set(Field::AlertReceived) || self.info.is_set(Field::EmergencyReceived)
    }

    fn add(&mut self, media_type: &str, bytes: &[u8]) {
        let is = |known: &str| media_type.eq_ignore_ascii_case(known);
        let fault = if let Some(known) = XML_TYPES.into_iter().find(|known| is(known)) {
            self.has_mcptt_body |= known.contains("mcptt");
            self.add_xml(known, bytes).err().map(|fault| format!("{known}: {fault}"))
        } else if is(sdp::MEDIA_TYPE) {
            match Sdp::parse(bytes) {
                Ok(sdp) => {
                    self.floor = floor_address(&sdp);
                    None
                }
                Err(fault) => Some(fault.to_string()),
            }
        } else {
            if is("message/sip") && self.message.method() == Some(Method::Register) {
                self.add_enclosed(bytes);
            }
            None
        };
        self.fault = self.fault.take().or(fault);
    }

    /// Reads a REFER as the INVITE that it stands for (TS 24.379 §10.1.1.3.1.2).
    fn add_referred(&mut self) {
        let Some(entries) = self.listed.take() else { return };
        let first = entries
            .iter()
            .map(|entry| Target::read(entry))
            .find(|target| !target.as_ref().is_ok_and(|it| it.body.is_empty()));
        let fault = match &first {
            Some(Ok(target)) => {
                let (parts, framing) = Parts::salvage_body(target.header(Name::ContentType), &target.body, BODY_LIMITS);
                for (media_type, bytes) in parts.iter() {
                    self.add(media_type, bytes);
                }
                framing.err().map(|fault| fault.to_string())
            }
            Some(Err(fault)) => Some(fault.to_string()),
            None => None,
        };
        // The media are the session's.
        (self.fault, self.floor) = (self.fault.take().or(fault), None);
        let targets: Vec<String> = entries.iter().map(|entry| Target::uri_of(entry).into()).collect();
        match (self.info.text(Field::SessionType), &targets[..]) {
            (Some("prearranged" | "chat"), [call]) if call.contains(";gr=") => {}
            (Some("prearranged" | "chat"), [group]) => {
                self.info = std::mem::take(&mut self.info).with(Field::RequestUri, group);
            }
            _ => self.listed = Some(targets),
        }
    }

    /// TS 24.229 §5.4.1.7
    fn add_enclosed(&mut self, bytes: &[u8]) -> Option<()> {
        let enclosed = Message::parse(bytes.to_vec()).ok().filter(|message| message.method().is_some())?;
        self.add(McpttInfo::MEDIA_TYPE, Parts::of(&enclosed, BODY_LIMITS).ok()?.get(McpttInfo::MEDIA_TYPE)?);
        Some(())
    }

    fn add_xml(&mut self, media_type: &str, bytes: &[u8]) -> Result<(), BodyError> {
        let document = Document::parse(bytes, XmlLimits::default())?;
        match media_type {
            McpttInfo::MEDIA_TYPE => self.info = McpttInfo::read(&document)?,
            RegroupDocument::MEDIA_TYPE => self.regroup = Some(RegroupDocument::read(&document)?),
            resource_lists::MEDIA_TYPE => self.listed = Some(resource_lists::read(&document)?),
            presence::MEDIA_TYPE => {
                self.status = read_presence(&document, self.has_mcptt_body)?;
                self.has_mcptt_body |= self.status.is_some();
            }
            LOCATION => {
                self.location = LocationInfo::read(&document).ok().map(|info| match info {
                    LocationInfo::Report(report) => Location::Report {
                        of: report.user().map(String::from),
                        has_position: report.position.is_some(),
                    },
                    LocationInfo::Request { .. } => Location::Request,
                    LocationInfo::Configuration(_) => Location::Configuration,
                });
            }
            mbms::MEDIA_TYPE => self.bearers = Some(Usage::read(&document)?),
            CONFERENCE => {
                let root = document.root("conference-info")?;
                let present = root
                    .all("user")
                    .filter(|user| user.all("status").next().and_then(|status| status.value()) != Some("disconnected"));
                let users = present.filter_map(|user| user.attribute("entity")).collect();
                self.status = Some(Status::Roster { group: root.attribute("entity").unwrap_or_default(), users });
            }
            _ => {}
        }
        Ok(())
    }
}

fn floor_address(sdp: &Sdp<'_>) -> Option<SocketAddr> {
    let stream = sdp.media.iter().find(|media| media.port != 0 && media.formats().any(|format| format == "MCPTT"))?;
    Some(SocketAddr::new(sdp.address(stream)?, stream.port))
}

/// Gives `None` for the presence of an ordinary telephone.
fn read_presence(document: &Document<'_>, is_mcptt: bool) -> Result<Option<Status>, BodyError> {
    let root = document.root("presence")?;
    let entity = root.attribute("entity").unwrap_or_default();
    let attributes = |element: &str, name: &str| {
        let mut seen = crate::support::Set::default();
        let values = root.all(element).filter_map(|element| element.attribute(name));
        values.filter(|value| seen.insert(value.clone())).collect::<Vec<_>>()
    };
    let any = |element: &str, name: &str| root.all(element).any(|element| element.attribute(name).is_some());
    Ok(if any("affiliation", "client") || any("functionalAlias", "user") {
        Some(Status::Members { of: entity, users: attributes("tuple", "id") })
    } else if root.declares(ALIASES) || root.all("functionalAlias").next().is_some() {
        Some(Status::Aliases(attributes("functionalAlias", "functionalAliasID")))
    } else if is_mcptt || root.declares(AFFILIATIONS) || any("affiliation", "group") {
        let client = root.child("tuple").and_then(|tuple| tuple.attribute("id"));
        Some(Status::Affiliations { user: entity, client, groups: attributes("affiliation", "group") })
    } else {
        None
    })
}
