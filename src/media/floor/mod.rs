//! On-network floor control, on the server's side (TS 24.380). It does no I/O and reads no clock.
//!
//! A [`Floor`] belongs to one call. Call control adds the legs and says who is behind each
//! request; the floor gives back the datagrams to send, and whose speech the relay is to pass on.
//! There is one talker at a time, unless its [`Policy`] lets others talk too.

mod arbiter;
mod delegate;
mod dialect;
mod field;
mod latching;
mod multicast;
mod packet;
mod participants;
mod queue;
mod speaker;
mod subchannels;
mod talkers;
mod terms;
#[cfg(test)]
mod tests;
mod turn;

pub(crate) use super::app_packet::PacketError;
pub(crate) use dialect::Dialect;
pub(crate) use field::{Field, Location, NOT_QUEUED, Source, indicator};
pub(crate) use packet::{Kind, Packet};
pub(crate) use speaker::Speaker;
pub(crate) use terms::{Implicit, Mode, Participant, Peer, Policy, Rank, Requester, Role, SessionPorts, Settings};

use crate::body::identity::McpttId;
use crate::media::Media;
use crate::media::rtcp::{self, Report};
use crate::support::earliest;
use arbiter::Arbiter;
use delegate::Delegate;
use latching::{Latches, Stream};
use participants::Participants;
use queue::{Bid, Origin};
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// The participant type, in Track Info, of a user whose identity the owner must withhold.
pub(crate) const RESTRICTED: &str = "restricted";

/// Long enough for a re-INVITE to be answered, and speech to follow.
const RESUMPTION: Duration = Duration::from_secs(2);

/// Call control's name for a leg.
pub(crate) trait Leg: Copy + Ord {}

impl<L: Copy + Ord> Leg for L {}

#[derive(Debug)]
pub(crate) struct Floor<L> {
    participants: Participants<L>,
    control: Control<L>,
    latches: Latches<L>,
    /// The legs that may have missed their first message, and when each is to have another.
    second_greetings: BTreeSet<(Instant, L)>,
    /// The legs from before a restart, until they are greeted. One that is speaking had the floor, and asks for it by that.
    resuming: BTreeSet<L>,
}

#[derive(Debug)]
enum Control<L> {
    Arbiter(Arbiter<L>),
    Delegate(Delegate<L>),
    /// A party to a private call has refused floor control, and both talk as they please.
    Waived {
        was_delegated: bool,
    },
}

#[derive(Debug)]
pub(crate) enum Output<L> {
    Media(Media),
    Event(Event<L>),
}

/// What call control must know.
#[derive(Debug)]
pub(crate) enum Event<L> {
    /// A Floor Request. It goes back to [`Floor::request`], with who is behind it.
    Request(L, Packet),
    Burst(Burst),
    /// What a leg says of the speech that it has been getting.
    Reception(L, Report),
    /// T4 has run out.
    Inactive,
    BroadcastOver,
    /// The leg goes on sending speech though it has been told again and again to stop.
    IgnoresRevoke(L),
    /// In a call that may go by multicast, a turn has begun or goes on. It is said at most once in T16 of a turn.
    Talking,
}

/// A turn that has ended.
#[derive(Debug)]
pub(crate) struct Burst {
    pub user: Option<McpttId>,
    pub began: Instant,
    pub ended: Instant,
}

/// Why a datagram was not acted on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Dropped {
    #[error("no leg of the call has negotiated its source")]
    Stranger,
    #[error(transparent)]
    Malformed(PacketError),
    #[error("the message is not one for its sender to send")]
    Misplaced,
    #[error("not RTCP, or encrypted")]
    NotRtcp,
}

impl<L: Leg> Floor<L> {
    /// The floor of a call that we control. `ssrc` should be random.
    pub fn arbitrated(settings: Settings, mode: Mode, port: u16, ssrc: u32) -> Self {
        Self {
            participants: Participants::new(settings, mode, port, ssrc),
            control: Control::Arbiter(Arbiter::new()),
            latches: Latches::new(ssrc),
            second_greetings: BTreeSet::new(),
            resuming: BTreeSet::new(),
        }
    }

