//! The MCPTT service: participating and controlling function in one (TS 24.379).
//!
//! [`core::Core`] is the way in. Each procedure has its own module, type and state. This one holds them, hands each event to
//! the one that it concerns, and carries a [change](base::Change) by one to the others.

mod actor;
mod admin;
mod affiliation;
mod aliases;
pub(crate) mod audit;
mod authorisation;
mod base;
mod call;
pub(crate) mod core;
mod dispatch;
mod documents;
mod emergency;
pub(crate) mod failover;
mod forwarding;
mod group_call;
mod group_data;
mod groups;
mod location;
mod migration;
mod multicast;
mod partner_health;
mod pre_established;
mod presence;
mod private_call;
mod reactions;
pub(crate) mod record;
mod regroup;
mod relay;
mod review;
mod sources;
mod steering;
pub(crate) mod view;

pub(crate) use admin::{Admin, Denial, Query, Seen, Update};
pub(crate) use base::{Rejection, Verdict};
pub(crate) use sources::{Fetch, FetchOutcome};

use crate::body::identity::AliasId;
use crate::body::{self, McpttInfo, RegroupDocument};
use crate::directory::Settings;
use crate::service::record::{Receipt, Record, RestoreError};
use crate::sip::Stack;
use crate::sip::dialog::{Capabilities, Event, SubscriptionKey};
use crate::support::earliest;
use affiliation::Affiliations;
use aliases::Aliases;
use authorisation::Authorisation;
use base::Holder;
use base::{ClientKey, Context, Saved, Shared, Topic};
use documents::DocumentWatchers;
use emergency::Emergencies;
use forwarding::Forwarding;
use group_call::GroupCalls;
use groups::Groups;
use location::Locations;
use pre_established::PreEstablished;
use private_call::PrivateCalls;
use regroup::Regroups;
use relay::Relays;
use sources::{Sources, WaitingRoom};
use std::time::Instant;

pub(crate) use base::FloorDrops;

const EVENTS: &str = "presence, poc-settings, conference, xcap-diff";

pub(crate) const CAPABILITIES: Capabilities = Capabilities {
    media_types: &[
        McpttInfo::MEDIA_TYPE,
        RegroupDocument::MEDIA_TYPE,
        body::resource_lists::MEDIA_TYPE,
        body::settings::MEDIA_TYPE,
        body::presence::MEDIA_TYPE,
        body::filter::MEDIA_TYPE,
        body::reginfo::MEDIA_TYPE,
        body::xcap::diff::MEDIA_TYPE,
        body::affiliation_command::MEDIA_TYPE,
        body::location::MEDIA_TYPE,
        body::mbms::MEDIA_TYPE,
        "application/3gpp-ims+xml",
        "message/sip",
    ],
    advertised: "tdialog, norefersub",
    options: &[
        "tdialog",
        "norefersub",
        "multiple-refer",
        "recipient-list-invite",
        "recipient-list-message",
        "resource-priority",
        "answermode",
        "pref",
        "outbound",
    ],
    events: EVENTS,
    info_package: call::INFO_PACKAGE,
    serves_refer: false,
};

/// How many of each kind of mass message are sent before the next input is looked at.
const SLICE: usize = 64;
/// Rosters and member lists can be large, so a slice of NOTIFYs also ends at this many bytes.
const SLICE_BYTES: usize = 256 << 10;

#[derive(Debug)]
struct Service {
    settings: Settings,
    shared: Shared,
    procedures: Procedures,
}

#[derive(Debug, Default)]
struct Procedures {
    authorisation: Authorisation,
    migrations: migration::Migrations,
    affiliations: Affiliations,
    aliases: Aliases,
    regroups: Regroups,
    emergencies: Emergencies,
    group_calls: GroupCalls,
    private_calls: PrivateCalls,
    pre_established: PreEstablished,
    forwarding: Forwarding,
    locations: Locations,
    multicast: multicast::Multicast,
    readings: admin::Readings,
    relays: Relays,
    /// The requests that wait to learn who holds a partner's alias.
    awaiting_holders: WaitingRoom<AliasId>,
    sources: Sources,
    partner_health: partner_health::PartnerHealth,
    documents: DocumentWatchers,
    /// The clients that the latest configuration has yet to be applied to.
    unreviewed: Vec<ClientKey>,
}

