//! A request from a client: its bodies, its feature tags and who sent it.

use super::{Context, MessageKind, Rejection, Sender, Warning};
use crate::body::identity::{GroupId, McpttId};
use crate::body::{Document, Field, McpttInfo, UnknownElements, XmlLimits, location, resource_lists};
use crate::media::Offer;
use crate::sip::dialog::SessionKey;
use crate::sip::refer::Target;
use crate::sip::transaction::Incoming;
use crate::sip::{Checked, Method, Name, Params, ParseError, Parts, StatusCode, Value, sdp};
use crate::support::Token;

const SIGNATURE: &str = "application/vnd.3gpp.mcptt-signed+xml";

/// The bodies of a message: a request outside a dialog, or a change to a call.
#[derive(Debug)]
pub(crate) struct Bodies<'a> {
    pub parts: Parts<'a>,
    /// Empty if the message has none.
    pub info: McpttInfo,
    limits: XmlLimits,
    is_urgent: bool,
}

impl<'a> Bodies<'a> {
    pub fn read(cx: &Context<'_>, message: &'a crate::sip::Message) -> Result<Self, Rejection> {
        Self::of(cx, message.method(), Parts::salvage(message, cx.settings().sip.body))
    }

    /// Those of a request that a URI describes, which have the same limits.
    pub fn described(cx: &Context<'_>, target: &'a Target<'_>) -> Result<Self, Rejection> {
        let parts = Parts::salvage_body(target.header(Name::ContentType), &target.body, cx.settings().sip.body);
        Self::of(cx, Some(Method::Invite), parts)
    }

    fn of(
        cx: &Context<'_>,
        method: Option<Method>,
        (parts, framing): (Parts<'a>, Result<(), ParseError>),
    ) -> Result<Self, Rejection> {
        let limits = XmlLimits { depth: cx.settings().limits.xml_depth };
        let mut bodies = Self { parts, info: McpttInfo::new(), limits, is_urgent: false };
        if let Some(document) =
            bodies.document(McpttInfo::MEDIA_TYPE).map_err(|fault| framing.err().map_or(fault, Rejection::from))?
        {
            bodies.info = McpttInfo::read(&document)?;
        }
        bodies.is_urgent = bodies.claims_priority(method);
        // A priority request is not refused for a flaw in another part; the core vouches for its sender.
        if bodies.is_urgent() {
            return Ok(bodies);
        }
        framing?;
        // TS 24.379 §6.6.3
        if bodies.parts.get(SIGNATURE).is_some() {
            return Err(Rejection::forbidden(
                Warning::IntegrityCheckFailed,
                "the XML is signed, and the server holds no keys",
            ));
        }
        Ok(bodies)
    }

    /// The XML body of this type, if there is one.
    pub fn document(&self, media_type: &str) -> Result<Option<Document<'a>>, Rejection> {
        Ok(self.parts.get(media_type).map(|bytes| Document::parse(bytes, self.limits)).transpose()?)
    }

    pub fn offer(&self, cx: &Context<'_>) -> Result<Offer<'a>, Rejection> {
        let missing = || Rejection::new(StatusCode::NotAcceptableHere, "the INVITE has no SDP offer");
        Ok(Offer::read(cx.media(), self.parts.get(sdp::MEDIA_TYPE).ok_or_else(missing)?)?)
    }

    /// The entries of the resource list, if there is one.
    pub fn recipients(&self) -> Result<Option<Vec<String>>, Rejection> {
        Ok(self.document(resource_lists::MEDIA_TYPE)?.map(|document| resource_lists::read(&document)).transpose()?)
    }

    /// The one user that the resource list names.
    pub fn recipient(&self) -> Result<McpttId, Rejection> {
        let recipient = match self.recipients()?.as_deref() {
            Some([only]) => McpttId::parse(only),
            _ => None,
        };
        recipient.ok_or_else(|| {
            Rejection::forbidden(Warning::NoCalledParty, "the resource list does not name exactly one user")
        })
    }

    /// What its mcptt-info has that we do not know. Only radios can use that, so it is read only if there are any.
    pub fn unknown_elements(&self, cx: &Context<'_>) -> UnknownElements {
        let has_radios = cx.directory().partners.iter().any(|partner| partner.is_interworking);
        self.parts.get(McpttInfo::MEDIA_TYPE).filter(|_| has_radios).map(UnknownElements::read).unwrap_or_default()
    }

    pub fn has_location(&self) -> bool {
        self.parts.get(location::MEDIA_TYPE).is_some()
    }

    /// Whether it claims an emergency, an alert or imminent peril.
    pub fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    /// What it is about, if it is a MESSAGE.
    pub fn message_kind(&self) -> MessageKind {
        MessageKind::of(&self.parts, &self.info)
    }

    /// An indication counts for nothing in a request that asks for something else.
    fn claims_priority(&self, method: Option<Method>) -> bool {
        self.info.claims_priority()
            && match method {
                Some(Method::Message) => self.message_kind() == MessageKind::Indications,
                Some(Method::Register | Method::Publish | Method::Subscribe) => false,
                _ => true,
            }
    }
}

/// A request outside a dialog, from a trusted source.
#[derive(Debug)]
pub(crate) struct Request<'a> {
    pub incoming: &'a Incoming,
    pub message: &'a Checked,
    pub bodies: Bodies<'a>,
    /// If it is an INVITE that a REFER stands for, the pre-established session that is to carry the call.
    pub carrier: Option<SessionKey>,
}

