//! A load generator for rates that SIPp cannot reach. On one thread and one UDP socket, as an IMS
//! core would be, it plays every caller and callee. It starts calls at a set rate whatever the
//! server does, and holds each for 200 ms. It repeats a request until its final response, at the
//! intervals of timer A, and answers each copy of a request that it gets.
//!
//! It fills in templates, and does not use the library's client: it must outrun the server threefold
//! on one core, send Kamailio the same bytes, and go on calling whatever Retry-After says.

mod line;
mod wire;

pub use line::Line;
pub use wire::{IN_DANGER, Kind, Wire, user};

use crate::times::Times;
use ahash::AHashMap;
use mcptt::sip::{Message, Method, Name};
use std::collections::VecDeque;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant, SystemTime};

const HOLD: Duration = Duration::from_millis(200);
const T1: Duration = Duration::from_millis(500);
/// A request is given up after this many times T1.
const PATIENCE: u32 = 16;
/// Calls start in bursts this far apart, as SIPp's do.
const TICK: Duration = Duration::from_millis(1);
/// So many calls are started, and then many times as many messages read, in turn.
const BURST: usize = 64;

/// So many calls a second, and so many priority requests on top of them: emergency calls and alerts by turns.
#[derive(Debug, Clone, Copy)]
pub struct Phase {
    pub rate: usize,
    pub urgent: usize,
    pub time: Duration,
}

impl Phase {
    pub fn plain(rate: usize, time: Duration) -> Self {
        Self { rate, urgent: 0, time }
    }
}

#[derive(Debug, Default, Clone, Copy)]
pub struct Tally {
    pub started: usize,
    /// Answered, held, and ended with a 200.
    pub completed: usize,
    /// With 500 and Retry-After.
    pub shed: usize,
}

impl Tally {
    /// Those that had no answer in time, or any other.
    pub fn lost(&self) -> usize {
        self.started - self.completed - self.shed
    }
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub ordinary: Tally,
    pub urgent: Tally,
    /// What happened to ordinary calls in each second.
    pub seconds: Vec<Tally>,
    pub resent: usize,
    /// Calls that were answered, and whose BYE had no 200.
    pub stuck: usize,
    /// From the start until the last call was shed.
    pub last_shed: Duration,
    delays: Vec<(Kind, Duration)>,
}

impl Outcome {
    /// What the server added to each set-up: from the INVITE to its arrival at the callee, and from
    /// the 200 to its arrival at the caller. Of an alert, it is the time to its 200.
    pub fn delays(&self, kind: Kind) -> Times {
        self.delays.iter().filter(|(of, _)| *of == kind).map(|(_, delay)| *delay).collect()
    }

    /// The mean of what was started and what was completed in these seconds.
    pub fn rates(&self, seconds: std::ops::Range<usize>) -> (usize, usize) {
        let mean =
            |count: fn(&Tally) -> usize| self.seconds[seconds.clone()].iter().map(count).sum::<usize>() / seconds.len();
        (mean(|second| second.started), mean(|second| second.completed))
    }
}

struct Call {
    kind: Kind,
    began: SystemTime,
    /// How long the callee took.
    ringing: Option<Duration>,
    /// Once it is answered.
    bye: Option<Vec<u8>>,
}

/// A request that is due again, unless its call has moved on.
struct Retry {
    due: Instant,
    number: usize,
    is_bye: bool,
    waited: u32,
}

pub struct Generator {
    line: Line,
    wire: Wire,
    calls: AHashMap<usize, Call>,
    last_number: usize,
    held: VecDeque<(Instant, usize)>,
    retries: VecDeque<Retry>,
    began: Instant,
    now: Instant,
    outcome: Outcome,
}

impl Generator {
    /// The first `users` users must have logged on from this socket, if the server needs that.
    pub fn new(socket: UdpSocket, server: SocketAddr, users: usize) -> Self {
        Self {
            wire: Wire::new(socket.local_addr().unwrap(), users),
            line: Line::new(socket, server),
            calls: AHashMap::new(),
            last_number: 0,
            held: VecDeque::new(),
            retries: VecDeque::new(),
            began: Instant::now(),
            now: Instant::now(),
            outcome: Outcome::default(),
        }
    }

    /// Plays the phases, and waits until every call has ended or has been given up.
    pub fn run(&mut self, phases: &[Phase]) -> Outcome {
        (self.began, self.now) = (Instant::now(), Instant::now());
        for Phase { rate, urgent, time } in phases {
            let (began, mut ordinary, mut priority_requests) = (self.now, 0, 0);
            while self.now - began < *time {
                let due = |rate: usize| rate * (self.now - began).as_millis() as usize / 1000;
                let (ordinary_due, urgent_due) = (due(*rate), due(*urgent));
                for _ in (ordinary..ordinary_due).take(BURST) {
                    self.start(Kind::Ordinary);
                    ordinary += 1;
                }
                for count in std::mem::replace(&mut priority_requests, urgent_due)..urgent_due {
                    self.start([Kind::Emergency, Kind::Alert][count % 2]);
                }
                let pause = TICK.max(Duration::from_secs(1) / (4 * (rate + urgent)) as u32);
                self.attend(if ordinary < ordinary_due { Duration::ZERO } else { pause });
            }
        }
        while !self.calls.is_empty() {
            self.attend(TICK);
        }
        self.retries.clear();
        self.second();
        std::mem::take(&mut self.outcome)
    }