    /// The floor of a call that a partner controls.
    pub fn delegated(settings: Settings, mode: Mode, port: u16, ssrc: u32) -> Self {
        Self {
            participants: Participants::new(settings, mode, port, ssrc),
            control: Control::Delegate(Delegate::new()),
            latches: Latches::new(ssrc),
            second_greetings: BTreeSet::new(),
            resuming: BTreeSet::new(),
        }
    }

    pub fn ssrc(&self) -> u32 {
        self.participants.ssrc
    }

    pub fn mode(&self) -> Mode {
        self.participants.mode
    }

    /// Who has a floor that we arbitrate, in the order in which they got it.
    pub fn talkers(&self) -> impl Iterator<Item = &Requester> {
        let arbiter = if let Control::Arbiter(arbiter) = &self.control { Some(arbiter) } else { None };
        arbiter.into_iter().flat_map(Arbiter::talkers)
    }

    /// Whose speech is passed on just now.
    pub fn speakers(&self) -> Vec<Speaker<L>> {
        let speaker = |leg: L| Speaker::on(leg, self.participants.get(leg)?);
        match &self.control {
            Control::Arbiter(arbiter) => arbiter.speakers(speaker).collect(),
            Control::Delegate(delegate) => delegate.speakers(speaker).collect(),
            Control::Waived { .. } => self.participants.legs().filter_map(speaker).collect(),
        }
    }

    /// How many of those there can be at once.
    pub fn max_speakers(&self) -> usize {
        match (&self.control, self.participants.settings.policy) {
            (Control::Waived { .. }, _) | (_, Policy::DualFloor) => 2,
            (_, Policy::MultiTalker(limit)) => limit,
            (_, Policy::OneTalker | Policy::CutIn) => 1,
        }
    }

    /// Adds a leg, or takes note of its new description. It is told nothing until it is [greeted](Self::greet).
    pub fn join(&mut self, now: Instant, leg: L, described: Participant) {
        if let Some(ip) = described.flow_ip {
            self.participants.expect(ip);
        }
        let participant = self.latches.describe(leg, described);
        self.place(now, leg, participant);
    }

    fn place(&mut self, now: Instant, leg: L, participant: Participant) {
        if participant.control.is_none() {
            self.withdraw(now, leg);
        }
        let has_moved = self.participants.set(leg, participant);
        match &mut self.control {
            Control::Arbiter(arbiter) => arbiter.on_joined(&mut self.participants, now),
            Control::Delegate(delegate) if participant.role == Role::Owner => {
                delegate.on_owner_joined(&mut self.participants, now, leg)
            }
            Control::Delegate(_) | Control::Waived { .. } => {}
        }
        if has_moved {
            self.make_ready(now, leg);
        }
    }

    /// The leg has answered an INVITE or re-INVITE of ours, or acknowledged our answer to one.
    pub fn greet(&mut self, now: Instant, leg: L) {
        if let Some(participant) = self.latches.on_round_trip(leg) {
            self.place(now, leg, participant);
        }
        self.make_ready(now, leg);
    }

    /// The same for a leg from before a restart. Floor Idle would silence it, so it has a moment to be heard first.
    ///
    /// SSRCs are given out from `random` on, for clients may still use those that were given before.
    pub fn resume(&mut self, now: Instant, leg: L, random: u32) {
        self.participants.number_from(random);
        if let Some(participant) = self.latches.on_round_trip(leg) {
            self.place(now, leg, participant);
        }
        if self.participants.get(leg).is_some_and(|participant| participant.role != Role::Owner) {
            self.resuming.insert(leg);
            self.second_greetings.insert((now + RESUMPTION, leg));
        }
    }

