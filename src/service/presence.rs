//! What affiliation and functional aliases have in common: both are published with `Event: presence`
//! (TS 24.379 §9.2.2.2.3, §9A.2.2.2.3).

use super::base::{ClientKey, Context, Rejection, Request, Sender};
use crate::body::Field;
use crate::body::identity::McpttId;
use crate::body::presence::{self, Publication};
use crate::sip::dialog::{MAX_EXPIRES, Publications};
use crate::sip::{Name, Reply, StatusCode};

/// A PUBLISH that is about to replace a set of groups or aliases.
#[derive(Debug)]
pub(super) struct Publish<'a> {
    pub request: &'a Request<'a>,
    pub document: Option<Publication>,
}

/// What a PUBLISH does to the set.
#[derive(Debug)]
pub(super) enum Effect<'a> {
    Replace(&'a [String]),
    Keep,
}

impl<'a> Publish<'a> {
    pub fn read(request: &'a Request<'a>) -> Result<Self, Rejection> {
        let document =
            request.bodies.document(presence::MEDIA_TYPE)?.map(|document| Publication::read(&document)).transpose()?;
        Ok(Self { request, document })
    }

    /// The client whose publication `SIP-If-Match` names.
    pub fn tagged(&self, publications: &Publications<ClientKey>) -> Option<ClientKey> {
        publications.owner(self.request.message.header(Name::SipIfMatch)?)
    }

    pub fn client_id(&self) -> Option<&str> {
        self.document.as_ref()?.client.as_deref()
    }

    pub fn id(&self) -> Option<&str> {
        self.document.as_ref()?.id.as_deref()
    }

    /// Of a user's own publication, the tuple or the entity tag may be all that names the client.
    pub fn sender(&self, cx: &Context<'_>, publications: &Publications<ClientKey>) -> Result<Sender, Rejection> {
        let sender = self.request.sender(cx);
        let about_another =
            sender.as_ref().is_ok_and(|sender| self.request.served_user(sender).as_ref() != Some(&sender.user.id));
        if about_another || self.request.info().text(Field::ClientId).is_some() {
            return sender;
        }
        let tagged = self.tagged(publications).map(|client| cx.clients()[client].binding.id.as_str());
        Sender::of(cx, self.request.incoming, self.client_id().or(tagged))
    }

    /// Checks Expires and the entity tag. A list counts whatever the tag, but only if it is about `user`.
    pub fn effect(
        &self,
        user: &McpttId,
        client: Option<ClientKey>,
        publications: &Publications<ClientKey>,
    ) -> Result<Effect<'_>, Rejection> {
        let removes = is_removal(self.request)?;
        match (&self.document, self.request.message.header(Name::SipIfMatch)) {
            (Some(document), _) if McpttId::parse(&document.entity).as_ref() != Some(user) => Ok(Effect::Keep),
            (Some(document), _) if !removes => Ok(Effect::Replace(&document.wanted)),
            (None, Some(_)) if client.is_none() || self.tagged(publications) != client => Err(Rejection::new(
                StatusCode::ConditionalRequestFailed,
                "SIP-If-Match names no publication of this client",
            )),
            _ if removes => Ok(Effect::Replace(&[])),
            (_, Some(_)) => Ok(Effect::Keep),
            (_, None) => Err(Rejection::malformed("neither a PIDF body nor SIP-If-Match")),
        }
    }

    /// Sends the 200, which says nothing of any group or alias, and renews the entity tag.
    pub fn accept(&self, cx: &mut Context<'_>, client: Option<ClientKey>, publications: &mut Publications<ClientKey>) {
        let seconds = if matches!(is_removal(self.request), Ok(true)) { 0 } else { MAX_EXPIRES };
        let tag = cx.token();
        cx.reply(self.request.incoming.key, &Reply::ok().header(Name::Expires, seconds).header(Name::SipETag, tag));
        match (client, seconds) {
            (Some(client), 0) => publications.remove(client),
            (Some(client), _) => publications.put(client, tag, cx.after_seconds(seconds)),
            (None, _) => {}
        }
    }
}

/// Such state lasts for ever or not at all: any other Expires gets 423.
pub(super) fn is_removal(request: &Request<'_>) -> Result<bool, Rejection> {
    match request.message.number(Name::Expires)? {
        Some(0) => Ok(true),
        Some(u32::MAX) => Ok(false),
        _ => Err(Rejection::new(StatusCode::IntervalTooBrief, "Expires is neither 0 nor 4294967295")
            .header(Name::MinExpires, u32::MAX)),
    }
}