impl Service {
    /// Does something, and then all that follows from it. A fan-out that is in progress goes on with
    /// the timer, so that it adds nothing to other requests.
    fn step<T>(&mut self, sip: &mut Stack, act: impl FnOnce(&mut Procedures, &mut Context<'_>) -> T) -> T {
        let was_idle = !self.is_fanning_out(sip);
        let mut context = self.shared.lend(&self.settings, sip);
        let outcome = act(&mut self.procedures, &mut context);
        self.procedures.run(&mut context);
        if was_idle {
            self.send_slice(sip);
        }
        outcome
    }

    fn send_slice(&mut self, sip: &mut Stack) {
        if self.is_fanning_out(sip) {
            self.procedures.send_slice(&mut self.shared.lend(&self.settings, sip));
        }
    }

    fn is_fanning_out(&self, sip: &Stack) -> bool {
        self.procedures.group_calls.has_work(sip.is_overloaded())
            || self.shared.has_notices_ready(sip.is_overloaded())
            || has_notifications_ready(sip)
            || !self.procedures.unreviewed.is_empty()
            || self.procedures.documents.is_reviewing()
    }
}

impl Procedures {
    fn restore(&mut self, cx: &mut Context<'_>, records: impl IntoIterator<Item = Record>) -> Result<(), RestoreError> {
        let saved = &mut Saved::new(records);
        authorisation::provider::restore(cx, saved)?;
        self.migrations.restore(cx, saved)?;
        self.unload_migrated(cx);
        self.authorisation.restore(cx, saved)?;
        let losers = self.affiliations.restore(cx, saved)?;
        self.aliases.restore(cx, saved)?;
        self.locations.restore(cx);
        self.multicast.restore(cx);
        self.regroups.restore(cx, &self.affiliations, saved)?;
        self.emergencies.restore(cx, saved)?;
        // A crash may have come between the removal of a regroup and that of its emergency.
        self.emergencies.review(cx, Groups { affiliations: &self.affiliations, regroups: &self.regroups });
        cx.restore_deliveries(saved)?;
        self.forwarding.settings.restore(saved)?;
        cx.restore_subscriptions(saved)?;
        self.documents.restore(cx, saved)?;
        self.authorisation.await_reconnections(cx);
        self.regroups.follow_directory(cx);
        self.sources.follow_directory(cx);
        // A client whose connection is gone has been moved off it before its legs come back.
        self.run_changes(cx);
        for call in call::restore_calls(cx, saved)? {
            match call.group {
                Some(_) => self.with_group_calls(cx, |calls, cx, related| calls.restore(cx, related, call)),
                None => self.with_private_calls(cx, |calls, cx, related| calls.restore(cx, related, call)),
            }
        }
        for user in losers {
            cx.touch(&Topic::Affiliations(user), None);
        }
        for client in cx.clients().keys().collect::<Vec<_>>() {
            self.review_subscriptions(cx, client);
        }
        Ok(())
    }

    /// Acts on all that the last input has caused.
    fn run(&mut self, cx: &mut Context<'_>) {
        self.run_changes(cx);
        loop {
            if let Some(event) = cx.sip_mut().poll_event() {
                self.on_event(cx, event);
            } else if let Some(request) = self.sources.waiting.poll().or_else(|| self.awaiting_holders.poll()) {
                self.resume(cx, request);
            } else if let Some(request) = self.migrations.log_ons.poll() {
                self.on_request(cx, request);
            } else {
                return;
            }
            self.run_changes(cx);
        }
    }