    /// The leg's session is up at both ends. Only the first time counts.
    fn make_ready(&mut self, now: Instant, leg: L) {
        if !self.resuming.contains(&leg) && self.participants.make_ready(leg) {
            self.tell_state(now, leg);
            if let Some(delay) = self.participants.get(leg).and_then(|participant| participant.dialect.deaf_for) {
                self.second_greetings.insert((now + delay, leg));
            }
        }
    }

    fn tell_state(&mut self, now: Instant, leg: L) {
        match &self.control {
            Control::Arbiter(arbiter) => arbiter.greet(&mut self.participants, now, leg),
            Control::Delegate(delegate) => delegate.greet(&mut self.participants, leg),
            Control::Waived { .. } => {}
        }
    }

    /// Takes note of where a client has reported itself to be, in an INVITE.
    pub fn locate(&mut self, leg: L, location: Location) {
        self.participants.locate(leg, location);
    }

    pub fn leave(&mut self, now: Instant, leg: L) {
        self.latches.remove(leg);
        self.participants.remove(leg);
        self.withdraw(now, leg);
    }

    /// Gives up arbitration, or takes it up again.
    pub fn waive(&mut self, now: Instant, waived: bool) {
        match (&mut self.control, waived) {
            (Control::Arbiter(arbiter), true) => {
                arbiter.stop(&mut self.participants, now);
                self.participants.route_anybody();
                self.control = Control::Waived { was_delegated: false };
            }
            (Control::Delegate(delegate), true) => {
                delegate.stop(&mut self.participants, now);
                self.participants.route_anybody();
                self.control = Control::Waived { was_delegated: true };
            }
            (Control::Waived { was_delegated: true }, false) => {
                let is_owner = |leg: &L| self.participants.get(*leg).is_some_and(|it| it.role == Role::Owner);
                let (mut delegate, owner) = (Delegate::new(), self.participants.legs().find(is_owner));
                if let Some(owner) = owner {
                    delegate.on_owner_joined(&mut self.participants, now, owner);
                }
                self.control = Control::Delegate(delegate);
            }
            (Control::Waived { was_delegated: false }, false) => {
                let mut arbiter = Arbiter::new();
                self.participants.route(now, None);
                arbiter.on_joined(&mut self.participants, now);
                for leg in self.participants.legs().collect::<Vec<_>>() {
                    arbiter.greet(&mut self.participants, now, leg);
                }
                self.control = Control::Arbiter(arbiter);
            }
            _ => {}
        }
    }

    /// The call has changed, and with it perhaps the `rank` of some in it.
    pub fn review(&mut self, now: Instant, mode: Mode, rank: impl Fn(&McpttId) -> Rank) {
        self.participants.set_mode(mode);
        if let Control::Arbiter(arbiter) = &mut self.control {
            let revise =
                |requester: &mut Requester| requester.rank = requester.user.as_ref().map_or(Rank::Normal, &rank);
            arbiter.review(&mut self.participants, now, revise);
        }
    }

