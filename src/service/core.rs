//! The core: the whole server, less its I/O.

use super::audit::AuditRecord;
use super::base::{Context, Shared};
use super::failover::mergeable;
use super::record::{Receipt, Record, RestoreError, Write};
use super::{Admin, CAPABILITIES, Fetch, FetchOutcome, FloorDrops, Procedures, Service};
use crate::directory::{Affected, Settings, Subject};
use crate::media::Media;
use crate::media::pre_established::Stream;
use crate::sip::dialog::Capabilities;
use crate::sip::flow::{Endpoint, Flow, Lookup, Transmit};
use crate::sip::transaction::{self, Tally};
use crate::sip::{Method, Stack};
use crate::support::earliest;
use bytes::Bytes;
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

/// The SIP stack and the MCPTT service as a state machine.
///
/// It does no I/O, reads no clock and draws no randomness of its own: the same seed and inputs give
/// the same outputs in the same order. After each `handle_*` call, take [`poll_output`] until it
/// gives `None`, then wait for the next input or for [`poll_timeout`].
///
/// [`poll_output`]: Self::poll_output
/// [`poll_timeout`]: Self::poll_timeout
#[derive(Debug)]
pub struct Core {
    sip: Stack,
    /// On the heap, lest every future that holds a core be as large.
    service: Box<Service>,
}

/// What the core wants done.
#[derive(Debug)]
#[non_exhaustive]
pub enum Output {
    /// Send a message. If that fails, call [`Core::handle_send_failure`].
    Transmit(Transmit),
    /// Open, use or close the ports of a call. A driver that carries no speech drops it.
    Media(Media),
    /// Look up a server, and call [`Core::handle_resolved`] whatever the result.
    Lookup(Lookup),
    /// Store a record. A driver with no store confirms each receipt at once.
    Write(Write),
    /// Add a record to the audit trail. A driver that keeps none drops it.
    Audit(AuditRecord),
    /// Close the connection of a client whose registration another of its user's has ended.
    Close(Flow),
}

/// How many of each thing are alive.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Client and server transactions.
    pub transactions: usize,
    /// Calls, whether ringing or up.
    pub calls: usize,
    /// The SIP sessions of those calls, any that are still ending, and the pre-established ones.
    pub call_legs: usize,
    /// Subscriptions to the server, and by it.
    pub subscriptions: usize,
    /// Clients that are logged on.
    pub clients: usize,
    /// IMS registrations that the core has reported, and those of clients with us.
    pub registrations: usize,
    /// Regroups.
    pub regroups: usize,
    /// Clients that listen to a multicast bearer.
    pub multicast_listeners: usize,
    /// Pre-established sessions, idle or not.
    pub pre_established_sessions: usize,
}

impl Core {
    pub(crate) fn with_settings(settings: Settings, seed: [u8; 32], now: Instant, wall_time: SystemTime) -> Self {
        let capabilities = Capabilities { serves_refer: settings.pre_established.psi.is_some(), ..CAPABILITIES };
        let sip = Stack::new(settings.sip.clone(), capabilities, now, seed);
        let shared = Shared::new(&settings, now, wall_time);
        Self { sip, service: Box::new(Service { settings, shared, procedures: Procedures::default() }) }
    }

    /// Takes back the records that an earlier core wrote. Call it before any input.
    ///
    /// The calls among them go on: their ports are opened again, and each leg is refreshed.
    pub fn restore(mut self, records: impl IntoIterator<Item = Record>) -> Result<Self, RestoreError> {
        let Service { settings, shared, procedures } = &mut *self.service;
        let cx = &mut shared.lend(settings, &mut self.sip);
        procedures.restore(cx, records)?;
        procedures.run(cx);
        Ok(self)
    }

    /// Takes one datagram, or one whole message from a stream.
    pub fn handle_input(&mut self, now: Instant, flow: Flow, bytes: Bytes) {
        let trusted = self.knows(flow);
        self.input(now, |sip| sip.handle_input(flow, bytes, trusted));
    }

