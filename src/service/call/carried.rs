//! Puts a leg on a pre-established session (TS 24.379 §6.3.2.2.5.3, §6.3.2.2.6.3, §10.1.1.3.1.2).

use crate::body::settings::AnswerMode;
use crate::body::{Field, McpttInfo};
use crate::media::call_control::{Cause, Connect, Identity};
use crate::media::pre_established::CallMedia;
use crate::service::base::{Booking, Carrier, Context, Reach, Request};
use crate::sip::dialog::{Command, SessionKey};
use crate::sip::{Address, Content, Name, Reply, sdp};

/// How a client that has a session is invited.
pub(super) enum Way {
    /// By this session.
    Carried(SessionKey, Box<Booking>),
    /// By an INVITE, which takes the place of this session.
    Replacing(SessionKey),
    Ordinary,
}

/// No NOTIFY follows (RFC 4488).
pub(crate) fn refer_accepted() -> Reply {
    Reply::ok().header(Name::ReferSub, "false")
}

/// The leg of a caller whose request was a REFER. That is answered now, before anyone is invited.
pub(super) fn open(cx: &mut Context<'_>, request: &Request<'_>, offer: &[u8], contact: &str) -> Option<SessionKey> {
    let (carrier, info) = (request.carrier?, request.info());
    let leg = cx.sessions().carry(carrier, offer.into(), Command::Open)?;
    cx.reply(request.incoming.key, &refer_accepted());
    let identity = identity(info, contact);
    // A private call knows no imminent peril.
    let priorities = &[Field::Emergency, Field::ImminentPeril][..if identity.is_private() { 1 } else { 2 }];
    let group = info.text(Field::RequestUri).filter(|_| !identity.is_private()).map(String::from);
    let connect = Connect { identity, group, is_confirmed: Some(true), ..Connect::default() };
    let indications = McpttInfo::new().copying(info, priorities);
    cx.carriers_mut().get_mut(carrier)?.booking = Some(Box::new(Booking { connect, port: None, indications }));
    Some(leg)
}

/// `content` is that of the INVITE.
pub(super) fn way_to(cx: &Context<'_>, reach: &Reach, contact: &str, content: &Content) -> Way {
    let is_free = |carrier: &Carrier| {
        let is_replaced = carrier.replacement.is_some_and(|leg| cx.sip().dialog(leg).is_some());
        carrier.is_idle && carrier.booking.is_none() && !is_replaced
    };
    // The newest first, for a client that has restarted knows no other.
    let sessions = reach.clients.iter().flat_map(|client| cx.carriers().of_client(*client).iter().rev());
    // One that has just ended is still listed.
    let sessions = sessions.filter(|key| cx.sip().dialog(**key).is_some());
    let mut sessions =
        sessions.filter_map(|key| Some((*key, cx.carriers().get(*key).filter(|it| is_free(it))?))).peekable();
    let Some(&(first, _)) = sessions.peek() else { return Way::Ordinary };
    let is_automatic = content.headers.get(Name::AnswerMode) == Some(AnswerMode::Automatic.header());
    let is_special = [Name::ResourcePriority, Name::PrivAnswerMode].iter().any(|it| content.headers.get(*it).is_some());
    // Clients that share an identity all ring for one INVITE, and no dialog is that of them all.
    if reach.clients.len() > 1 && (is_special || !is_automatic) {
        return Way::Ordinary;
    }
    if is_special {
        return Way::Replacing(first);
    }
    let call = content.find(sdp::MEDIA_TYPE).and_then(|offer| CallMedia::read(cx.media(), offer));
    let Some(call) = call else { return Way::Ordinary };
    let Some((key, carrier)) = sessions.find(|(_, carrier)| carrier.media.fits(&call)) else { return Way::Ordinary };
    let info = content.find(McpttInfo::MEDIA_TYPE).and_then(|xml| McpttInfo::parse(xml).ok()).unwrap_or_default();
    let connect = Connect {
        identity: identity(&info, contact),
        group: info.text(Field::CallingGroupId).map(String::from),
        streams: Some(carrier.media.streams(call.has_floor_control)),
        is_confirmed: Some(!is_automatic),
        inviting: info.text(Field::CallingUserId).map(String::from),
        key: call.key,
        ..Connect::default()
    };
    // Connect has no room to say that a call was forwarded or transferred.
    let has_history = info.is_set(Field::CallForwarding) || info.is_set(Field::CallTransfer);
    if !connect.fits() || (is_automatic && has_history && !cx.settings().pre_established.connects_forwarded_calls) {
        return Way::Ordinary;
    }
    Way::Carried(key, Box::new(Booking { connect, port: Some(call.port), indications: McpttInfo::new() }))
}

/// The leg of a callee on a session that is free. Its description is known before it answers.
pub(super) fn invite(cx: &mut Context<'_>, key: SessionKey, booking: Box<Booking>, content: Content) -> SessionKey {
    let carrier = cx.carriers_mut().get_mut(key).expect("it has just been chosen");
    let mut terms = carrier.media.terms.clone();
    terms.floor.take_if(|_| matches!(booking.connect.streams, Some([_, 0])));
    let description = carrier.media.describe(&terms);
    carrier.booking = Some(booking);
    cx.sessions().carry(key, description, Command::Invite(content)).expect("it has just been found to be up")
}

/// Gives the Disconnect on each of these legs a cause.
pub(crate) fn explain_end(cx: &mut Context<'_>, legs: impl Iterator<Item = SessionKey>, cause: Cause) {
    for leg in legs.take(if cx.carriers().is_empty() { 0 } else { usize::MAX }) {
        if let Some(carrier) = cx.sip().carrier_of(leg).and_then(|key| cx.carriers_mut().get_mut(key)) {
            carrier.cause = Some(cause);
        }
    }
}

fn identity(info: &McpttInfo, contact: &str) -> Identity {
    Identity::new(info.text(Field::SessionType), Address::parse(contact).map_or("", |it| it.uri().as_str()))
}
