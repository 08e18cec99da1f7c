//! Calling and leaving by REFER (TS 24.379 §10.1.1.3.1.2, §11.1.1.3.1.2, §10.1.1.3.3.2).

use super::PreEstablished;
use super::state::{Stage, State};
use crate::body::{Document, Field, McpttInfo, XmlLimits, location, resource_lists};
use crate::service::base::{Bodies, Carrier, Context, Rejection, Sender, Warning};
use crate::service::call::refer_accepted;
use crate::sip::dialog::SessionKey;
use crate::sip::refer::{ReferTo, Target};
use crate::sip::transaction::Incoming;
use crate::sip::{Body, Checked, Content, Method, Name, StatusCode, Uri, sdp};
use crate::support::Token;

/// The INVITE that a REFER stands for. It has the REFER's transaction, so its refusal is the REFER's.
#[derive(Debug)]
pub(in crate::service) struct Referred {
    pub invite: Incoming,
    pub carrier: SessionKey,
}

impl PreEstablished {
    /// Gives the call that is asked for. A REFER that leaves a call is dealt with here.
    pub fn refer(&mut self, cx: &mut Context<'_>, refer: &Incoming) -> Result<Option<Referred>, Rejection> {
        let (key, message) = (self.find(cx, refer)?, &refer.message);
        let invite = match ReferTo::of(message)? {
            ReferTo::Bye(call) => return self.leave(cx, key, refer, call).map(|()| None),
            ReferTo::List(id) => invite_for(cx, cx.carriers().get(key).ok_or_else(no_session)?, message, &id)?,
            ReferTo::Other => return Err(no_called_party("Refer-To names neither a list nor a BYE")),
        };
        let is_booked = cx.carriers().get(key).is_some_and(|carrier| carrier.booking.is_some());
        if is_booked || !matches!(self.sessions[&key].state, State::Idle) {
            return Err(Rejection::new(StatusCode::BusyHere, "the pre-established session carries a call"));
        }
        require_no_subscription(message)?;
        Ok(Some(Referred { invite: Incoming { message: invite, ..*refer }, carrier: key }))
    }

    /// The session that a REFER is for. It names the dialog, unless it is in it.
    fn find(&self, cx: &Context<'_>, refer: &Incoming) -> Result<SessionKey, Rejection> {
        let (message, mut senders) = (&refer.message, cx.clients_behind(refer).peekable());
        if senders.peek().is_none() {
            Sender::of(cx, refer, None)?;
        }
        let identity = message.request_uri().and_then(|uri| Token::parse(uri.param("gr")?));
        let key = *identity.and_then(|identity| self.by_identity.get(&identity)).ok_or_else(no_session)?;
        let (carrier, dialog) = cx.carriers().get(key).zip(cx.sip().dialog(key)).ok_or_else(no_session)?;
        if !senders.any(|client| client == carrier.client) {
            return Err(unknown("the pre-established session is another client's"));
        }
        let is_within = dialog.matches(message) && Token::parse(message.recipient_tag()) == Some(dialog.local_tag());
        match message.header(Name::TargetDialog) {
            Some(named) if dialog.is_named_by(named) && (is_within || message.recipient_tag().is_empty()) => Ok(key),
            None if is_within => Ok(key),
            _ => Err(unknown("Target-Dialog is missing, or is not the dialog of the pre-established session")),
        }
    }

    /// A client that has had no Connect knows no session identity, and names its session.
    fn leave(&mut self, cx: &mut Context<'_>, key: SessionKey, refer: &Incoming, call: &str) -> Result<(), Rejection> {
        let identity_in = |uri: &str| Token::parse(Uri::parse(uri).ok()?.param("gr")?);
        let (session, named) = (&self.sessions[&key], identity_in(call));
        let leg = session.leg().ok_or_else(|| unknown("the pre-established session carries no call"))?;
        let is_unconnected = matches!(leg.stage, Stage::Calling(..));
        if !is_unconnected && named != Some(session.identity) && named != identity_in(&leg.identity.uri) {
            return Err(unknown("Refer-To is not the call that the pre-established session carries"));
        }
        require_no_subscription(&refer.message)?;
        cx.reply(refer.key, &refer_accepted());
        leg.decline(cx, 603);
        self.take_leg(cx, key);
        self.settle(cx, key);
        Ok(())
    }
}

