//! On-network floor control, on the server's side (TS 24.380). It does no I/O and reads no clock.
//!
//! A [`Floor`] belongs to one call. Call control seats the legs and says who is behind each
//! request; the floor gives back the datagrams to send, and whose speech the relay is to pass on.
//! There is one talker at a time: dual floor and multi-talker are not supported.

mod arbiter;
mod delegate;
mod dialect;
mod field;
mod packet;
mod queue;
mod seats;
mod terms;
#[cfg(test)]
mod tests;
mod turn;

pub(crate) use dialect::Dialect;
pub(crate) use field::{Field, Location, NOT_QUEUED, indicator};
pub(crate) use packet::{Kind, Packet, PacketError};
pub(crate) use terms::{Claimant, Implicit, Mode, Rank, Role, Seat, Settings};

use crate::identity::McpttId;
use crate::media::Media;
use crate::media::rtcp::{self, Report};
use crate::support::earliest;
use arbiter::Arbiter;
use delegate::Delegate;
use field::Source;
use queue::{Bid, Requester};
use seats::Seats;
use std::net::SocketAddr;
use std::time::Instant;

/// The participant type, in Track Info, of a user whose identity the owner must withhold.
pub(crate) const RESTRICTED: &str = "restricted";

/// Call control's name for a leg.
pub(crate) trait Leg: Copy + Ord {}

impl<L: Copy + Ord> Leg for L {}

#[derive(Debug)]
pub(crate) struct Floor<L> {
    seats: Seats<L>,
    control: Control<L>,
}

#[derive(Debug)]
enum Control<L> {
    Arbiter(Arbiter<L>),
    Delegate(Delegate<L>),
    /// A party to a private call has refused floor control, and both talk as they please.
    Waived,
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
    Unruly(L),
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
    #[error("not an RTCP packet")]
    NotRtcp,
}

impl<L: Leg> Floor<L> {
    /// The floor of a call that we control. `ssrc` should be random.
    pub fn arbitrated(settings: Settings, mode: Mode, port: u16, ssrc: u32) -> Self {
        Self { seats: Seats::new(settings, mode, port, ssrc), control: Control::Arbiter(Arbiter::new()) }
    }

    /// The floor of a call that a partner controls.
    pub fn delegated(settings: Settings, mode: Mode, port: u16, ssrc: u32) -> Self {
        Self { seats: Seats::new(settings, mode, port, ssrc), control: Control::Delegate(Delegate::new()) }
    }

    pub fn ssrc(&self) -> u32 {
        self.seats.ssrc
    }

    pub fn mode(&self) -> Mode {
        self.seats.mode
    }

    /// Who has a floor that we arbitrate.
    pub fn talker(&self) -> Option<&Claimant> {
        if let Control::Arbiter(arbiter) = &self.control { arbiter.talker() } else { None }
    }

    /// Adds a leg, or takes note of its new description. It is told nothing until it is [greeted](Self::greet).
    pub fn seat(&mut self, now: Instant, leg: L, seat: Seat) {
        if seat.control.is_none() {
            self.withdraw(now, leg);
        }
        let has_moved = self.seats.set(leg, seat);
        match &mut self.control {
            Control::Arbiter(arbiter) => arbiter.on_seated(&mut self.seats, now),
            Control::Delegate(delegate) if seat.role == Role::Owner => {
                delegate.on_owner_seated(&mut self.seats, now, leg)
            }
            Control::Delegate(_) | Control::Waived => {}
        }
        if has_moved {
            self.greet(now, leg);
        }
    }

    /// The leg's session is up at both ends. Only the first time counts.
    pub fn greet(&mut self, now: Instant, leg: L) {
        match &self.control {
            _ if !self.seats.make_ready(leg) => {}
            Control::Arbiter(arbiter) => arbiter.greet(&mut self.seats, now, leg),
            Control::Delegate(delegate) => delegate.greet(&mut self.seats, leg),
            Control::Waived => {}
        }
    }

    /// Takes note of where a client has reported itself to be, in an INVITE.
    pub fn locate(&mut self, leg: L, location: Location) {
        self.seats.locate(leg, location);
    }

    pub fn unseat(&mut self, now: Instant, leg: L) {
        self.seats.remove(leg);
        self.withdraw(now, leg);
    }