    /// Takes a datagram from the floor control port.
    pub fn handle_datagram(&mut self, now: Instant, from: SocketAddr, bytes: &[u8]) -> Result<(), Dropped> {
        let known = self.participants.controlling_from(from);
        let leg = self.identify(now, known, Stream::Control, from, rtcp::sender(bytes)).ok_or(Dropped::Stranger)?;
        let packet = match Packet::decode(bytes) {
            // A client may open its NAT with any RTCP packet.
            Err(PacketError::Foreign) if self.participants.get(leg).is_some_and(|it| it.flow_ip.is_some()) => {
                return Ok(());
            }
            decoded => decoded.map_err(Dropped::Malformed)?,
        };
        let is_owner = matches!(&self.control, Control::Delegate(delegate) if delegate.owner() == Some(leg));
        let is_for_server = matches!(packet.kind, Kind::Request | Kind::Release | Kind::QueuePositionRequest);
        if packet.kind != Kind::Ack && is_for_server == is_owner {
            return Err(Dropped::Misplaced);
        }
        self.resuming.remove(&leg);
        self.make_ready(now, leg);
        self.acknowledge(leg, &packet);
        let participants = &mut self.participants;
        if packet.kind == Kind::Release {
            participants.stop_revoking(leg);
        }
        match (&mut self.control, packet.kind) {
            (Control::Arbiter(arbiter), Kind::Ack) if participants.mode.grant_wants_ack => arbiter.on_ack(leg),
            (Control::Waived { .. }, _) | (_, Kind::Ack) => {}
            (_, Kind::Request) => participants.report(Event::Request(leg, packet)),
            (Control::Arbiter(arbiter), kind) => {
                let from = Origin::of(participants, leg, Some(&packet));
                if kind == Kind::Release {
                    arbiter.on_release(participants, now, &from)
                } else {
                    arbiter.tell_position(participants, &from)
                }
            }
            (Control::Delegate(delegate), _) if is_owner => delegate.on_owner_message(participants, now, packet),
            (Control::Delegate(delegate), Kind::Release) => delegate.on_release(participants, now, leg, &packet),
            (Control::Delegate(delegate), _) => delegate.pass_up(participants, leg, &packet),
        }
        Ok(())
    }

    pub fn request(&mut self, now: Instant, leg: L, requester: Requester, request: &Packet) {
        let participants = &mut self.participants;
        match &mut self.control {
            Control::Arbiter(arbiter) => {
                if let Some(bid) = Bid::new(participants, leg, requester, Some(request)) {
                    arbiter.on_request(participants, now, bid);
                }
            }
            Control::Delegate(delegate) => {
                delegate.note_heard(now, leg);
                delegate.on_request(participants, leg, requester, Some(request));
            }
            Control::Waived { .. } => {}
        }
    }

    /// The request that an INVITE makes with `mc_implicit_request`. Gives `None` if it is not accepted.
    pub fn request_implicitly(
        &mut self,
        now: Instant,
        leg: L,
        requester: Requester,
        may_grant_in_answer: bool,
    ) -> Option<Implicit> {
        let participants = &mut self.participants;
        participants.get(leg).filter(|participant| participant.role != Role::Owner)?.control?;
        match &mut self.control {
            Control::Arbiter(arbiter) => {
                let bid = Bid::new(participants, leg, requester, None)?;
                arbiter.on_implicit(participants, now, bid, may_grant_in_answer)
            }
            Control::Delegate(delegate) => {
                Some(Implicit { granted: false, ssrc: delegate.on_request(participants, leg, requester, None) })
            }
            Control::Waived { .. } => None,
        }
    }

    /// Speech has come from this address, whether or not the relay has passed it on.
    pub fn handle_speech(&mut self, now: Instant, from: SocketAddr) {
        let leg = self.identify(now, self.participants.speaking_from(from), Stream::Speech, from, None);
        if let Some(leg) = leg {
            self.participants.on_speech(now, leg);
        }
        if let Some(leg) = leg.filter(|leg| self.resuming.remove(leg)) {
            let described = self.participants.get(leg).and_then(|participant| participant.ssrc);
            let ssrc = described.unwrap_or_else(|| self.participants.fresh_number());
            self.participants.make_ready(leg);
            return self.participants.report(Event::Request(leg, Packet { ssrc, ..Packet::new(Kind::Request) }));
        }
        match (&mut self.control, leg) {
            (Control::Arbiter(arbiter), Some(leg)) => arbiter.on_speech(&mut self.participants, now, leg),
            (Control::Delegate(delegate), Some(leg)) => delegate.on_speech(&mut self.participants, now, leg),
            (Control::Waived { .. }, _) | (_, None) => {}
        }
    }

    /// Takes a packet that has come to the speech port from an address that the relay does not know.
    pub fn handle_stray(&mut self, now: Instant, from: SocketAddr, packet: &[u8]) {
        self.identify(now, self.participants.speaking_from(from), Stream::Speech, from, rtcp::source(packet));
    }

