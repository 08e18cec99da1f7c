//! Service authorisation, service settings and log-off (TS 24.379 §7.3).
//!
//! A client shows its access token in a PUBLISH, or in a REGISTER that the core passes on. Either
//! way it ends in [`Authorisation::admit`] and [`Authorisation::bind`].

mod authentication;
mod failover;
pub(super) mod provider;
mod publish;
mod reg_event;
mod register;
mod registrar;

use super::base::{Binding, Change, Client, ClientKey, Context, Kind, Rejection, Saved, Topic, UnixTime, Warning};
use crate::body::identity::{ClientId, McpttId, PublicId};
use crate::body::settings::{self, Settings};
use crate::body::{Field, McpttInfo};
use crate::directory::{ClientType, User};
use crate::service::record::RestoreError;
use crate::sip::dialog::Publications;
use crate::sip::flow::Path;
use crate::sip::{Body, Message, Name, StatusCode};
use crate::support::Token;
use authentication::Authentication;
pub(super) use failover::unload_registrations;
use reg_event::RegEvents;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Instant;

#[derive(Debug, Default)]
pub(super) struct Authorisation {
    settings: Publications<ClientKey>,
    reg_events: RegEvents,
    authentication: Authentication,
}

/// A client whose token has been accepted, before anything has changed.
struct Admitted {
    client: Client,
    /// Its earlier log-on, which it keeps.
    existing: Option<ClientKey>,
}

#[derive(Debug, Serialize, Deserialize)]
struct ClientRecord {
    user: McpttId,
    binding: Binding,
    publication: Option<(Token, UnixTime)>,
}

impl ClientRecord {
    /// It gives `None` if the client has nothing left to live by, or no profile.
    fn into_client(self, cx: &Context<'_>) -> Option<Client> {
        let Self { user, mut binding, publication } = self;
        let anchored = match &binding.registered_as {
            Some(device) => cx.registrations().get(&binding.identity, device).is_some(),
            None => binding
                .own_flow()
                .map_or(publication.is_some(), |flow| cx.flows().get(flow).is_some_and(|known| known.user == user)),
        };
        let user = cx.user(&user).filter(|user| anchored && cx.migrated().is_here(user))?;
        binding.profile_index =
            user.profile(binding.profile_index).map(|_| binding.profile_index).or(user.preselected())?;
        Some(Client { profile: user.profile(binding.profile_index)?.clone(), user, binding })
    }
}