impl<'a> Request<'a> {
    pub fn read(cx: &Context<'_>, incoming: &'a Incoming) -> Result<Self, Rejection> {
        Ok(Self { incoming, message: &incoming.message, bodies: Bodies::read(cx, &incoming.message)?, carrier: None })
    }

    pub fn info(&self) -> &McpttInfo {
        &self.bodies.info
    }

    pub fn sender(&self, cx: &Context<'_>) -> Result<Sender, Rejection> {
        let named = Sender::of(cx, self.incoming, self.info().text(Field::ClientId));
        // Nor is it refused for a wrong client ID, if the identity leaves no doubt of the user.
        named
            .or_else(|unknown| if self.bodies.is_urgent() { Sender::of(cx, self.incoming, None) } else { Err(unknown) })
    }

    /// An INVITE needs both feature tags in Accept-Contact; a MESSAGE needs that of the ICSI.
    pub fn require_feature_tags(&self) -> Result<(), Rejection> {
        // The INVITE of the session had them.
        if self.carrier.is_some() {
            return Ok(());
        }
        let (mut icsi, mut media) = (false, self.message.method() != Method::Invite);
        for Value { params, .. } in self.message.values(Name::AcceptContact).filter_map(Value::parse) {
            (icsi, media) = (icsi || has_icsi_tag(&params), media || has_media_tag(&params));
        }
        if icsi && media {
            return Ok(());
        }
        Err(Rejection::new(StatusCode::Forbidden, "Accept-Contact lacks the MCPTT feature tags"))
    }

    /// The group that it is about.
    pub fn group(&self) -> Option<GroupId> {
        GroupId::parse(self.info().text(Field::RequestUri)?)
    }

    /// The session identity in its Request-URI; `Some(None)` for one that cannot be ours.
    pub fn session_identity(&self) -> Option<Option<Token>> {
        self.message.request_uri()?.param("gr").map(Token::parse)
    }

    /// The user whose state a PUBLISH or SUBSCRIBE is about: the sender, unless it names another.
    pub fn served_user(&self, sender: &Sender) -> Option<McpttId> {
        self.info().text(Field::RequestUri).map_or_else(|| Some(sender.user.id.clone()), McpttId::parse)
    }
}

impl Sender {
    /// The user who is bound to an asserted identity (TS 24.379 §7.3). Nothing in a body can name
    /// another. Without a client ID it is the client that the request came from, else the latest.
    pub fn of(cx: &Context<'_>, request: &Incoming, client_id: Option<&str>) -> Result<Self, Rejection> {
        let unknown = |reason: &str| Rejection::warned(StatusCode::NotFound, Warning::UserUnknown, reason);
        let mut bound = cx.clients_behind(request);
        let mut named = bound
            .by_ref()
            .map(|key| (key, &cx.clients()[key]))
            .filter(|(_, client)| client_id.is_none_or(|id| client.binding.id.as_str() == id));
        let mut best = named.next().ok_or_else(|| unknown("no such client is logged on at the asserted identity"))?;
        let rank = |client: &super::Client| (client.binding.path.flow == request.path.flow, client.binding.rank);
        for other in named {
            if other.1.user.id != best.1.user.id {
                return Err(unknown("several users share the asserted identity, and no client ID tells them apart"));
            }
            if rank(other.1) > rank(best.1) {
                best = other;
            }
        }
        tracing::debug!("the sender is {}, logged on with profile {}", best.1.user, best.1.binding.profile_index);
        Ok(best.1.as_sender(best.0))
    }
}

/// Whether a Contact claims MCPTT, by either tag.
pub(crate) fn has_mcptt_tags(params: &Params<'_>) -> bool {
    has_media_tag(params) || has_icsi_tag(params)
}

fn has_media_tag(params: &Params<'_>) -> bool {
    params.get("+g.3gpp.mcptt").is_some_and(|value| !value.eq_ignore_ascii_case("false"))
}

fn has_icsi_tag(params: &Params<'_>) -> bool {
    let spellings = ["urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt", super::ICSI];
    let services = params.get("+g.3gpp.icsi-ref").unwrap_or_default().split(',');
    services.map(str::trim_ascii).any(|service| spellings.iter().any(|spelling| service.eq_ignore_ascii_case(spelling)))
}
