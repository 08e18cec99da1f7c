//! What call control tells the floor: of the system, of the call, of each leg and of each requester.

use super::Dialect;
use super::field::indicator;
use crate::body::identity::{AliasId, McpttId};
use crate::media::Packing;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// The timers and counters have the names of TS 24.380 §11.1.3 and §11.2.3.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Settings {
    /// End of RTP media.
    pub t1: Duration,
    /// Stop talking.
    pub t2: Duration,
    /// Stop talking grace.
    pub t3: Duration,
    /// Inactivity: the hang timer.
    pub t4: Option<Duration>,
    /// Floor Idle is sent `c7` times, this far apart.
    pub t7: Duration,
    pub c7: usize,
    /// Floor Revoke is repeated this often.
    pub t8: Duration,
    /// `t1` and `t2` for a talker who overrides another.
    pub t11: Duration,
    pub t12: Duration,
    /// A Floor Granted that answers no Floor Request is sent `c20` times, this far apart.
    pub t20: Duration,
    pub c20: usize,
    /// A call leaves a subchannel that has been silent for this long.
    pub t15: Duration,
    /// Map Group To Bearer is repeated this often.
    pub t16: Duration,
    /// Unmap Group To Bearer is sent `c17` times, this far apart.
    pub t17: Duration,
    pub c17: usize,
    /// Whether the call may go on a multicast bearer.
    pub multicast: bool,
    pub queue_depth: usize,
    /// A request of this priority or more pre-empts a talker below it.
    pub preemptive_priority: Option<u8>,
    pub policy: Policy,
}

/// What a request may do while another has the floor.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Policy {
    #[default]
    OneTalker,
    /// Any request takes the floor at once.
    CutIn,
    /// Up to so many talk together (§6.3.4.4.7a).
    MultiTalker(usize),
    /// One who would pre-empt the talker overrides instead, and both talk (§6.3.6).
    DualFloor,
}

/// Of a call, or of a user as the initiator of its state. In rising order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}

/// What kind of call it is just now.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Mode {
    pub rank: Rank,
    pub broadcast: bool,
    pub regroup: bool,
    /// Whether listeners are told not to ask for the floor, though it is no broadcast.
    pub one_way: bool,
    /// Whether Floor Granted asks for a Floor Ack, which stops T20.
    pub grant_wants_ack: bool,
}

impl Mode {
    pub(super) fn indicator(self, settings: &Settings) -> u16 {
        let bit = |set: bool, bit: u16| if set { bit } else { 0 };
        let rank = match self.rank {
            Rank::Normal => bit(!self.broadcast, indicator::NORMAL),
            Rank::ImminentPeril => indicator::IMMINENT_PERIL,
            Rank::Emergency => indicator::EMERGENCY,
        };
        rank | bit(self.broadcast, indicator::BROADCAST)
            | bit(self.regroup, indicator::TEMPORARY_GROUP)
            | bit(settings.queue_depth > 0 && settings.policy != Policy::CutIn, indicator::QUEUEING)
            | bit(matches!(settings.policy, Policy::MultiTalker(_)), indicator::MULTI_TALKER)
    }
}

/// Who is at the other end of a leg.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Role {
    #[default]
    Client,
    /// A partner's server, for the clients of one user.
    RemoteUser,
    /// A partner's server, for any number of users.
    Constituent,
    /// An interworking function, for any number of radios, each of which it names in User ID (TS 29.380).
    Interworking,
    /// The partner's server that arbitrates.
    Owner,
}

/// What call control knows of the other end of a leg, beside its description.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Peer {
    pub role: Role,
    pub dialect: &'static Dialect,
    pub flow_ip: Option<IpAddr>,
    pub hears_overridden: bool,
    /// Present if the leg is on a pre-established session.
    pub session: Option<SessionPorts>,
}

/// Both ends of the media of a pre-established session.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SessionPorts {
    /// Our speech port.
    pub port: u16,
    /// The client's addresses for speech, floor control and RTCP.
    pub client: [Option<SocketAddr>; 3],
}

/// What a leg has negotiated.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Participant {
    pub role: Role,
    /// Where its SIP comes from, if it is a client that has registered with us.
    pub flow_ip: Option<IpAddr>,
    /// That of its speech, if its description says.
    pub ssrc: Option<u32>,
    pub speech: Option<SocketAddr>,
    pub listens: bool,
    /// Whether its user goes on hearing a talker whom another overrides.
    pub hears_overridden: bool,
    pub payload_type: Option<u8>,
    pub packing: Option<Packing>,
    /// Of its RTP timestamps, in hertz. Absent if its reports cannot be read.
    pub clock_rate: Option<u32>,
    /// Where its RTCP comes from, if not from the port of its speech.
    pub rtcp: Option<SocketAddr>,
    pub dialect: &'static Dialect,
    /// Absent if it has no floor control, and so can only listen.
    pub control: Option<SocketAddr>,
    pub queueing: bool,
    pub max_priority: u8,
    /// What it wants in the header of our messages: its `mc_floor_ssrc`.
    pub header_ssrc: Option<u32>,
    /// The speech port of its pre-established session, whose ports it uses in place of the call's.
    pub session_port: Option<u16>,
}

impl Participant {
    /// Whether it is sent every talker's speech, and not only the foremost's. A partner's server is.
    pub(super) fn hears_all(&self, policy: Policy) -> bool {
        match policy {
            Policy::OneTalker | Policy::CutIn => true,
            Policy::MultiTalker(_) => self.dialect.shares_floor,
            Policy::DualFloor => self.dialect.shares_floor && (self.hears_overridden || self.role != Role::Client),
        }
    }
}

/// The user behind a request, as call control knows them at that moment.
#[derive(Debug, Clone, Default)]
pub(crate) struct Requester {
    /// Absent if a partner does not say.
    pub user: Option<McpttId>,
    pub alias: Option<AliasId>,
    /// Whether the ID and alias are withheld, unless they raised the emergency.
    pub restricted: bool,
    pub shares_location: bool,
    pub rank: Rank,
    /// Whether their requests are pre-emptive whatever the priority.
    pub overrides: bool,
    /// Whether they may talk beside others, under multi-talker control.
    pub may_share: bool,
    pub receive_only: bool,
    pub max_priority: u8,
}

/// What became of the request in an INVITE (§14.3.4, §14.3.5).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Implicit {
    /// Whether the answer itself must grant it.
    pub granted: bool,
    /// For the speech.
    pub ssrc: u32,
}