    /// The leg that a packet is from: one `known` to be at its source, or one that has waited to be found.
    fn identify(
        &mut self,
        now: Instant,
        known: Option<L>,
        stream: Stream,
        from: SocketAddr,
        ssrc: Option<u32>,
    ) -> Option<L> {
        if let Some(leg) = known.filter(|_| from.port() != 0) {
            self.latches.confirm(leg, stream, from, ssrc);
            return Some(leg);
        }
        let (leg, participant) = self.latches.latch(stream, from, ssrc.filter(|_| from.port() != 0)?)?;
        self.place(now, leg, participant);
        Some(leg)
    }

    /// Takes an RTCP packet about the speech.
    pub fn handle_rtcp(&mut self, now: Instant, from: SocketAddr, bytes: &[u8]) -> Result<(), Dropped> {
        let known = self.participants.reporting_from(from);
        let leg = self.identify(now, known, Stream::Rtcp, from, rtcp::sender(bytes)).ok_or(Dropped::Stranger)?;
        let clock_rate = self.participants.get(leg).and_then(|participant| participant.clock_rate);
        for report in clock_rate.and_then(|rate| rtcp::read(bytes, rate)).ok_or(Dropped::NotRtcp)? {
            self.participants.report(Event::Reception(leg, report));
        }
        Ok(())
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some((_, leg)) = self.second_greetings.first().copied().filter(|(due, _)| *due <= now) {
            self.second_greetings.pop_first();
            self.resuming.remove(&leg);
            self.participants.make_ready(leg);
            self.tell_state(now, leg);
        }
        self.participants.handle_timeout(now);
        match &mut self.control {
            Control::Arbiter(arbiter) => arbiter.handle_timeout(&mut self.participants, now),
            Control::Delegate(delegate) => delegate.handle_timeout(&mut self.participants, now),
            Control::Waived { .. } => {}
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let own = match &self.control {
            Control::Arbiter(arbiter) => arbiter.deadline(),
            Control::Delegate(delegate) => delegate.deadline(&self.participants),
            Control::Waived { .. } => None,
        };
        earliest([own, self.participants.deadline(), self.second_greetings.first().map(|(due, _)| *due)])
    }

    /// The call is being released (§6.3.4.6). No participant is told.
    pub fn stop(&mut self, now: Instant) {
        self.participants.leave_subchannels();
        match &mut self.control {
            Control::Arbiter(arbiter) => arbiter.stop(&mut self.participants, now),
            Control::Delegate(delegate) => delegate.stop(&mut self.participants, now),
            Control::Waived { .. } => {}
        }
    }

    /// Call it until it gives `None`, after anything that takes `&mut self`.
    pub fn poll_output(&mut self) -> Option<Output<L>> {
        self.participants.poll_output()
    }

    fn withdraw(&mut self, now: Instant, leg: L) {
        match &mut self.control {
            Control::Arbiter(arbiter) => _ = arbiter.withdraw(&mut self.participants, now, |from| from.leg == leg),
            Control::Delegate(delegate) => delegate.withdraw(&mut self.participants, now, leg),
            Control::Waived { .. } => {}
        }
    }

    /// Repeats are acknowledged too, for it may be the Floor Ack that was lost.
    fn acknowledge(&mut self, leg: L, packet: &Packet) {
        if packet.wants_ack && packet.kind != Kind::Ack {
            let source = match self.control {
                Control::Delegate(_) if self.participants.mode.regroup => Source::NonControlling,
                Control::Delegate(_) => Source::Participating,
                Control::Arbiter(_) | Control::Waived { .. } => Source::Controlling,
            };
            let ack = Packet::new(Kind::Ack).with(Field::Source(source)).with(Field::MessageType(packet.kind as u8));
            self.participants.send(leg, &ack.with(packet.track().cloned().map(Field::Track)));
        }
    }
}
