//! Subscriptions: affiliations, aliases, settings, member lists, rosters and documents.

use super::event::{DocumentChange, EventKind, Id, Participant, document};
use super::{Client, Credential};
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::body::xcap::diff;
use crate::body::{Field, conference, presence, resource_lists, settings};
use crate::sip::dialog::{Addressing, WatchEvent, WatchKey};
use crate::sip::{Message, Name};
use crate::support::Token;

/// What can be watched. Each gives the event of the same name, at once and on each change.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topic {
    /// The groups of this client.
    Affiliations,
    /// The user's functional aliases.
    Aliases,
    /// The answer mode and profile of this client.
    Settings,
    /// Who is affiliated to a group.
    Members(GroupId),
    /// Who has an alias active.
    Holders(AliasId),
    /// Who is in a group call that is up.
    Roster(Id),
    /// The documents at these paths under the XCAP root (RFC 5875). A path that ends in `/` stands for all that are
    /// in it. The request carries the token that the client last registered or logged on with.
    Documents(Vec<String>),
}

#[derive(Debug)]
pub(super) struct Watch {
    id: Id,
    topic: Topic,
    is_confirmed: bool,
}

impl Topic {
    /// The event package and the type of its documents.
    fn package(&self) -> (&'static str, &'static str) {
        match self {
            Self::Settings => ("poc-settings", settings::MEDIA_TYPE),
            Self::Roster(_) => ("conference", conference::MEDIA_TYPE),
            Self::Documents(_) => ("xcap-diff", diff::MEDIA_TYPE),
            _ => ("presence", presence::MEDIA_TYPE),
        }
    }

    fn read(&self, id: Id, notify: &Message, client: &str) -> Option<EventKind> {
        let document = document(notify, self.package().1)?;
        let tuples = || document.root("presence").into_iter().flat_map(|root| root.all("tuple"));
        let own = |item: &'static str, attribute: &'static str, status: &'static str| {
            let own = tuples().filter(|tuple| tuple.attribute("id").is_some_and(|id| id == client));
            own.flat_map(move |tuple| tuple.all(item))
                .filter(move |item| item.attribute("status").is_none_or(|actual| actual == status))
                .filter_map(move |item| item.attribute(attribute))
        };
        let users = |item| {
            let listed = tuples().filter(|tuple| tuple.all(item).next().is_some());
            listed.filter_map(|tuple| McpttId::parse(&tuple.attribute("id")?)).collect()
        };
        Some(match self {
            Self::Affiliations => EventKind::Affiliations {
                groups: own("affiliation", "group", "affiliated").filter_map(|id| GroupId::parse(&id)).collect(),
            },
            Self::Aliases => EventKind::Aliases {
                aliases: own("functionalAlias", "functionalAliasID", "activated")
                    .filter_map(|id| AliasId::parse(&id))
                    .collect(),
            },
            Self::Settings => {
                let own = settings::read(&document, client).ok()?;
                EventKind::Settings { answer_mode: own.answer_mode, profile: own.profile_index }
            }
            Self::Members(group) => EventKind::Members { group: group.clone(), users: users("affiliation") },
            Self::Holders(alias) => EventKind::Holders { alias: alias.clone(), users: users("functionalAlias") },
            Self::Roster(call) => {
                let participants = document.root("conference-info").ok()?.all("user").filter_map(|user| {
                    let value = |name| user.all(name).next()?.value();
                    Some(Participant {
                        user: McpttId::parse(&user.attribute("entity")?)?,
                        display_name: value("display-text").map(String::from),
                        alias: value("functional-alias").and_then(AliasId::parse),
                    })
                });
                EventKind::Roster { call: *call, participants: participants.collect() }
            }
            Self::Documents(_) => {
                let (_, entries) = diff::read(&document).ok()?;
                let changes = entries.into_iter().map(|entry| DocumentChange { path: entry.path, etag: entry.new });
                EventKind::Documents { id, changes: changes.collect() }
            }
        })
    }
}

impl Client {
    /// Subscribes, and keeps the subscription refreshed until [`EventKind::WatchEnded`].
    pub fn watch(&mut self, topic: Topic) -> Id {
        let (id, (event, media_type)) = (self.next_id(), topic.package());
        let call = if let Topic::Roster(call) = &topic { self.calls.get(call) } else { None };
        let about = match &topic {
            Topic::Members(group) => group.as_str(),
            Topic::Holders(alias) => alias.as_str(),
            _ => call.and_then(|call| call.group.as_ref()).map_or(self.settings.user.as_str(), GroupId::as_str),
        };
        let kind =
            matches!(topic, Topic::Aliases | Topic::Holders(_)).then_some("functional-alias-status-determination");
        let info = self.info().with(Field::RequestUri, about).with_optional(Field::RequestType, kind);
        let content = self.asserted().header(Name::Contact, &self.contact).header(Name::Accept, media_type);
        let content = match &topic {
            Topic::Documents(paths) => content
                .body(
                    info.with_optional(Field::AccessToken, self.credential.as_ref().and_then(Credential::token))
                        .to_body(),
                )
                .body(resource_lists::write(paths.iter().map(String::as_str))),
            _ => content.body(info.to_body()),
        };
        let to = call
            .and_then(|call| call.identity.as_ref())
            .map_or(self.settings.service.as_str(), |session| session.as_str());
        let addressing = Addressing { from: self.settings.identity.as_str(), to, route: &self.route };
        let key = self.sip.watches().start(addressing, event, u32::MAX, content);
        self.sip.watches().report_refusal(key, Token(id.0));
        self.watches.insert(key, Watch { id, topic, is_confirmed: false });
        id
    }

    /// Ends a subscription, if it has not ended.
    pub fn unwatch(&mut self, id: Id) {
        if let Some((key, _)) = self.watches.iter().find(|(_, watch)| watch.id == id) {
            self.sip.watches().stop(*key);
        }
    }

    pub(super) fn on_watch(&mut self, key: WatchKey, event: WatchEvent) {
        let Some(watch) = self.watches.get_mut(&key) else { return };
        let id = watch.id;
        match event {
            WatchEvent::Notified(notify) => {
                let state = watch.topic.read(id, &notify, self.settings.client_id.as_str());
                if !std::mem::replace(&mut watch.is_confirmed, true) {
                    self.emit(EventKind::Done { id }, None);
                }
                if let Some(state) = state {
                    self.emit(state, Some(&notify));
                }
            }
            WatchEvent::Ended => {
                self.watches.remove(&key);
                self.emit(EventKind::WatchEnded { id }, None);
            }
        }
    }
}