    /// Reports the names in the verified certificate of a TLS peer (RFC 5922 §7.1), before its first message.
    pub fn handle_certificate(&mut self, now: Instant, flow: Flow, names: Vec<String>) {
        self.serve(now, |_, cx| cx.flows_mut().certify(flow, names));
    }

    /// Reports that a connection has ended, after its last message. A client that registered by it is logged off.
    pub fn handle_closed(&mut self, now: Instant, flow: Flow) {
        self.serve(now, |procedures, cx| {
            cx.flows_mut().certify(flow, Vec::new());
            procedures.refuse_waiting(cx, flow);
            procedures.authorisation.end_flow(cx, flow, "its connection has closed");
        });
    }

    /// Takes a packet from an unknown port of an address that is [expected](Media::Expect) on a speech port.
    pub fn handle_stray(&mut self, now: Instant, port: u16, from: SocketAddr, packet: &[u8]) {
        self.on_datagram(now, port, Stream::Speech, from, packet);
    }

    /// Takes a datagram from the floor control port of the call or pre-established session whose speech port is `port`.
    pub fn handle_floor(&mut self, now: Instant, port: u16, from: SocketAddr, bytes: &[u8]) {
        self.on_datagram(now, port, Stream::Control, from, bytes);
    }

    /// Takes an RTCP packet that has come to the speech port `port` of a call, or to the port above it.
    pub fn handle_rtcp(&mut self, now: Instant, port: u16, from: SocketAddr, bytes: &[u8]) {
        self.on_datagram(now, port, Stream::Rtcp, from, bytes);
    }

    /// Reports that a party is sending speech, whether or not that is passed on. Call it for the
    /// first packet of a turn, and then a few times a second.
    pub fn handle_speech(&mut self, now: Instant, port: u16, from: SocketAddr) {
        self.serve(now, |_, cx| cx.floors_mut().on_speech(now, port, from));
    }

    /// Reports that [`Media::Open`] has failed, so that the core tries other ports.
    pub fn handle_open_failure(&mut self, now: Instant, port: u16) {
        self.service.shared.floors_mut().on_open_failure(now, port);
    }