    fn start(&mut self, kind: Kind) {
        self.last_number += 1;
        let (number, request) = (self.last_number, self.wire.request(kind, self.last_number));
        self.calls.insert(number, Call { kind, began: SystemTime::now(), ringing: None, bye: None });
        self.line.send(request);
        self.retries.push_back(Retry { due: self.now + T1, number, is_bye: false, waited: 1 });
        self.count(kind, |tally| tally.started += 1);
    }

    /// Takes what has come, waiting for it no longer than `pause`, and does what is due.
    fn attend(&mut self, pause: Duration) {
        if !pause.is_zero() {
            self.line.wait(pause);
        }
        for _ in 0..16 * BURST {
            let Some((bytes, arrived)) = self.line.receive() else { break };
            let message = Message::parse(bytes).unwrap();
            match (message.method(), message.status()) {
                (Some(Method::Ack), _) => {}
                (Some(method), _) => self.answer(&message, method == Method::Invite, arrived),
                (_, status) => self.on_response(&message, status.unwrap().code(), arrived),
            }
        }
        self.now = Instant::now();
        while let Some((_, number)) = self.held.pop_front_if(|(due, _)| *due <= self.now) {
            self.retry(Retry { due: self.now, number, is_bye: true, waited: 0 });
        }
        while let Some(retry) = self.retries.pop_front_if(|retry| retry.due <= self.now) {
            self.retry(retry);
        }
    }

    fn answer(&mut self, request: &Message, is_invite: bool, arrived: SystemTime) {
        let response = self.wire.ok(request, is_invite);
        if let Some(call) = wire::number_in_offer(request).and_then(|number| self.calls.get_mut(&number)) {
            call.ringing.get_or_insert(arrived.elapsed().unwrap_or_default());
        }
        self.line.send(response);
    }

    fn on_response(&mut self, response: &Message, code: u16, arrived: SystemTime) {
        let (method, number) = (response.cseq().unwrap().method(), response.header(Name::CallId).unwrap().parse());
        if method == Method::Invite && code >= 200 {
            self.line.send(self.wire.follow("ACK", response, code == 200));
        }
        let Some((number, call)) = number.ok().and_then(|number| Some((number, self.calls.get_mut(&number)?))) else {
            return;
        };
        if code < 200 || (method == Method::Invite && call.bye.is_some()) {
            return;
        }
        let kind = call.kind;
        if code == 200 && method != Method::Bye {
            let whole = arrived.duration_since(call.began).unwrap_or_default();
            self.outcome.delays.push((kind, whole.saturating_sub(call.ringing.unwrap_or_default())));
        }
        match (method, code) {
            (Method::Invite, 200) => {
                call.bye = Some(self.wire.follow("BYE", response, true).to_vec());
                return self.held.push_back((self.now + HOLD, number));
            }
            (_, 200) => self.count(kind, |tally| tally.completed += 1),
            (Method::Bye, _) => self.outcome.stuck += 1,
            (_, 500) if response.header(Name::RetryAfter).is_some() => {
                self.count(kind, |tally| tally.shed += 1);
                self.outcome.last_shed = self.now - self.began;
            }
            _ => {}
        }
        self.calls.remove(&number);
    }

    /// It is looked at every T1, and sent after 1, 3, 7 and 15 of those.
    fn retry(&mut self, retry: Retry) {
        let Some(call) = self.calls.get(&retry.number).filter(|call| call.bye.is_some() == retry.is_bye) else {
            return;
        };
        if retry.waited == PATIENCE {
            self.outcome.stuck += usize::from(retry.is_bye);
            return drop(self.calls.remove(&retry.number));
        }
        if (retry.waited + 1).is_power_of_two() {
            self.outcome.resent += usize::from(retry.waited > 0);
            self.line.send(call.bye.as_deref().unwrap_or_else(|| self.wire.request(call.kind, retry.number)));
        }
        self.retries.push_back(Retry { due: self.now + T1, waited: retry.waited + 1, ..retry });
    }

    fn count(&mut self, kind: Kind, add: impl Fn(&mut Tally)) {
        if kind == Kind::Ordinary {
            add(&mut self.outcome.ordinary);
            add(self.second());
        } else {
            add(&mut self.outcome.urgent);
        }
    }

    fn second(&mut self) -> &mut Tally {
        let (seconds, now) = (&mut self.outcome.seconds, (self.now - self.began).as_secs() as usize);
        seconds.resize(now + 1, Tally::default());
        &mut seconds[now]
    }
}
