//! What every procedure stands on: who is logged on and how to reach them, how to refuse, how to
//! tell many clients, and how to keep state.

mod asker;
mod audit;
mod authority;
mod carriers;
mod change;
mod clients;
mod context;
mod expiring;
mod floors;
mod flows;
mod journal;
mod message_kind;
mod migrated;
mod notices;
mod partner_notices;
mod partners;
mod ports;
mod reach;
mod recent;
mod registrations;
mod rejection;
mod request;
mod retry;
mod subscribers;
mod survival;
mod warning;

pub(super) use asker::Asker;
pub(crate) use asker::Verdict;
pub(super) use carriers::{Booking, Carrier, Carriers};
pub(super) use change::Change;
pub(super) use clients::{Binding, Client, ClientKey, Sender};
pub(super) use context::{contact_at, focus_contact};
pub(super) use expiring::Expiring;
pub(crate) use floors::FloorDrops;
pub(super) use floors::{FloorEvent, FloorKey, Floors, Holder, RecordingEvent};
pub(super) use flows::{Flows, RegisteredFlow};
pub(super) use journal::{Kind, Saved, UnixTime};
pub(super) use message_kind::{MessageKind, Relayed, Steering};
pub(super) use notices::Notice;
pub(super) use partners::require_service;
pub(super) use reach::{Member, Party, Reach};
pub(crate) use recent::RefusalView;
pub(super) use registrations::{Device, Registration, asserted_identities};
pub(crate) use rejection::Rejection;
pub(super) use rejection::require;
pub(super) use request::{Bodies, Request, has_mcptt_tags};
pub(super) use retry::Retry;
pub(super) use subscribers::{Subscriber, Topic};
pub(super) use survival::Refresh;
pub(super) use warning::Warning;

use super::audit::AuditRecord;
use super::record::Write;
use crate::directory::Settings;
use crate::sip::dialog::Route;
use crate::sip::flow::Flow;
use crate::sip::{Headers, Name, Stack, Uri};
use crate::support::earliest;
use clients::Clients;
use journal::Journal;
use notices::Notices;
use partner_notices::PartnerNotices;
use registrations::Registrations;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Instant, SystemTime};
use subscribers::Subscribers;

const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
const MEDIA_TAG: &str = "+g.3gpp.mcptt";
const ICSI_TAG: &str = "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

/// What a procedure is lent while it handles one event.
#[derive(Debug)]
pub(super) struct Context<'a> {
    settings: &'a Settings,
    sip: &'a mut Stack,
    shared: &'a mut Shared,
}

/// The state that belongs to no one procedure.
#[derive(Debug)]
pub(super) struct Shared {
    clients: Clients,
    registrations: Registrations,
    flows: Flows,
    migrated: migrated::Migrated,
    subscribers: Subscribers,
    journal: Journal,
    floors: Floors,
    carriers: Carriers,
    changes: VecDeque<Change>,
    audited: VecDeque<AuditRecord>,
    recent: recent::Recent,
    /// A moment by both clocks.
    wall_clock: (Instant, SystemTime),
    /// Whether input comes faster than the driver can hand it over.
    is_behind: bool,
    notices: Notices,
    survival: survival::Survival,
    partner_notices: PartnerNotices,
    /// The header fields of every request that starts something.
    initial_headers: Headers,
    /// `core.entry`, as a Route URI.
    entry: Option<Arc<str>>,
}

impl Shared {
    pub fn new(settings: &Settings, now: Instant, wall_time: SystemTime) -> Self {
        let mut initial_headers = Headers::default();
        initial_headers.push(Name::PAssertedIdentity, format_args!("<{}>", settings.psi[0]));
        initial_headers.push(Name::PAssertedService, ICSI);
        for tag in [MEDIA_TAG, ICSI_TAG] {
            initial_headers.push(Name::AcceptContact, format_args!("*;{tag};require;explicit"));
        }
        Self {
            clients: Clients::default(),
            registrations: Registrations::default(),
            flows: Flows::default(),
            migrated: migrated::Migrated::default(),
            subscribers: Subscribers::default(),
            journal: Journal::default(),
            floors: Floors::new(&settings.media),
            carriers: Carriers::default(),
            changes: VecDeque::new(),
            audited: VecDeque::new(),
            recent: recent::Recent::default(),
            wall_clock: (now, wall_time),
            is_behind: false,
            notices: Notices::default(),
            survival: survival::Survival::default(),
            partner_notices: PartnerNotices::default(),
            initial_headers,
            entry: entry_route(settings),
        }
    }

    pub fn lend<'a>(&'a mut self, settings: &'a Settings, sip: &'a mut Stack) -> Context<'a> {
        Context { settings, sip, shared: self }
    }

    pub fn reconfigure(&mut self, settings: &Settings) {
        self.entry = entry_route(settings);
    }

    pub fn set_behind(&mut self, is_behind: bool) {
        self.is_behind = is_behind;
    }

    pub fn set_wall_clock(&mut self, now: Instant, wall_time: SystemTime) {
        self.wall_clock = (now, wall_time);
    }

    pub fn poll_evicted(&mut self) -> Option<Flow> {
        self.flows.evicted.pop()
    }

    pub fn flows(&self) -> &Flows {
        &self.flows
    }

    pub fn floors_mut(&mut self) -> &mut Floors {
        &mut self.floors
    }

    pub fn floor_drops(&self) -> FloorDrops {
        self.floors.drops()
    }

    /// How many clients and registrations there are.
    pub fn counts(&self) -> (usize, usize) {
        (self.clients.len(), self.registrations.len() + self.flows.len())
    }

    pub fn has_notices_ready(&self, is_overloaded: bool) -> bool {
        self.notices.is_ready(is_overloaded) || self.survival.has_work()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.registrations.deadline(),
            self.flows.deadline(),
            self.floors.deadline(),
            self.survival.deadline(),
            self.partner_notices.deadline(),
        ])
    }

    pub fn poll_write(&mut self) -> Option<Write> {
        self.journal.poll()
    }

    pub fn poll_audit(&mut self) -> Option<AuditRecord> {
        self.audited.pop_front()
    }
}

fn entry_route(settings: &Settings) -> Option<Arc<str>> {
    Some(Route::loose(&Uri::parse(settings.core.entry.as_ref()?).ok()?))
}
