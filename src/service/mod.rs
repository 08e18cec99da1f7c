//! The MCPTT service: participating and controlling function in one (TS 24.379).
//!
//! Each procedure has its own module, type and state. This one holds them, hands each event to
//! the one that it concerns, and carries a [`Change`] by one to the others.

mod affiliation;
mod aliases;
mod authorisation;
mod base;
mod call;
mod dispatch;
mod forwarding;
mod presence;
mod private_call;
mod regroup;
mod relay;

use crate::body::{self, McpttInfo, RegroupDocument};
use crate::config::Config;
use crate::dialog::{Capabilities, Event, SubscriptionKey, UserAgent};
use crate::record::{Receipt, Record, RestoreError, Write};
use crate::sip::Content;
use crate::support::earliest;
use affiliation::Affiliations;
use aliases::Aliases;
use authorisation::Authorisation;
use base::{Change, ClientKey, Context, Saved, Topic};
use forwarding::Forwarding;
use private_call::{Around, PrivateCalls};
use regroup::Regroups;
use relay::Relays;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

const EVENTS: &str = "presence, poc-settings";

pub(crate) const CAPABILITIES: Capabilities = Capabilities {
    media_types: &[
        McpttInfo::MEDIA_TYPE,
        RegroupDocument::MEDIA_TYPE,
        body::resource_lists::MEDIA_TYPE,
        body::settings::MEDIA_TYPE,
        body::presence::MEDIA_TYPE,
        body::filter::MEDIA_TYPE,
        body::reginfo::MEDIA_TYPE,
        "application/3gpp-ims+xml",
        "message/sip",
    ],
    advertised: "tdialog, norefersub",
    options: &[
        "tdialog",
        "norefersub",
        "recipient-list-invite",
        "recipient-list-message",
        "resource-priority",
        "answermode",
        "pref",
    ],
    events: EVENTS,
};

/// How many notices, and how many NOTIFYs, are sent before the next input is looked at.
const SLICE: usize = 64;

#[derive(Debug)]
pub(crate) struct Service {
    cx: Context,
    authorisation: Authorisation,
    affiliations: Affiliations,
    aliases: Aliases,
    regroups: Regroups,
    private_calls: PrivateCalls,
    forwarding: Forwarding,
    relays: Relays,
}

impl Service {
    pub fn new(config: Arc<Config>, sip: UserAgent, wall_time: SystemTime) -> Self {
        Self {
            cx: Context::new(config, sip, wall_time),
            authorisation: Authorisation::default(),
            affiliations: Affiliations::default(),
            aliases: Aliases::default(),
            regroups: Regroups::default(),
            private_calls: PrivateCalls::default(),
            forwarding: Forwarding::default(),
            relays: Relays::default(),
        }
    }

    pub fn restore(&mut self, records: impl IntoIterator<Item = Record>) -> Result<(), RestoreError> {
        let (cx, saved) = (&mut self.cx, &mut Saved::new(records));
        self.authorisation.restore(cx, saved)?;
        self.affiliations.restore(cx, saved)?;
        self.aliases.restore(cx, saved)?;
        self.regroups.restore(saved)?;
        self.forwarding.settings.restore(saved)?;
        cx.restore_subscriptions(saved)
    }

    pub fn config(&self) -> &Config {
        &self.cx.config
    }

    pub fn sip(&mut self) -> &mut UserAgent {
        &mut self.cx.sip
    }

    pub fn set_wall_clock(&mut self, now: Instant, wall_time: SystemTime) {
        self.cx.wall_clock = (now, wall_time);
    }

    /// Acts on all that the last input has caused.
    pub fn run(&mut self) {
        loop {
            if let Some(change) = self.cx.changes.pop_front() {
                self.on_change(change);
            } else if let Some(event) = self.cx.sip.poll_event() {
                self.on_event(event);
            } else {
                return;
            }
        }
    }

    pub fn is_fanning_out(&self) -> bool {
        self.cx.has_notices_ready() || self.has_notifications_ready()
    }

    /// Sends one slice of whatever waits to be sent to many.
    pub fn send_slice(&mut self) {
        if self.cx.has_notices_ready() {
            self.cx.send_notices(SLICE);
        }
        for _ in 0..SLICE {
            let Some(key) = self.has_notifications_ready().then(|| self.cx.sip.subscriptions().next_due()).flatten()
            else {
                break;
            };
            self.notify(key);
        }
        self.run();
    }

    pub fn on_written(&mut self, receipt: Receipt, stored: bool) {
        if !self.regroups.on_written(&mut self.cx, &self.affiliations, receipt, stored) {
            self.forwarding.settings.on_written(&mut self.cx, receipt, stored);
        }
    }