    /// Does what is due by `now`.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.serve(now, |procedures, cx| {
            cx.sip_mut().handle_timeout();
            procedures.handle_timeout(cx);
            procedures.send_slice(cx);
        });
    }

    /// Reports that a message could not be sent, or its connection not be made.
    pub fn handle_send_failure(&mut self, now: Instant, transmit: &Transmit) {
        self.input(now, |sip| sip.handle_send_failure(transmit));
    }

    /// Answers a [`Lookup`]: the endpoints in the order to try them, or none, and how long that holds.
    pub fn handle_resolved(&mut self, now: Instant, lookup: Lookup, endpoints: Vec<Endpoint>, ttl: Duration) {
        self.input(now, |sip| sip.handle_resolved(lookup, endpoints, ttl));
    }

    /// Reports whether a [`Write`] is on disk.
    pub fn handle_written(&mut self, now: Instant, receipt: Receipt, stored: bool) {
        self.serve(now, |procedures, cx| procedures.on_written(cx, receipt, stored));
    }

    /// Before [`restore`](Self::restore), takes records of the [kinds](super::failover::is_preloaded) that there are many
    /// of, again and again as they change. It has no output. Those that are `removed` come with their last values.
    ///
    /// It names the records that do not fit this configuration as they are. `restore` must be given those again.
    pub(crate) fn preload(
        &mut self,
        now: Instant,
        removed: Vec<Record>,
        changed: Vec<Record>,
    ) -> Result<Vec<Record>, RestoreError> {
        self.sip.advance(now);
        let Service { settings, shared, procedures } = &mut *self.service;
        procedures.preload(&mut shared.lend(settings, &mut self.sip), removed, changed)
    }

    /// Before [`restore`](Self::restore): calls are to move from the speech ports that cannot be opened.
    pub(crate) fn avoid_ports(&mut self, is_held: impl Fn(u16) -> bool) {
        self.service.shared.floors_mut().avoid_ports(is_held);
    }

    /// Takes in the records that a former server wrote after it was cut off from the store, and tells all whom they
    /// concern. Alerts, emergencies, log-ons, affiliations and aliases are added; the rest, and removals, are passed over.
    pub fn merge(&mut self, now: Instant, records: &[Record]) -> Result<(), RestoreError> {
        mergeable(records).try_for_each(|record| self.serve(now, |procedures, cx| procedures.merge(cx, record.clone())))
    }

    /// Ends the calls and the legs that the next server will not have, given that the store has what was written until then.
    pub(crate) fn end_unstored_calls(&mut self, now: Instant, stored_until: Instant) {
        self.serve(now, |procedures, cx| procedures.end_unstored_calls(cx, stored_until));
    }

    pub(crate) fn set_settings(&mut self, now: Instant, settings: Settings, affected: &Affected) {
        self.service.shared.reconfigure(&settings);
        self.service.settings = settings;
        self.serve(now, |procedures, cx| procedures.reconfigure(cx, affected));
    }

    /// Whether some clients have yet to be held to the latest configuration.
    pub(crate) fn is_reviewing(&self) -> bool {
        !self.service.procedures.unreviewed.is_empty()
    }

    /// Answers OPTIONS and new calls with 503 from now on. Calls that are up go on, and emergencies, imminent peril
    /// and alerts are still served.
    pub fn drain(&mut self) {
        self.sip.drain();
    }

    /// Writes every call that is up, however young, for a server that is about to take over.
    pub fn save_calls(&mut self, now: Instant) {
        self.serve(now, |procedures, cx| {
            procedures.private_calls.save_all(cx);
            procedures.group_calls.save_all(cx);
            cx.note_alive();
        });
    }

    /// Whether every request has its final response, so that no call is ringing for its caller.
    pub fn is_settled(&self) -> bool {
        !self.sip.has_unanswered()
    }

    /// Ends every call and pre-established session, with a BYE. Leave it out if another server is to go on.
    pub fn end_calls(&mut self, now: Instant) {
        self.serve(now, |procedures, cx| procedures.end_calls(cx, None));
    }

    /// Corrects the date and time, by which tokens are judged, after the system's clock has been set.
    pub fn set_wall_time(&mut self, now: Instant, wall_time: SystemTime) {
        self.service.shared.set_wall_clock(now, wall_time);
    }

    /// Says whether input comes faster than it can be handled. While it does, new requests that are
    /// not priority requests get 500 with Retry-After, at little cost.
    pub fn set_behind(&mut self, is_behind: bool) {
        self.service.shared.set_behind(is_behind);
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        // The relay must know of a talker before the 200 that grants the floor has left.
        if let Some(order) = self.service.shared.floors_mut().poll_order() {
            return Some(Output::Media(order));
        }
        match self.sip.poll_output() {
            Some(transaction::Output::Transmit(transmit)) => Some(Output::Transmit(transmit)),
            Some(transaction::Output::Lookup(lookup)) => Some(Output::Lookup(lookup)),
            None => self
                .service
                .shared
                .poll_write()
                .map(Output::Write)
                .or_else(|| self.service.shared.poll_audit().map(Output::Audit))
                .or_else(|| self.service.shared.poll_evicted().map(Output::Close)),
        }
    }

    /// When to call [`handle_timeout`](Self::handle_timeout). While a large fan-out is being sent
    /// in slices, that is at once; input that has arrived should be handled in between.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let Service { shared, procedures, .. } = &*self.service;
        let at_once = self.is_fanning_out().then(|| self.sip.now());
        earliest([at_once, self.sip.deadline(), shared.deadline(), procedures.deadline()])
    }

    /// How many of each thing are alive.
    pub fn counts(&self) -> Counts {
        let ((transactions, call_legs, subscriptions), (clients, registrations)) =
            (self.sip.counts(), self.service.shared.counts());
        let Procedures { private_calls, group_calls, regroups, .. } = &self.service.procedures;
        let (calls, regroups) = (private_calls.len() + group_calls.len(), regroups.len());
        let pre_established_sessions = self.service.procedures.pre_established.len();
        let multicast_listeners = self.service.procedures.multicast.listeners();
        Counts {
            transactions,
            calls,
            call_legs,
            subscriptions,
            clients,
            registrations,
            regroups,
            multicast_listeners,
            pre_established_sessions,
        }
    }

    /// The next documents to fetch from a source. It is an output like those of [`poll_output`](Self::poll_output).
    pub(crate) fn poll_fetch(&mut self) -> Option<Fetch> {
        self.service.procedures.sources.poll_fetch()
    }

    /// Reports that a [`Fetch`] is over. The directory must already have what it brought.
    pub(crate) fn handle_fetched(&mut self, now: Instant, subject: &Subject, outcome: FetchOutcome) {
        self.serve(now, |procedures, cx| procedures.on_fetched(cx, subject, outcome));
    }

    /// Whether a fan-out is being sent in slices, one for each timeout.
    pub(crate) fn is_fanning_out(&self) -> bool {
        self.service.is_fanning_out(&self.sip)
    }

    /// Whether a MESSAGE of ours, such as an alert, has yet to be sent or answered.
    pub(crate) fn is_delivering(&self) -> bool {
        self.is_fanning_out() || self.sip.is_sending(Method::Message)
    }

    /// Whether a flow is from the core, a partner or a registered client.
    pub(crate) fn knows(&self, flow: Flow) -> bool {
        self.service.shared.flows().is_known(&self.service.settings, flow)
    }

    /// Whether a URI is the identity that a partner asserts.
    pub(crate) fn is_partner(&self, uri: &[u8]) -> bool {
        self.service
            .settings
            .directory
            .partners
            .iter()
            .any(|partner| partner.psi.as_str().as_bytes().eq_ignore_ascii_case(uri))
    }

    /// Takes a message that there is no time for. If it is a new request, this gives its refusal.
    pub(crate) fn shed(&mut self, now: Instant, flow: Flow, bytes: Bytes) -> Option<Transmit> {
        let trusted = self.knows(flow);
        self.input(now, |sip| sip.shed_input(flow, bytes, trusted))
    }

    /// Answers every request with 503 from now on.
    pub(crate) fn stand_by(&mut self) {
        self.sip.stand_by();
    }

    pub(crate) fn floor_drops(&self) -> FloorDrops {
        self.service.shared.floor_drops()
    }

    /// For a replay, which may not have the media: from now on the floor timers of a call, whose
    /// silence would otherwise end it, wait for [`start_floor_timers`](Self::start_floor_timers).
    pub(crate) fn hold_floor_timers(&mut self) {
        self.service.shared.floors_mut().hold_timers();
    }

    pub(crate) fn start_floor_timers(&mut self, now: Instant, port: u16) {
        self.serve(now, |_, cx| cx.floors_mut().start_timers(now, port));
    }

    pub(crate) fn tally(&self) -> &Tally {
        self.sip.tally()
    }

    /// For the HTTP interface, which looks into the service and gives it orders.
    pub(crate) fn administer<T>(&mut self, now: Instant, act: impl FnOnce(&mut Admin<'_, '_>) -> T) -> T {
        self.serve(now, |procedures, cx| act(&mut Admin { procedures, cx }))
    }

    fn on_datagram(&mut self, now: Instant, port: u16, stream: Stream, from: SocketAddr, bytes: &[u8]) {
        self.serve(now, |Procedures { pre_established, .. }, cx| match stream {
            _ if pre_established.has_port(port) => pre_established.on_datagram(cx, port, stream, from, bytes),
            Stream::Speech => cx.floors_mut().on_stray(now, port, from, bytes),
            Stream::Control => cx.floors_mut().on_datagram(now, port, from, bytes),
            Stream::Rtcp => cx.floors_mut().on_rtcp(now, port, from, bytes),
        });
    }

    /// Gives the stack an input, and has the service act on what comes of it.
    fn input<T>(&mut self, now: Instant, input: impl FnOnce(&mut Stack) -> T) -> T {
        self.serve(now, |_, cx| input(cx.sip_mut()))
    }

    fn serve<T>(&mut self, now: Instant, act: impl FnOnce(&mut Procedures, &mut Context<'_>) -> T) -> T {
        self.sip.advance(now);
        self.service.step(&mut self.sip, act)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;
    use crate::sip::flow::Transport;

    #[test]
    fn only_a_request_that_would_begin_something_is_shed() {
        let (now, address) = (Instant::now(), SocketAddr::from(([127, 0, 0, 1], 5060)));
        let (mut core, flow) =
            (Core::new(Config::lab(), [0; 32], now, SystemTime::now()), Flow::new(Transport::Udp, address, address));
        let request = |method: &str, call: u8, tag: &str| {
            let dialog = format!("f: <sip:a@h>;tag=1\r\nt: <sip:b@h>{tag}\r\ni: {call}\r\nCSeq: 1 {method}");
            Bytes::from(format!("{method} sip:b@h SIP/2.0\r\nv: SIP/2.0/UDP h;branch=z9hG4bK1\r\n{dialog}\r\n\r\n"))
        };
        let sent = |core: &mut Core| loop {
            if let Output::Transmit(transmit) = core.poll_output().unwrap() {
                break transmit.bytes;
            }
        };
        core.handle_input(now, flow, request("OPTIONS", 1, ""));
        let first = sent(&mut core);
        assert!(core.shed(now, flow, request("OPTIONS", 1, "")).is_none());
        assert_eq!(sent(&mut core), first);

        let refusal = String::from_utf8(core.shed(now, flow, request("INVITE", 2, "")).unwrap().bytes.into()).unwrap();
        assert!(
            refusal.starts_with("SIP/2.0 500 ") && refusal.contains("-busy\r\n") && refusal.contains("Retry-After: 5")
        );
        assert_eq!(core.counts().transactions, 1);

        for other in [request("INVITE", 3, ";tag=2"), request("CANCEL", 4, "")] {
            assert!(core.shed(now, flow, other).is_none());
            assert!(sent(&mut core).starts_with(b"SIP/2.0 481 "));
        }
    }

    #[test]
    fn a_request_that_would_be_refused_in_any_case_is_told_so_and_not_shed() {
        let (now, local) = (Instant::now(), SocketAddr::from(([127, 0, 0, 1], 5060)));
        let mut core = Core::new(Config::lab(), [0; 32], now, SystemTime::now());
        let statuses = |core: &mut Core| {
            [(local, "INVITE"), (local, "PUBLISH"), (([192, 0, 2, 1], 5060).into(), "INVITE")].map(|(from, method)| {
                let fields = "v: SIP/2.0/UDP h;branch=z9hG4bK1\r\nf: <sip:a@h>;tag=1\r\nt: <sip:b@h>\r\ni: 1";
                let request = format!("{method} sip:b@h SIP/2.0\r\n{fields}\r\nCSeq: 1 {method}\r\n\r\n");
                let refusal = core.shed(now, Flow::new(Transport::Udp, local, from), request.into()).unwrap();
                String::from_utf8_lossy(&refusal.bytes[8..11]).into_owned()
            })
        };
        assert_eq!(statuses(&mut core), ["500", "500", "403"]);
        core.drain();
        assert_eq!(statuses(&mut core), ["503", "500", "403"]);
        core.stand_by();
        assert_eq!(statuses(&mut core), ["503"; 3]);
        assert_eq!(core.counts().transactions, 0);
    }
}
