//! Who is at each end of an MCPTT request.
//!
//! Headers hold IMS identities, and a client does not write its own MCPTT ID. So the link between
//! the two is learnt from the messages that show both.

use crate::body::Field;
use crate::body::identity::{domain, short_name};
use crate::capture::content::Content;
use crate::capture::read::Hop;
use crate::capture::text::line;
use crate::directory::token::claimed_user;
use crate::sip::digest::after_scheme;
use crate::sip::{Method, Name};
use crate::support::recent::{Recent, digest};
use std::sync::Arc;

const MAX_USERS: usize = 50_000;
const MAX_SERVICES: usize = 1000;
const MAX_NAME: usize = 40;

/// The end of a leg that is not the server.
#[derive(Debug, Clone)]
pub(super) struct Peer {
    pub name: Arc<str>,
    /// Whether it sent the leg's first request.
    pub initiates: bool,
}

/// Where a request outside a dialog comes from.
#[derive(Debug)]
pub(super) struct Origin {
    pub peer: Peer,
    /// The short name of the user on whose behalf it is sent.
    pub user: Arc<str>,
}

#[derive(Debug)]
pub(super) struct Parties {
    users: Recent<Arc<str>>,
    /// The public service identities that clients have sent requests to.
    services: Recent<()>,
    /// For each flow, who has last tried to register by it with a credential of their own.
    registering: Recent<Arc<str>>,
    /// And who has succeeded, with no IMS core. `None` where several have, for that is a proxy's flow.
    registered: Recent<Option<Arc<str>>>,
}

impl Parties {
    pub fn new() -> Self {
        let (registering, registered) = (Recent::new(MAX_USERS), Recent::new(MAX_USERS));
        Self { users: Recent::new(MAX_USERS), services: Recent::new(MAX_SERVICES), registering, registered }
    }

    /// Takes a REGISTER, or a response to one.
    pub fn follow_registration(&mut self, hop: Hop, status: Option<u16>, content: &Content<'_>) {
        let (message, to) = (content.message, content.uri(Name::To));
        let Some(status) = status else {
            let bearer = message.headers(Name::Authorization).find_map(|value| after_scheme(value, "Bearer"));
            let token = bearer.or(content.info.text(Field::AccessToken));
            let is_own = message.values(Name::Via).count() == 1 && content.uri(Name::From) == to;
            if is_own && (token.is_some() || message.header(Name::Authorization).is_some()) {
                let user = token.and_then(claimed_user);
                let name = user.as_ref().map_or(to.unwrap_or_default(), |user| user.as_str());
                self.registering.insert(digest((hop.source, hop.destination)), clip(short_name(name)));
            }
            return;
        };
        // An IMS core always names the associated identities (RFC 7315), and we never do.
        let (flow, is_ours) = (digest((hop.destination, hop.source)), message.header(Name::PAssociatedUri).is_none());
        if status == 200
            && is_ours
            && let Some(name) = self.registering.remove(flow)
        {
            self.registered.get_or(flow, || Some(name.clone())).take_if(|known| *known != name);
        }
    }

    pub fn user_at(&mut self, identity: &str) -> Option<Arc<str>> {
        self.users.get(digest(identity)).cloned()
    }

    pub fn origin(&mut self, hop: Hop, content: &Content<'_>) -> Origin {
        let (sender, to) = (content.sender().unwrap_or_default(), content.uri(Name::To).unwrap_or_default());
        let registered = self.registered.get(digest((hop.source, hop.destination))).and_then(|name| name.clone());
        if let Some(name) = registered.filter(|_| content.message.method() != Some(Method::Register)) {
            self.services.insert(digest(to), ());
            return Origin { peer: Peer { name: name.clone(), initiates: true }, user: name };
        }
        let on_behalf = content.info.text(Field::CallingUserId).map(short_name);
        let to_us = self.services.get(digest(to)).is_some();
        if !to_us && (content.is_to_user() || self.services.get(digest(sender)).is_some()) {
            let name = match content.recipient() {
                Some(user) => {
                    self.learn(to, user);
                    short_name(user)
                }
                None if on_behalf.is_some() => domain(to),
                None => short_name(to),
            };
            return Origin {
                peer: Peer { name: clip(name), initiates: false },
                user: clip(on_behalf.unwrap_or_default()),
            };
        }
        if let Some(user) = content.info.text(Field::AccessToken).and_then(claimed_user) {
            self.learn(sender, user.as_str());
        }
        let name = clip(short_name(self.user_at(sender).as_deref().unwrap_or(sender)));
        match on_behalf.filter(|user| *user != &*name) {
            Some(user) => Origin { peer: Peer { name: clip(domain(sender)), initiates: true }, user: clip(user) },
            None => {
                if !to_us && content.message.method() != Some(Method::Register) {
                    self.services.insert(digest(to), ());
                }
                Origin { peer: Peer { name: name.clone(), initiates: true }, user: name }
            }
        }
    }

    fn learn(&mut self, identity: &str, user: &str) {
        let known = self.users.get_or(digest(identity), || line(user).into());
        if **known != *user {
            *known = line(user).into();
        }
    }
}

fn clip(name: &str) -> Arc<str> {
    line(&name[..name.floor_char_boundary(MAX_NAME)]).into()
}