    /// What the stack has to say comes first, so that no timer here acts on a leg that is gone.
    pub fn handle_timeout(&mut self) {
        self.cx.sip.handle_timeout();
        self.run();
        self.authorisation.handle_timeout(&mut self.cx);
        self.run();
        self.with_private_calls(PrivateCalls::handle_timeout);
        self.forwarding.handle_timeout(self.cx.now());
        self.relays.handle_timeout(self.cx.now());
        self.run();
        self.send_slice();
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.is_fanning_out().then(|| self.cx.now()),
            self.cx.sip.deadline(),
            self.authorisation.deadline(&self.cx),
            self.private_calls.deadline(),
            self.forwarding.deadline(),
            self.relays.deadline(),
        ])
    }

    pub fn poll_write(&mut self) -> Option<Write> {
        self.cx.journal.poll()
    }

    pub fn counts(&self) -> crate::Counts {
        let (transactions, call_legs, subscriptions) = self.cx.sip.counts();
        let (clients, registrations) = (self.cx.clients.len(), self.cx.registrations.len());
        crate::Counts {
            transactions,
            call_legs,
            calls: self.private_calls.len(),
            subscriptions,
            clients,
            registrations,
            regroups: self.regroups.len(),
        }
    }

    fn on_event(&mut self, event: Event) {
        match event {
            Event::Request(incoming) => self.on_request(&incoming),
            Event::Outcome(label, outcome) => self.relays.on_outcome(&mut self.cx, label, &outcome),
            Event::Session(leg, event) => {
                self.with_private_calls(|calls, cx, around| calls.on_session(cx, around, leg, event))
            }
            Event::Subscription(key, event) => self.cx.on_subscription(key, event),
            Event::Watch(key, event) => self.authorisation.on_reg_event(&mut self.cx, key, event),
        }
    }

    fn on_change(&mut self, change: Change) {
        match change {
            Change::Authorised { client, .. } | Change::ProfileChanged(client)
                if self.cx.clients.get(client).is_none() => {}
            Change::Authorised { client, first } => {
                if first {
                    self.cx.touch(&Topic::Affiliations(self.cx.clients[client].user.id.clone()), None);
                    self.regroups.on_logged_on(&mut self.cx, client);
                }
                self.affiliations.on_authorised(&mut self.cx, client);
            }
            Change::ProfileChanged(client) => {
                let user = self.cx.clients[client].user.clone();
                self.clear(&user.id, client);
                self.affiliations.on_profile_changed(&mut self.cx, client);
                self.aliases.review(&mut self.cx, &user.id, None);
            }
            Change::LoggedOff(key, client) => {
                self.clear(&client.user.id, key);
                self.affiliations.on_logged_off(&mut self.cx, key, &client);
                self.aliases.review(&mut self.cx, &client.user.id, Some(key));
            }
            Change::Affiliations { client, before, after } => {
                self.regroups.on_affiliations(&mut self.cx, client, &before, &after)
            }
        }
    }

    /// Ends what a client was doing under its last profile.
    fn clear(&mut self, user: &crate::identity::McpttId, client: ClientKey) {
        self.with_private_calls(|calls, cx, around| calls.withdraw(cx, around, client));
        self.forwarding.drop_grants(user, client);
    }

    fn has_notifications_ready(&self) -> bool {
        self.cx.sip.has_notifications_due() && !self.cx.sip.is_overloaded()
    }

    /// Sends a subscriber the present state of its topic.
    fn notify(&mut self, key: SubscriptionKey) {
        let (cause, more_causes) = self.cx.take_publication_id(key);
        let (cx, cause) = (&self.cx, cause.as_deref());
        let Some(subscriber) = cx.subscribers.get(key) else { return };
        let body = match &subscriber.topic {
            Topic::Settings(user) => Authorisation::settings_of(cx, user),
            Topic::Affiliations(user) => self.affiliations.status(cx, user, subscriber, cause, |client| {
                self.regroups.of_member(user, self.affiliations.of_client(client))
            }),
            Topic::Aliases(user) => self.aliases.status(cx, user, subscriber, cause),
            Topic::AliasHolders(alias) => {
                body::presence::alias_holders(alias.as_str(), self.aliases.holders(alias).map(|user| user.as_str()))
            }
        };
        self.cx.sip.subscriptions().notify(key, &Content::default().body(body));
        if more_causes {
            self.cx.sip.subscriptions().touch(key);
        }
    }

    fn with_private_calls<T>(&mut self, act: impl FnOnce(&mut PrivateCalls, &mut Context, &mut Around<'_>) -> T) -> T {
        let mut around = Around { aliases: &self.aliases, forwarding: &mut self.forwarding, relays: &mut self.relays };
        act(&mut self.private_calls, &mut self.cx, &mut around)
    }
}
