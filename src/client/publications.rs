//! What a client publishes: its log-on and settings (TS 24.379 §7.2), affiliations (§9.2.1) and aliases (§9A.2.1).

use super::event::Id;
use super::{Client, Credential};
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::body::presence::Publication;
use crate::body::settings::{self, AnswerMode};
use crate::body::{Field, McpttInfo, affiliation_command};
use crate::sip::{Body, Method, Name};

impl Client {
    /// Logs on with an access token, through an IMS core or after [`register_only`](Self::register_only), and
    /// publishes the answer mode and profile.
    pub fn log_on(&mut self, token: &str) -> Id {
        self.credential = Some(Credential::Token(token.into()));
        let id = self.next_id();
        self.publish_settings(id, self.info().with(Field::AccessToken, token))
    }

    /// Ends all calls, subscriptions and any pre-established session, logs off, and ends a registration.
    pub fn log_off(&mut self) -> Id {
        self.affiliations.clear();
        self.reporter = Default::default();
        self.forget_bearers();
        self.end_pre_established();
        for call in self.calls() {
            self.end_call(call);
        }
        for key in self.watches.keys() {
            self.sip.watches().stop(*key);
        }
        if let Some(id) = self.deregister() {
            return id;
        }
        let id = self.next_id();
        self.publish(id, "poc-settings", 0, self.info().with(Field::RequestUri, &self.settings.user), None)
    }

    /// Changes how calls are answered, and tells the server.
    pub fn set_answer_mode(&mut self, mode: AnswerMode) -> Id {
        self.settings.answer_mode = mode;
        let id = self.next_id();
        self.publish_settings(id, self.info())
    }

    /// Selects another of the user's profiles.
    pub fn select_profile(&mut self, index: u32) -> Id {
        let before = self.settings.profile.replace(index);
        let id = self.next_id();
        self.publish_settings(id, self.info());
        self.settings.profile = before;
        self.selecting = Some((id, index));
        id
    }

    /// Asks to be affiliated to these groups and no others. Success says only that the server has
    /// the list: [`Topic::Affiliations`](super::Topic::Affiliations) tells what it granted.
    pub fn affiliate(&mut self, groups: &[GroupId]) -> Id {
        self.affiliations = groups.into();
        self.publish_presence(self.publication(&self.settings.user, groups.iter().map(GroupId::to_string).collect()))
    }

    /// The same for another user, as a dispatcher may. It has effect only if they have one client.
    pub fn affiliate_user(&mut self, user: &McpttId, groups: &[GroupId]) -> Id {
        self.publish_presence(self.publication(user, groups.iter().map(GroupId::to_string).collect()))
    }

    /// Advises a user to join and to leave groups (§9.2.1.4).
    pub fn advise_affiliation(&mut self, user: &McpttId, affiliate: &[GroupId], deaffiliate: &[GroupId]) -> Id {
        let [affiliate, deaffiliate] =
            [affiliate, deaffiliate].map(|groups| groups.iter().map(GroupId::as_str).collect::<Vec<_>>());
        let content = self.tagged().body(self.info().with(Field::RequestUri, user).to_body());
        self.request(Method::Message, &content.body(affiliation_command::write(&affiliate, &deaffiliate)))
    }

    /// Asks for these functional aliases and no others, and perhaps to take them over from their
    /// holders. [`Topic::Aliases`](super::Topic::Aliases) tells what was granted.
    pub fn activate_aliases(&mut self, aliases: &[AliasId], take_over: bool) -> Id {
        let publication = self.publication(&self.settings.user, aliases.iter().map(AliasId::to_string).collect());
        self.publish_presence(Publication { about_aliases: true, take_over, ..publication })
    }

    fn publication(&self, user: &McpttId, wanted: Vec<String>) -> Publication {
        // The tuple names a client of the user whom it is about, and we know only our own.
        let client = (*user == self.settings.user).then(|| self.settings.client_id.to_string());
        let id = Some((self.last_id + 1).to_string());
        Publication { about_aliases: false, entity: user.to_string(), client, wanted, take_over: false, id }
    }

    fn publish_presence(&mut self, publication: Publication) -> Id {
        let info = self.info().with(Field::RequestUri, &publication.entity);
        let id = self.next_id();
        self.publish(id, "presence", u32::MAX, info, Some(publication.to_body()))
    }

    pub(super) fn publish_settings(&mut self, id: Id, info: McpttInfo) -> Id {
        let own =
            settings::Settings { answer_mode: Some(self.settings.answer_mode), profile_index: self.settings.profile };
        let body = settings::write([(self.settings.client_id.as_str(), own)].into_iter());
        self.publish(id, "poc-settings", u32::MAX, info.with(Field::RequestUri, &self.settings.user), Some(body))
    }

    fn publish(&mut self, id: Id, event: &str, seconds: u32, info: McpttInfo, body: Option<Body>) -> Id {
        let mut content =
            self.asserted().header(Name::Event, event).header(Name::Expires, seconds).body(info.to_body());
        content.bodies.extend(body);
        self.send(Method::Publish, &content, Some(id));
        id
    }
}