/// The entries of the list say whom to call, and the first that has a body says how. The media are the session's.
fn invite_for(cx: &Context<'_>, carrier: &Carrier, refer: &Checked, id: &str) -> Result<Checked, Rejection> {
    let outer = Bodies::read(cx, refer)?;
    let is_whole_body = refer.header(Name::ContentId).is_some_and(|own| own.trim_matches(['<', '>']) == id);
    let list = outer.parts.with_id(resource_lists::MEDIA_TYPE, id);
    let list = list.or_else(|| outer.parts.get(resource_lists::MEDIA_TYPE).filter(|_| is_whole_body));
    let list = list.ok_or_else(|| no_called_party("no resource list has the Content-ID that Refer-To names"))?;
    let entries = resource_lists::read(&Document::parse(list, XmlLimits { depth: cx.settings().limits.xml_depth })?)?;
    let mut target = None;
    for entry in &entries {
        let read = Target::read(entry).map_err(Rejection::malformed)?;
        target = target.filter(|first: &Target<'_>| !first.body.is_empty() || read.body.is_empty()).or(Some(read));
    }
    let target = target.ok_or_else(|| no_called_party("the resource list is empty"))?;
    let inner = Bodies::described(cx, &target)?;
    let part = |media_type| inner.parts.get(media_type).or_else(|| outer.parts.get(media_type));

    let mut info = if inner.info == McpttInfo::new() { &outer.info } else { &inner.info }.clone();
    let client_id = &cx.clients().get(carrier.client).ok_or_else(no_session)?.binding.id;
    let names_another = info.text(Field::ClientId).is_some_and(|id| id != client_id.as_str());
    if names_another && !info.claims_priority() {
        return Err(unknown("the pre-established session is another client's"));
    }
    let session_type = info.text(Field::SessionType);
    if entries.len() > 1 && session_type != Some("first-to-answer") {
        return Err(no_called_party("the resource list has several entries, and the call is not first-to-answer"));
    }
    let is_private = matches!(session_type, Some("private" | "first-to-answer" | "ambient-listening"));
    let terms = match part(sdp::MEDIA_TYPE) {
        Some(description) => carrier.media.terms_asked(cx.media(), description, is_private)?,
        None => carrier.media.terms.clone(),
    };
    let mut content = Content::default().body(Body::new(sdp::MEDIA_TYPE, carrier.media.describe(&terms)));
    for name in [Name::AnswerMode, Name::PrivAnswerMode] {
        if let Some(value) = target.header(name) {
            content.headers.push(name, value);
        }
    }
    // To rejoin a call, the entry is its session identity.
    let rejoined = Uri::parse(target.uri).ok().filter(|uri| !is_private && uri.param("gr").is_some());
    if is_private {
        content.bodies.push(resource_lists::write(entries.iter().map(|entry| Target::uri_of(entry))));
    } else if rejoined.is_none() {
        info = info.with(Field::RequestUri, target.uri);
    }
    content.bodies.push(info.with(Field::ClientId, client_id).to_body());
    content.bodies.extend(part(location::MEDIA_TYPE).map(|report| Body::new(location::MEDIA_TYPE, report)));
    let uri = rejoined.map_or(cx.settings().psi[0].as_str(), |uri| uri.as_str());
    Ok(refer.recast(Method::Invite, uri, &content)?)
}

/// We send no NOTIFY, so the client must expect none (RFC 4488 §4).
fn require_no_subscription(refer: &Checked) -> Result<(), Rejection> {
    if refer.value(Name::ReferSub)?.is_some_and(|value| value.is("false")) {
        return Ok(());
    }
    Err(Rejection::new(StatusCode::ExtensionRequired, "Refer-Sub is not false").header(Name::Require, "norefersub"))
}

fn unknown(reason: &str) -> Rejection {
    Rejection::new(StatusCode::CallTransactionDoesNotExist, reason)
}

fn no_session() -> Rejection {
    unknown("the Request-URI is no pre-established session")
}

fn no_called_party(reason: &str) -> Rejection {
    Rejection::forbidden(Warning::NoCalledParty, reason)
}
