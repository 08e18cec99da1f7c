//! The MCPTT service: participating and controlling function in one (TS 24.379).
//!
//! Each procedure has its own module, type and state. This one holds them, hands each event to
//! the one that it concerns, and carries a [change](base::Change) by one to the others.

mod actor;
mod affiliation;
mod aliases;
mod authorisation;
mod base;
mod call;
mod dispatch;
mod emergency;
mod forwarding;
mod group_call;
mod group_data;
mod groups;
mod overview;
mod presence;
mod private_call;
mod reactions;
mod regroup;
mod relay;
mod review;

pub(crate) use overview::{Denial, Listing, Query};

use crate::audit::AuditRecord;
use crate::body::{self, McpttInfo, RegroupDocument};
use crate::config::Config;
use crate::dialog::{Capabilities, Event, SubscriptionKey, UserAgent};
use crate::record::{Receipt, Record, RestoreError, Write};
use crate::support::earliest;
use affiliation::Affiliations;
use aliases::Aliases;
use authorisation::Authorisation;
use base::{ClientKey, Context, Saved, Topic};
use call::{Floors, Holder};
use emergency::Emergencies;
use forwarding::Forwarding;
use group_call::GroupCalls;
use groups::Groups;
use private_call::PrivateCalls;
use regroup::Regroups;
use relay::Relays;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

pub(crate) use call::FloorDrops;
#[cfg(fuzzing)]
pub(crate) use call::media::Offer;

const EVENTS: &str = "presence, poc-settings, conference";