    fn run_changes(&mut self, cx: &mut Context<'_>) {
        loop {
            if let Some(announcement) = self.emergencies.poll_announcement() {
                self.with_group_calls(cx, |calls, cx, related| calls.on_announcement(cx, related, announcement));
            } else if let Some(change) = cx.poll_change() {
                self.on_change(cx, change);
            } else if let Some((holder, news)) = cx.floors_mut().poll_event() {
                match holder {
                    Holder::Group(key) => {
                        self.with_group_calls(cx, |calls, cx, related| calls.on_floor(cx, related, key, news))
                    }
                    Holder::Private(key) => {
                        self.with_private_calls(cx, |calls, cx, related| calls.on_floor(cx, related, key, news))
                    }
                }
            } else {
                return;
            }
        }
    }

    /// Sends one slice of whatever waits to be sent to many.
    fn send_slice(&mut self, cx: &mut Context<'_>) {
        self.review_slice(cx);
        self.documents.review_slice(cx);
        cx.send_refreshes(SLICE);
        cx.send_notices(SLICE);
        self.with_group_calls(cx, |calls, cx, related| calls.work(cx, related, SLICE));
        self.run(cx);
        let mut bytes = 0;
        for _ in 0..SLICE {
            let may_go_on = bytes < SLICE_BYTES && has_notifications_ready(cx.sip());
            let Some(key) = may_go_on.then(|| cx.sip_mut().subscriptions().next_due()).flatten() else { break };
            bytes += if self.documents.owns(key) { self.documents.notify(cx, key) } else { self.notify(cx, key) };
        }
        self.run(cx);
    }

    fn on_written(&mut self, cx: &mut Context<'_>, receipt: Receipt, stored: bool) {
        let is_a_regroups = self.regroups.awaits(receipt);
        self.regroups.on_written(cx, &self.affiliations, |id| self.emergencies.has_emergency(id), receipt, stored);
        if is_a_regroups && stored {
            self.regroups.follow_directory(cx);
        }
        if is_a_regroups {
            self.wake_for_regroups();
        }
        self.migrations.on_written(cx, receipt, stored);
        self.forwarding.settings.on_written(cx, receipt, stored);
    }

    fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        // What the stack has to say comes first, so that no timer here acts on a leg that is gone.
        self.run(cx);
        self.authorisation.handle_timeout(cx);
        self.migrations.handle_timeout(cx);
        self.run(cx);
        let now = cx.now();
        cx.floors_mut().handle_timeout(now);
        self.run(cx);
        self.pre_established.handle_timeout(cx);
        self.run(cx);
        self.with_private_calls(cx, PrivateCalls::handle_timeout);
        self.with_group_calls(cx, GroupCalls::handle_timeout);
        self.emergencies.handle_timeout(cx);
        self.regroups.handle_timeout(cx);
        self.affiliations.handle_timeout(cx);
        self.forwarding.handle_timeout(cx.now());
        self.locations.handle_timeout(cx.now());
        self.relays.handle_timeout(cx);
        self.aliases.handle_timeout(cx);
        self.awaiting_holders.handle_timeout(cx.now());
        self.sources.handle_timeout(cx);
        cx.repeat_deliveries();
        cx.keep_pulse();
        self.run(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([
            self.authorisation.deadline(),
            self.migrations.deadline(),
            self.pre_established.deadline(),
            self.private_calls.deadline(),
            self.group_calls.deadline(),
            self.emergencies.deadline(),
            self.regroups.deadline(),
            self.affiliations.deadline(),
            self.forwarding.deadline(),
            self.locations.deadline(),
            self.relays.deadline(),
            self.aliases.deadline(),
            self.awaiting_holders.deadline(),
            self.sources.deadline(),
        ])
    }

    /// Ends the call with this ID, or with `None` all, and the pre-established sessions too.
    fn end_calls(&mut self, cx: &mut Context<'_>, id: Option<&str>) {
        let fits = |log: &call::CallLog| id.is_none_or(|id| log.id() == id);
        self.private_calls.terminate(cx, fits);
        self.with_group_calls(cx, |calls, cx, related| calls.terminate(cx, related, fits));
        if id.is_none() {
            self.pre_established.end_all(cx);
        }
    }

