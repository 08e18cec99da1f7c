//! The poc-settings event: authorisation, settings, profile selection and log-off by PUBLISH
//! (TS 24.379 §7.3.3 to §7.3.5, RFC 3903), and subscription to the settings (§7.3.6).

use super::registrar::identity_of;
use super::{Admitted, Authorisation, failed, multiple_devices};
use crate::body::Field;
use crate::body::identity::McpttId;
use crate::body::settings::{self, Settings};
use crate::service::base::{
    Client, ClientKey, Context, Rejection, Request, Sender, Topic, Warning, asserted_identities,
};
use crate::sip::dialog::MAX_EXPIRES;
use crate::sip::{Name, Reply, StatusCode};

impl Authorisation {
    pub fn publish(&mut self, cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Rejection> {
        let seconds = request.message.number(Name::Expires)?.unwrap_or(MAX_EXPIRES).min(MAX_EXPIRES);
        let mut reply = Reply::ok();
        // A client that has registered with us has proved who it is, and needs no token.
        let is_newly_registered = request.incoming.path.is_pinned() && request.sender(cx).is_err();
        let key = match (seconds, request.info().text(Field::AccessToken).is_some() || is_newly_registered) {
            (1.., true) => {
                let key = self.authorise(cx, request)?;
                reply.content.bodies.extend(multiple_devices(cx, &cx.clients()[key].user));
                key
            }
            (1.., false) => self.change_settings(cx, request)?,
            (0, _) => self.publisher(cx, request)?,
        };
        self.note_client_type(cx, key, request.message);
        let seconds = seconds.min(cx.clients().abilities(&[key]).max_expires.unwrap_or(seconds));
        let tag = cx.token();
        cx.reply(request.incoming.key, &reply.header(Name::Expires, seconds).header(Name::SipETag, tag));
        if seconds == 0 {
            self.log_off(cx, key, "it asked to");
        } else {
            self.settings.put(key, tag, cx.after_seconds(seconds));
            self.save(cx, key);
        }
        Ok(())
    }

    pub fn subscribe(cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Rejection> {
        let sender = request.sender(cx)?;
        if request.served_user(&sender).as_ref() != Some(&sender.user.id) {
            return Err(Rejection::new(StatusCode::Forbidden, "users see only their own service settings"));
        }
        cx.subscribe(request, Some(sender.client), Topic::Settings(sender.user.id.clone()), settings::MEDIA_TYPE)
    }

    /// §7.3.3
    fn authorise(&mut self, cx: &mut Context<'_>, request: &Request<'_>) -> Result<ClientKey, Rejection> {
        let settings = read_settings(request, request.info().text(Field::ClientId).unwrap_or_default())?;
        let mut admitted = Self::admit_publisher(cx, request)?;
        if self.tagged(request)?.is_some_and(|owner| Some(owner) != admitted.existing) {
            return Err(unknown_tag());
        }
        if let Some(settings) = settings
            && let Err(index) = apply(&mut admitted.client, settings)
        {
            // Some clients always send 0, and must still be able to log on.
            let client = &mut admitted.client;
            tracing::info!(
                user = client.user.id.as_str(),
                index,
                "no profile has the index; the pre-selected one is active"
            );
            let _ = apply(client, Settings { profile_index: None, ..settings });
            client.binding.unknown_index = Some(index);
        }
        Ok(self.bind(cx, admitted))
    }

    /// On a client's own flow only the user who has registered by it can log on.
    fn admit_publisher(cx: &Context<'_>, request: &Request<'_>) -> Result<Admitted, Rejection> {
        let (message, info, path) = (request.message, request.info(), request.incoming.path);
        let Some(user) = cx.flows().user_on(path.flow).and_then(|id| cx.user(id)) else {
            let identity = asserted_identities(message).min_by_key(|identity| identity.as_str().starts_with("tel:"));
            let identity =
                identity.ok_or_else(|| Rejection::new(StatusCode::Forbidden, "the core has asserted no identity"))?;
            return Self::admit(cx, message, info, identity, path);
        };
        let named = match info.text(Field::AccessToken) {
            Some(token) => Some(
                cx.settings().keys.verify(token, cx.wall_time(cx.now())).map_err(|error| failed(error.to_string()))?,
            ),
            None => info.text(Field::RequestUri).and_then(McpttId::parse),
        };
        if let Some(other) = named.filter(|named| *named != user.id) {
            return Err(failed(format!("{user} has registered by this flow, and cannot log on as {other}")));
        }
        let identity = identity_of(&user.id);
        Self::admit_user(cx, message, info, user, identity, path)
    }

    /// §7.3.4. The index is checked before the 200, so that a failure can be reported.
    fn change_settings(&mut self, cx: &mut Context<'_>, request: &Request<'_>) -> Result<ClientKey, Rejection> {
        let key = self.publisher(cx, request)?;
        let Client { user, profile, binding } = &cx.clients()[key];
        let Some(settings) = read_settings(request, binding.id.as_str())? else {
            return match request.message.header(Name::SipIfMatch) {
                Some(_) => Ok(key),
                None => Err(Rejection::malformed("neither settings nor SIP-If-Match")),
            };
        };
        let mut client = Client { user: user.clone(), profile: profile.clone(), binding: binding.clone() };
        apply(&mut client, settings).map_err(|index| {
            Rejection::forbidden(
                Warning::NotAllowedDueTo("unknown user profile"),
                format!("{user} has no enabled profile {index}"),
            )
        })?;
        if client.binding.profile_index != binding.profile_index {
            client.binding.rank = cx.clients().next_rank();
        }
        self.update(cx, key, client);
        Ok(key)
    }

    /// The client that a PUBLISH without a token speaks for.
    fn publisher(&self, cx: &Context<'_>, request: &Request<'_>) -> Result<ClientKey, Rejection> {
        let named = request.info().text(Field::ClientId);
        let tagged = self.tagged(request);
        let owner = tagged.as_ref().ok().copied().flatten();
        let sender = Sender::of(cx, request.incoming, named.or(owner.map(|key| cx.clients()[key].binding.id.as_str())));
        let sender = sender.ok().filter(|sender| request.served_user(sender).as_ref() == Some(&sender.user.id));
        let is_change = request.bodies.parts.get(settings::MEDIA_TYPE).is_some()
            && request.message.number(Name::Expires)? != Some(0);
        match (sender, tagged) {
            (Some(sender), Ok(owner)) if owner.is_none_or(|owner| owner == sender.client) => Ok(sender.client),
            (None, tagged) if is_change || matches!(tagged, Ok(None)) => Err(Rejection::new(
                StatusCode::NotFound,
                "no such client of that user is logged on at the asserted identity",
            )),
            _ => Err(unknown_tag()),
        }
    }

    /// The client whose publication `SIP-If-Match` names, if the header is there.
    fn tagged(&self, request: &Request<'_>) -> Result<Option<ClientKey>, Rejection> {
        request.message.header(Name::SipIfMatch).map(|tag| self.settings.owner(tag).ok_or_else(unknown_tag)).transpose()
    }
}

fn unknown_tag() -> Rejection {
    Rejection::new(StatusCode::ConditionalRequestFailed, "SIP-If-Match names no publication of this client")
}

fn read_settings(request: &Request<'_>, client_id: &str) -> Result<Option<Settings>, Rejection> {
    Ok(request
        .bodies
        .document(settings::MEDIA_TYPE)?
        .map(|document| settings::read(&document, client_id))
        .transpose()?)
}

/// Fails with an index that names no enabled profile. No index selects the pre-selected profile.
fn apply(client: &mut Client, settings: Settings) -> Result<(), u32> {
    let index = match settings.profile_index {
        Some(index) if client.binding.unknown_index == Some(index) => client.binding.profile_index,
        Some(index) => index,
        None => client.user.preselected().unwrap_or_default(),
    };
    client.profile = client.user.profile(index).ok_or(index)?.clone();
    client.binding.profile_index = index;
    client.binding.answer_mode = settings.answer_mode;
    Ok(())
}