    /// Gives up arbitration, or takes it up again.
    pub fn waive(&mut self, now: Instant, waived: bool) {
        match (&mut self.control, waived) {
            (Control::Arbiter(arbiter), true) => {
                arbiter.stop(&mut self.seats, now);
                self.seats.route_anybody();
                self.control = Control::Waived;
            }
            (Control::Waived, false) => {
                let mut arbiter = Arbiter::new();
                self.seats.route(now, None);
                arbiter.on_seated(&mut self.seats, now);
                self.seats
                    .legs()
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|leg| arbiter.greet(&mut self.seats, now, leg));
                self.control = Control::Arbiter(arbiter);
            }
            _ => {}
        }
    }

    /// The call has changed, and with it perhaps the `rank` of some in it.
    pub fn review(&mut self, now: Instant, mode: Mode, rank: impl Fn(&McpttId) -> Rank) {
        self.seats.mode = mode;
        if let Control::Arbiter(arbiter) = &mut self.control {
            let revise = |claimant: &mut Claimant| claimant.rank = claimant.user.as_ref().map_or(Rank::Normal, &rank);
            arbiter.review(&mut self.seats, now, revise);
        }
    }

    /// Takes a datagram from the floor control port.
    pub fn handle_datagram(&mut self, now: Instant, from: SocketAddr, bytes: &[u8]) -> Result<(), Dropped> {
        let leg = self.seats.controlling_from(from).ok_or(Dropped::Stranger)?;
        let packet = Packet::decode(bytes).map_err(Dropped::Malformed)?;
        let is_owner = matches!(&self.control, Control::Delegate(delegate) if delegate.owner() == Some(leg));
        let is_for_server = matches!(packet.kind, Kind::Request | Kind::Release | Kind::QueuePositionRequest);
        if packet.kind != Kind::Ack && is_for_server == is_owner {
            return Err(Dropped::Misplaced);
        }
        self.greet(now, leg);
        self.acknowledge(leg, &packet);
        let seats = &mut self.seats;
        if packet.kind == Kind::Release {
            seats.pardon(leg);
        }
        match (&mut self.control, packet.kind) {
            (Control::Waived, _) | (_, Kind::Ack) => {}
            (_, Kind::Request) => seats.report(Event::Request(leg, packet)),
            (Control::Arbiter(arbiter), kind) => {
                let from = Requester::of(seats, leg, Some(&packet));
                if kind == Kind::Release {
                    arbiter.on_release(seats, now, &from)
                } else {
                    arbiter.tell_position(seats, &from)
                }
            }
            (Control::Delegate(delegate), _) if is_owner => delegate.on_owner_message(seats, now, packet),
            (Control::Delegate(delegate), _) => delegate.pass_up(seats, leg, &packet),
        }
        Ok(())
    }

    pub fn request(&mut self, now: Instant, leg: L, claimant: Claimant, request: &Packet) {
        let seats = &mut self.seats;
        match &mut self.control {
            Control::Arbiter(arbiter) => Bid::new(seats, leg, claimant, Some(request))
                .into_iter()
                .for_each(|bid| arbiter.on_request(seats, now, bid)),
            Control::Delegate(delegate) => _ = delegate.on_request(seats, leg, claimant, Some(request)),
            Control::Waived => {}
        }
    }

    /// The request that an INVITE makes with `mc_implicit_request`. Gives `None` if it is not accepted.
    pub fn request_implicitly(
        &mut self,
        now: Instant,
        leg: L,
        claimant: Claimant,
        may_grant_in_answer: bool,
    ) -> Option<Implicit> {
        let seats = &mut self.seats;
        seats.get(leg).filter(|seat| seat.role != Role::Owner)?.control?;
        match &mut self.control {
            Control::Arbiter(arbiter) => {
                let bid = Bid::new(seats, leg, claimant, None)?;
                arbiter.on_implicit(seats, now, bid, may_grant_in_answer)
            }
            Control::Delegate(delegate) => {
                Some(Implicit { granted: false, ssrc: delegate.on_request(seats, leg, claimant, None) })
            }
            Control::Waived => None,
        }
    }

    /// Speech has come from this address, whether or not the relay has passed it on.
    pub fn handle_speech(&mut self, now: Instant, from: SocketAddr) {
        match (&mut self.control, self.seats.speaking_from(from)) {
            (Control::Arbiter(arbiter), Some(leg)) => arbiter.on_speech(&mut self.seats, now, leg),
            (Control::Delegate(delegate), Some(leg)) => delegate.on_speech(&mut self.seats, now, leg),
            (Control::Waived, _) | (_, None) => {}
        }
    }

    /// Takes an RTCP packet about the speech.
    pub fn handle_rtcp(&mut self, from: SocketAddr, bytes: &[u8]) -> Result<(), Dropped> {
        let (leg, seat) = self.seats.reporting_from(from).ok_or(Dropped::Stranger)?;
        for report in rtcp::read(bytes, seat.clock_rate).ok_or(Dropped::NotRtcp)? {
            self.seats.report(Event::Reception(leg, report));
        }
        Ok(())
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.seats.handle_timeout(now);
        if let Control::Arbiter(arbiter) = &mut self.control {
            arbiter.handle_timeout(&mut self.seats, now);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let own = if let Control::Arbiter(arbiter) = &self.control { arbiter.deadline() } else { None };
        earliest([own, self.seats.deadline()])
    }

    /// The call is being released (§6.3.4.6). No participant is told.
    pub fn stop(&mut self, now: Instant) {
        match &mut self.control {
            Control::Arbiter(arbiter) => arbiter.stop(&mut self.seats, now),
            Control::Delegate(delegate) => delegate.stop(&mut self.seats, now),
            Control::Waived => {}
        }
    }

    /// Call it until it gives `None`, after anything that takes `&mut self`.
    pub fn poll_output(&mut self) -> Option<Output<L>> {
        self.seats.poll_output()
    }

    fn withdraw(&mut self, now: Instant, leg: L) {
        match &mut self.control {
            Control::Arbiter(arbiter) => _ = arbiter.withdraw(&mut self.seats, now, |from| from.leg == leg),
            Control::Delegate(delegate) => delegate.withdraw(&mut self.seats, now, leg),
            Control::Waived => {}
        }
    }

    /// Repeats are acknowledged too, for it may be the Floor Ack that was lost.
    fn acknowledge(&mut self, leg: L, packet: &Packet) {
        if packet.wants_ack && packet.kind != Kind::Ack {
            let source = match self.control {
                Control::Delegate(_) if self.seats.mode.regroup => Source::NonControlling,
                Control::Delegate(_) => Source::Participating,
                Control::Arbiter(_) | Control::Waived => Source::Controlling,
            };
            let ack = Packet::new(Kind::Ack).with(Field::Source(source)).with(Field::MessageType(packet.kind as u8));
            self.seats.send(leg, &ack.with(packet.track().cloned().map(Field::Track)));
        }
    }
}