    /// Each label and key is known to one procedure alone, and the others pass it over.
    fn on_event(&mut self, cx: &mut Context<'_>, event: Event) {
        match event {
            Event::Request(incoming) => self.on_request(cx, incoming),
            Event::Outcome(label, outcome) => {
                cx.on_delivery(label, &outcome);
                self.migrations.on_outcome(cx, label, &outcome);
                self.partner_health.on_outcome(label, &outcome);
                self.relays.on_outcome(cx, label, &outcome);
                self.aliases.on_outcome(cx, label, &outcome);
                self.regroups.on_outcome(cx, label, &outcome);
                self.affiliations.on_outcome(cx, label, &outcome);
                self.sources.on_outcome(cx, label, &outcome);
            }
            Event::Session(leg, event) if cx.floors().is_recorder(leg) => cx.floors_mut().on_recorder(leg, event),
            Event::Session(key, event) if self.pre_established.owns(key) => {
                self.pre_established.on_session(cx, key, event)
            }
            Event::Carried { carrier, session, command } => {
                self.pre_established.on_command(cx, carrier, session, command)
            }
            // It may already have had effect, so it is left to finish.
            Event::ChangeCancelled(_) => {}
            Event::Session(leg, event) if self.private_calls.owns(leg) => {
                self.with_private_calls(cx, |calls, cx, related| calls.on_session(cx, related, leg, event))
            }
            Event::Session(leg, event) => {
                self.with_group_calls(cx, |calls, cx, related| calls.on_session(cx, related, leg, event))
            }
            Event::Subscription(key, event) if self.documents.owns(key) => {
                self.documents.on_subscription(cx, key, event)
            }
            Event::Subscription(key, event) => cx.on_subscription(key, event),
            Event::Watch(key, event) => {
                self.affiliations.on_watch(cx, key, &event);
                self.sources.on_watch(cx, key, &event);
                if let Some(alias) = self.aliases.on_watch(cx, key, &event) {
                    self.on_holders(cx, &alias);
                }
                self.authorisation.on_reg_event(cx, key, event);
            }
        }
    }

    /// Sends a subscriber the present state of its topic, and gives its size.
    fn notify(&mut self, cx: &mut Context<'_>, key: SubscriptionKey) -> usize {
        let cause = cx.begin_notify(key);
        let cause = cause.as_deref();
        let Some(subscriber) = cx.subscriber(key) else { return 0 };
        let is_barred = |client| cx.clients().get(client).is_some() && !self.may_watch(cx, client, &subscriber.topic);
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
            Topic::AliasHolders(alias) => vec![self.aliases.holders_status(alias)],
            Topic::RemoteHolder(alias, user) => vec![self.aliases.remote_status(cx, alias, user)],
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
            Topic::RemoteUser(group, user) => vec![self.affiliations.remote_members.status(cx, group, user)],
        };
        let size = bodies.iter().map(|body| body.bytes.len()).sum();
        cx.notify(key, bodies);
        size
    }

    fn with_private_calls<T>(
        &mut self,
        cx: &mut Context<'_>,
        act: impl FnOnce(&mut PrivateCalls, &mut Context<'_>, &mut private_call::Related<'_>) -> T,
    ) -> T {
        let mut related = private_call::Related {
            aliases: &self.aliases,
            forwarding: &mut self.forwarding,
            relays: &mut self.relays,
            is_in_group_call: &|client| self.group_calls.has_client(client),
        };
        act(&mut self.private_calls, cx, &mut related)
    }

    fn with_group_calls<T>(
        &mut self,
        cx: &mut Context<'_>,
        act: impl FnOnce(&mut GroupCalls, &mut Context<'_>, &mut group_call::Related<'_>) -> T,
    ) -> T {
        let Self { affiliations, regroups, emergencies, aliases, private_calls, .. } = self;
        let mut related = group_call::Related { affiliations, regroups, emergencies, aliases, private_calls };
        act(&mut self.group_calls, cx, &mut related)
    }
}

fn has_notifications_ready(sip: &Stack) -> bool {
    sip.has_notifications_due() && !sip.is_overloaded()
}