pub(crate) const CAPABILITIES: Capabilities = Capabilities {
    media_types: &[
        McpttInfo::MEDIA_TYPE,
        RegroupDocument::MEDIA_TYPE,
        body::resource_lists::MEDIA_TYPE,
        body::settings::MEDIA_TYPE,
        body::presence::MEDIA_TYPE,
        body::filter::MEDIA_TYPE,
        body::reginfo::MEDIA_TYPE,
        body::affiliation_command::MEDIA_TYPE,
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
    info_package: call::INFO_PACKAGE,
};

/// How many of each kind of mass message are sent before the next input is looked at.
const SLICE: usize = 64;
/// Rosters and member lists can be large, so a slice of NOTIFYs also ends at this many bytes.
const SLICE_BYTES: usize = 256 << 10;

#[derive(Debug)]
pub(crate) struct Service {
    cx: Context,
    authorisation: Authorisation,
    affiliations: Affiliations,
    aliases: Aliases,
    regroups: Regroups,
    emergencies: Emergencies,
    group_calls: GroupCalls,
    private_calls: PrivateCalls,
    forwarding: Forwarding,
    relays: Relays,
    /// The clients that the latest configuration has yet to be applied to.
    unreviewed: Vec<ClientKey>,
}

impl Service {
    pub fn new(config: Arc<Config>, sip: UserAgent, wall_time: SystemTime) -> Self {
        Self {
            group_calls: GroupCalls::default(),
            emergencies: Emergencies::default(),
            cx: Context::new(config, sip, wall_time),
            authorisation: Authorisation::default(),
            affiliations: Affiliations::default(),
            aliases: Aliases::default(),
            regroups: Regroups::default(),
            private_calls: PrivateCalls::default(),
            forwarding: Forwarding::default(),
            relays: Relays::default(),
            unreviewed: Vec::new(),
        }
    }

    pub fn restore(&mut self, records: impl IntoIterator<Item = Record>) -> Result<(), RestoreError> {
        let (cx, saved) = (&mut self.cx, &mut Saved::new(records));
        self.authorisation.restore(cx, saved)?;
        let losers = self.affiliations.restore(cx, saved)?;
        self.aliases.restore(cx, saved)?;
        self.regroups.restore(cx, &self.affiliations, saved)?;
        self.emergencies.restore(cx, saved)?;
        // A crash may have come between the removal of a regroup and that of its emergency.
        self.emergencies.review(cx, |group| self.regroups.get(group).is_some());
        self.forwarding.settings.restore(saved)?;
        cx.restore_subscriptions(saved)?;
        losers.into_iter().for_each(|user| cx.touch(&Topic::Affiliations(user), None));
        self.cx.clients.keys().collect::<Vec<_>>().into_iter().for_each(|client| self.review_subscriptions(client));
        Ok(())
    }

    pub fn config(&self) -> &Config {
        &self.cx.config
    }

    pub fn sip(&mut self) -> &mut UserAgent {
        &mut self.cx.sip
    }

    pub fn floors(&mut self) -> &mut Floors {
        &mut self.cx.floors
    }

    pub fn floor_drops(&self) -> FloorDrops {
        self.cx.floors.drops()
    }

    pub fn set_behind(&mut self, is_behind: bool) {
        self.cx.is_behind = is_behind;
    }

    pub fn set_wall_clock(&mut self, now: Instant, wall_time: SystemTime) {
        self.cx.wall_clock = (now, wall_time);
    }

    /// Acts on all that the last input has caused.
    pub fn run(&mut self) {
        self.run_changes();
        while let Some(event) = self.cx.sip.poll_event() {
            self.on_event(event);
            self.run_changes();
        }
    }

    fn run_changes(&mut self) {
        loop {
            if let Some(announcement) = self.emergencies.poll_announcement() {
                self.with_group_calls(|calls, cx, around| calls.on_announcement(cx, around, announcement));
            } else if let Some(change) = self.cx.changes.pop_front() {
                self.on_change(change);
            } else if let Some((holder, news)) = self.cx.floors.poll_news() {
                match holder {
                    Holder::Group(key) => {
                        self.with_group_calls(|calls, cx, around| calls.on_floor(cx, around, key, news))
                    }
                    Holder::Private(key) => {
                        self.with_private_calls(|calls, cx, around| calls.on_floor(cx, around, key, news))
                    }
                }
            } else {
                return;
            }
        }
    }

    pub fn is_fanning_out(&self) -> bool {
        self.group_calls.has_work(self.cx.sip.is_overloaded())
            || self.cx.has_notices_ready()
            || self.has_notifications_ready()
            || !self.unreviewed.is_empty()
    }

    /// Sends one slice of whatever waits to be sent to many.
    pub fn send_slice(&mut self) {
        if !self.is_fanning_out() {
            return;
        }
        self.review_slice();
        self.cx.send_notices(SLICE);
        self.with_group_calls(|calls, cx, around| calls.work(cx, around, SLICE));
        self.run();
        let mut bytes = 0;
        for _ in 0..SLICE {
            let may_go_on = bytes < SLICE_BYTES && self.has_notifications_ready();
            let Some(key) = may_go_on.then(|| self.cx.sip.subscriptions().next_due()).flatten() else { break };
            bytes += self.notify(key);
        }
        self.run();
    }

    pub fn on_written(&mut self, receipt: Receipt, stored: bool) {
        self.regroups.on_written(&mut self.cx, (&self.affiliations, &self.emergencies), receipt, stored);
        self.forwarding.settings.on_written(&mut self.cx, receipt, stored);
    }

    /// What the stack has to say comes first, so that no timer here acts on a leg that is gone.
    pub fn handle_timeout(&mut self) {
        self.cx.sip.handle_timeout();
        self.run();
        self.authorisation.handle_timeout(&mut self.cx);
        self.run();
        self.cx.floors.handle_timeout(self.cx.sip.now());
        self.run();
        self.with_private_calls(PrivateCalls::handle_timeout);
        self.with_group_calls(GroupCalls::handle_timeout);
        self.emergencies.handle_timeout(&mut self.cx);
        self.regroups.handle_timeout(&mut self.cx);
        self.affiliations.handle_timeout(&mut self.cx);
        self.forwarding.handle_timeout(self.cx.now());
        self.relays.handle_timeout(self.cx.now());
        self.cx.repeat_deliveries();
        self.run();
        self.send_slice();
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.is_fanning_out().then(|| self.cx.now()),
            self.cx.sip.deadline(),
            self.authorisation.deadline(&self.cx),
            self.cx.floors.deadline(),
            self.private_calls.deadline(),
            self.group_calls.deadline(),
            self.emergencies.deadline(),
            self.regroups.deadline(),
            self.affiliations.deadline(),
            self.forwarding.deadline(),
            self.relays.deadline(),
            self.cx.courier.deadline(),
        ])
    }

    pub fn poll_write(&mut self) -> Option<Write> {
        self.cx.journal.poll()
    }

    pub fn poll_audit(&mut self) -> Option<AuditRecord> {
        self.cx.audited.pop_front()
    }

    /// Ends the call with this ID, or with `None` all.
    pub fn end_calls(&mut self, id: Option<&str>) {
        let fits = |log: &call::CallLog| id.is_none_or(|id| log.id() == id);
        self.private_calls.terminate(&mut self.cx, fits);
        self.with_group_calls(|calls, cx, around| calls.terminate(cx, around, fits));
    }

    pub fn counts(&self) -> crate::Counts {
        let (transactions, call_legs, subscriptions) = self.cx.sip.counts();
        let (clients, registrations) = (self.cx.clients.len(), self.cx.registrations.len());
        crate::Counts {
            transactions,
            call_legs,
            calls: self.private_calls.len() + self.group_calls.len(),
            subscriptions,
            clients,
            registrations,
            regroups: self.regroups.len(),
        }
    }

    /// Each label and key is known to one procedure alone, and the others pass it over.
    fn on_event(&mut self, event: Event) {
        match event {
            Event::Request(incoming) => self.on_request(incoming),
            Event::Outcome(label, outcome) => {
                self.cx.on_delivery(label, &outcome);
                self.relays.on_outcome(&mut self.cx, label, &outcome);
                self.regroups.on_outcome(&mut self.cx, label, &outcome);
                self.affiliations.on_outcome(&mut self.cx, label, &outcome);
            }
            Event::Session(leg, event) if self.private_calls.owns(leg) => {
                self.with_private_calls(|calls, cx, around| calls.on_session(cx, around, leg, event))
            }
            Event::Session(leg, event) => {
                self.with_group_calls(|calls, cx, around| calls.on_session(cx, around, leg, event))
            }
            Event::Subscription(key, event) => self.cx.on_subscription(key, event),
            Event::Watch(key, event) => {
                self.affiliations.on_watch(&mut self.cx, key, &event);
                self.authorisation.on_reg_event(&mut self.cx, key, event);
            }
        }
    }

    fn has_notifications_ready(&self) -> bool {
        self.cx.sip.has_notifications_due() && !self.cx.sip.is_overloaded()
    }

    /// Sends a subscriber the present state of its topic, and gives its size.
    fn notify(&mut self, key: SubscriptionKey) -> usize {
        let cause = self.cx.begin_notify(key);
        let (cx, cause) = (&self.cx, cause.as_deref());
        let Some(subscriber) = cx.subscribers.get(key) else { return 0 };
        let is_barred = |client| cx.clients.get(client).is_some() && !self.may_watch(client, &subscriber.topic);
        let bodies = match &subscriber.topic {
            // The last NOTIFY to one who has lost the right.
            _ if subscriber.client.is_some_and(is_barred) => Vec::new(),
            Topic::Settings(user) => vec![Authorisation::settings_of(cx, user)],
            Topic::Affiliations(user) => {
                vec![self.affiliations.status(cx, user, subscriber, cause, |client| {
                    self.regroups.of_member(user, self.affiliations.of_client(client))
                })]
            }
            Topic::Aliases(user) => vec![self.aliases.status(cx, user, subscriber, cause)],
            Topic::AliasHolders(alias) => vec![body::presence::alias_holders(
                alias.as_str(),
                self.aliases.holders(alias).map(|user| user.as_str()),
            )],
            Topic::Group(group) => {
                let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
                let sources = group_data::Sources {
                    groups,
                    aliases: &self.aliases,
                    emergencies: &self.emergencies,
                    call_ongoing: self.group_calls.is_ongoing(group),
                };
                vec![sources.status(cx, group, &subscriber.filter)]
            }
            Topic::Roster(identity) => {
                self.group_calls.roster(cx, &self.aliases, &self.emergencies, *identity, subscriber)
            }
            Topic::Guest(group, user) => vec![self.affiliations.guests.status(cx, group, user)],
        };
        let size = bodies.iter().map(|body| body.bytes.len()).sum();
        self.cx.notify(key, bodies);
        size
    }

    fn with_private_calls<T>(
        &mut self,
        act: impl FnOnce(&mut PrivateCalls, &mut Context, &mut private_call::Around<'_>) -> T,
    ) -> T {
        let mut around =
            private_call::Around { aliases: &self.aliases, forwarding: &mut self.forwarding, relays: &mut self.relays };
        act(&mut self.private_calls, &mut self.cx, &mut around)
    }

    fn with_group_calls<T>(
        &mut self,
        act: impl FnOnce(&mut GroupCalls, &mut Context, &mut group_call::Around<'_>) -> T,
    ) -> T {
        let Self { affiliations, regroups, emergencies, aliases, .. } = self;
        act(
            &mut self.group_calls,
            &mut self.cx,
            &mut group_call::Around { affiliations, regroups, emergencies, aliases },
        )
    }
}