impl Authorisation {
    /// The body of a poc-settings NOTIFY (§7.3.6).
    pub fn settings_of(cx: &Context<'_>, user: &McpttId) -> Body {
        settings::write(cx.clients().of_user(user).iter().map(|key| {
            let binding = &cx.clients()[*key].binding;
            (
                binding.id.as_str(),
                Settings { answer_mode: binding.answer_mode, profile_index: Some(binding.profile_index) },
            )
        }))
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        while let Some((identity, device)) = cx.registrations_mut().pop_expired(now) {
            self.deregister(cx, &identity, Some(&device), "its registration expired");
        }
        while let Some(flow) = cx.flows_mut().pop_expired(now) {
            self.end_flow(cx, flow, "its registration expired");
        }
        while let Some(key) = self.settings.pop_expired(cx.now()) {
            let Client { user, profile, binding } = &cx.clients()[key];
            if binding.registered_as.is_none() && binding.own_flow().is_none() {
                self.log_off(cx, key, "its publication expired");
            } else {
                let binding = Binding { answer_mode: None, ..binding.clone() };
                self.update(cx, key, Client { user: user.clone(), profile: profile.clone(), binding });
                self.save(cx, key);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.settings.deadline()
    }

    /// A client whose user or profiles have left the configuration must log on again.
    pub fn restore(&mut self, cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
        register::restore(cx, saved)?;
        registrar::restore(cx, saved)?;
        for (record_key, record) in saved.take::<ClientRecord>(Kind::Client)? {
            let publication = record.publication;
            let Some(client) = record.into_client(cx) else {
                cx.journal().delete(Kind::Client, record_key);
                continue;
            };
            let key = match cx.clients().find(&client.user.id, client.binding.id.as_str()) {
                Some(preloaded) => {
                    cx.clients_mut().replace(preloaded, client);
                    self.settings.remove(preloaded);
                    preloaded
                }
                None => cx.clients_mut().insert(client),
            };
            if let Some((tag, expires)) = publication {
                self.settings.put(key, tag, cx.instant(expires));
            }
        }
        Ok(())
    }

    /// A client that logged on by a request that did not show its type may show it in a later one.
    pub fn note_client_type(&mut self, cx: &mut Context<'_>, key: ClientKey, request: &Message) {
        let Client { user, profile, binding } = &cx.clients()[key];
        if let Some(known) = client_type(request).filter(|known| *known > binding.client_type.unwrap_or_default()) {
            let binding = Binding { client_type: Some(known), ..binding.clone() };
            self.update(cx, key, Client { user: user.clone(), profile: profile.clone(), binding });
            self.save(cx, key);
        }
    }

    /// After a reload, a client keeps its profile if it can, and else falls back to the pre-selected one.
    pub fn review(&mut self, cx: &mut Context<'_>, key: ClientKey) {
        let Client { user, binding, .. } = &cx.clients()[key];
        let active = binding.profile_index;
        let found = cx.user(&user.id).filter(|user| !cx.migrated().lacks_consent(user)).and_then(|user| {
            let index = user.profile(active).map(|_| active).or_else(|| user.preselected())?;
            Some((user.profile(index)?.clone(), user, index))
        });
        match found {
            None => self.log_off(cx, key, "its user is removed or disabled, or has become a visitor"),
            Some((profile, user, index)) if index == active => cx.clients_mut().refresh(key, user, profile),
            Some((profile, user, profile_index)) => {
                let binding = Binding { profile_index, ..binding.clone() };
                self.update(cx, key, Client { user, profile, binding });
                self.save(cx, key);
            }
        }
    }

    /// §7.3.3, steps 2 and 3. The token is verified first, so that a stranger cannot learn how
    /// many clients a user has. `own` is the client's request, which the core may have enclosed in another.
    fn admit(
        cx: &Context<'_>,
        own: &Message,
        info: &McpttInfo,
        identity: PublicId,
        path: Path,
    ) -> Result<Admitted, Rejection> {
        let token = info.text(Field::AccessToken).unwrap_or_default();
        let id = cx.settings().keys.verify(token, cx.wall_time(cx.now())).map_err(|error| failed(error.to_string()))?;
        let unknown = || failed(format!("the token is for {id}, who is not configured")).for_want_of_user(&id);
        let user = cx.user(&id).ok_or_else(unknown)?;
        Self::admit_user(cx, own, info, user, identity, path)
    }

    /// The same for a user who has proved who they are.
    fn admit_user(
        cx: &Context<'_>,
        own: &Message,
        info: &McpttInfo,
        user: Arc<User>,
        identity: PublicId,
        path: Path,
    ) -> Result<Admitted, Rejection> {
        let preselected = user.preselected().ok_or_else(|| failed(format!("{user} has no enabled profile")))?;
        let client_id = info
            .text(Field::ClientId)
            .and_then(ClientId::parse)
            .ok_or_else(|| failed("the request has no client ID".into()))?;

        let existing = cx.clients().find(&user.id, client_id.as_str());
        let rank = cx.clients().next_rank();
        let binding = match existing.map(|key| cx.clients()[key].binding.clone()) {
            Some(old) => Binding {
                registered_as: old.registered_as.filter(|_| old.identity == identity && !path.is_pinned()),
                identity,
                path,
                rank,
                client_type: client_type(own).or(old.client_type),
                ..old
            },
            None => Binding {
                id: client_id,
                identity,
                path,
                registered_as: None,
                answer_mode: None,
                profile_index: preselected,
                unknown_index: None,
                rank,
                client_type: client_type(own),
            },
        };
        let profile = user
            .profile(binding.profile_index)
            .ok_or_else(|| failed(format!("{user} has no enabled profile")))?
            .clone();
        let limit = profile.max_clients.unwrap_or(cx.settings().service.max_clients);
        if existing.is_none() && cx.clients().of_user(&user.id).len() >= limit {
            return Err(Rejection::warned(
                StatusCode::BusyHere,
                Warning::TooManyAuthorisations,
                format!("{user} has {limit} clients logged on"),
            ));
        }
        if cx.migrated().lacks_consent(&user) {
            return Err(failed(format!("the primary system of {user} has not agreed")).for_want_of_consent(&user.id));
        }
        Ok(Admitted { client: Client { user, profile, binding }, existing })
    }

    /// §7.3.3, step 4. The caller [saves](Self::save) the client.
    fn bind(&mut self, cx: &mut Context<'_>, Admitted { client, existing }: Admitted) -> ClientKey {
        let (identity, id) = (&client.binding.identity, &client.binding.id);
        let at_identity = cx.clients().at_identity(identity).iter().copied();
        if let Some(predecessor) =
            at_identity.filter(|key| Some(*key) != existing).find(|key| cx.clients()[*key].binding.id == *id)
        {
            self.log_off(cx, predecessor, "another user logged on at the device");
        }
        let key = match existing {
            Some(key) => {
                self.update(cx, key, client);
                key
            }
            None => {
                tracing::debug!(user = client.user.id.as_str(), client = id.as_str(), "logged on");
                cx.touch(&Topic::Settings(client.user.id.clone()), None);
                cx.clients_mut().insert(client)
            }
        };
        cx.report(Change::Authorised { client: key, first: existing.is_none() });
        key
    }

    fn update(&mut self, cx: &mut Context<'_>, key: ClientKey, client: Client) {
        let (old, new) = (&cx.clients()[key].binding, &client.binding);
        let (profile_changes, mode_changes) =
            (old.profile_index != new.profile_index, old.answer_mode != new.answer_mode);
        if let Some(flow) = new.own_flow().filter(|flow| old.own_flow().is_some_and(|old| old != *flow)) {
            cx.report(Change::Moved(key, flow));
        }
        if profile_changes {
            cx.report(Change::ProfileChanged(key));
        }
        if profile_changes || mode_changes {
            cx.touch(&Topic::Settings(client.user.id.clone()), None);
        }
        cx.clients_mut().replace(key, client);
    }

    /// Logs a client off. If it has registered with us, that ends too, for a refresh would log it on again.
    pub fn dismiss(&mut self, cx: &mut Context<'_>, key: ClientKey, why: &str) {
        match cx.clients().get(key).and_then(|client| client.binding.own_flow()) {
            Some(flow) => self.end_flow(cx, flow, why),
            None => self.log_off(cx, key, why),
        }
    }

    /// A user is served by one system at a time.
    pub fn on_migration(&mut self, cx: &mut Context<'_>, user: &McpttId) {
        if cx.user(user).is_some_and(|user| !cx.migrated().is_here(&user)) {
            for key in cx.clients().of_user(user).to_vec() {
                self.dismiss(cx, key, "this system no longer serves its user");
            }
        }
    }

    /// §7.3.5
    fn log_off(&mut self, cx: &mut Context<'_>, key: ClientKey, why: &str) {
        let Some(client) = cx.clients_mut().remove(key) else { return };
        tracing::debug!(user = client.user.id.as_str(), client = client.binding.id.as_str(), "logged off: {why}");
        self.settings.remove(key);
        cx.journal().delete(Kind::Client, client.record_key());
        cx.touch(&Topic::Settings(client.user.id.clone()), None);
        cx.end_subscriptions_of(key, None);
        cx.report(Change::LoggedOff(key, Box::new(client)));
    }

    fn save(&self, cx: &mut Context<'_>, key: ClientKey) {
        let client = &cx.clients()[key];
        let publication = self.settings.get(key).map(|(tag, expires)| (tag, cx.unix_time(expires)));
        let record = ClientRecord { user: client.user.id.clone(), binding: client.binding.clone(), publication };
        let record_key = client.record_key();
        cx.journal().put(Kind::Client, record_key, &record);
    }
}

fn failed(reason: String) -> Rejection {
    Rejection::forbidden(Warning::AuthorisationFailed, reason)
}

fn client_type(request: &Message) -> Option<ClientType> {
    request.header(Name::UserAgent).map(ClientType::of_user_agent).max(ClientType::of_sdp(request.body()))
}

/// The body of the 200 to a user who is now logged on more than once (§7.3.2, §7.3.3).
fn multiple_devices(cx: &Context<'_>, user: &Arc<User>) -> Option<Body> {
    (cx.clients().of_user(&user.id).len() > 1).then(|| McpttInfo::new().with(Field::MultipleDevices, true).to_body())
}
