//! The library's client on a blocking socket. It runs only while a test drives it or waits on it.

use super::commands::{self, named};
use super::{Peer, Server, code, requests};
use bytes::Bytes;
use mcptt::client::{Client, EndReason, EventKind, Id, Output, Settings};
use mcptt::sip::Message;
use std::collections::VecDeque;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

/// Timers are looked at this often at most, and only between messages: loopback loses nothing.
const TICK: Duration = Duration::from_secs(1);

pub fn new_client(settings: Settings) -> Client {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed).unwrap();
    Client::new(settings, seed, Instant::now())
}

/// The client writes and answers every message. A test sees those that came in.
pub struct Phone {
    pub peer: Peer,
    client: Client,
    inbox: VecDeque<Message>,
    last_sent: Bytes,
    last_tick: Instant,
    /// Where media go that no test reads.
    _sink: Option<UdpSocket>,
}

impl Phone {
    /// It has yet to log on.
    pub fn new(peer: Peer) -> Self {
        let (mut settings, sink) = (Self::settings(&peer), UdpSocket::bind("127.0.0.1:0").unwrap());
        [settings.speech, settings.floor] = [sink.local_addr().unwrap(); 2];
        Self { _sink: Some(sink), ..Self::with_settings(peer, settings) }
    }

    /// Those of the peer's user, with the identities that its literal requests have.
    pub fn settings(peer: &Peer) -> Settings {
        let mut settings = Settings::new(named(&peer.user), peer.service().parse().unwrap(), peer.server());
        settings.identity = peer.identity().parse().unwrap();
        settings.client_id = requests::client_id(&peer.user).parse().unwrap();
        (settings.local, settings.queueing, settings.max_calls) = (peer.listening, false, usize::MAX);
        settings
    }

    pub fn with_settings(peer: Peer, settings: Settings) -> Self {
        let (client, now) = (new_client(settings), Instant::now());
        Self { peer, client, inbox: VecDeque::new(), last_sent: Bytes::new(), last_tick: now, _sink: None }
    }

    /// Turns to a server that has taken the place of another.
    pub fn turn_to(&mut self, server: &Server) {
        self.peer.turn_to(server);
        self.inbox.clear();
    }

    /// Becomes a new client of the peer's present user, and tells the server nothing.
    #[allow(dead_code, reason = "for benchmarks")]
    pub fn restart(&mut self) {
        let mut settings = Self::settings(&self.peer);
        (settings.speech, settings.floor) = (self.client.settings().speech, self.client.settings().floor);
        self.client = new_client(settings);
    }

    /// Gives the client a command, and does not wait.
    pub fn begin<T>(&mut self, command: impl FnOnce(&mut Client) -> T) -> T {
        let value = command(self.client.at(Instant::now()));
        self.flush();
        value
    }

    /// Gives the client a command, and gives the final response.
    pub fn ask<T>(&mut self, command: impl FnOnce(&mut Client) -> T) -> Message {
        self.begin(command);
        self.response()
    }

    #[track_caller]
    pub fn succeed<T>(&mut self, command: impl FnOnce(&mut Client) -> T) {
        assert_eq!(self.ask(command).start_line(), "SIP/2.0 200 OK");
    }

    /// The next final response.
    pub fn response(&mut self) -> Message {
        self.take(|message| message.status().is_some())
    }

    /// The next request, which must have this method. The client has answered it.
    #[track_caller]
    pub fn expect(&mut self, method: &str) -> Message {
        let request = self.take(|message| message.status().is_none());
        assert!(request.start_line().starts_with(method), "expected {method}, but got {request:?}");
        request
    }

    /// Gives the client a message that has come to its peer.
    pub fn handle(&mut self, message: &Message) {
        let now = Instant::now();
        self.client.handle_input(now, message.to_bytes());
        if now >= self.last_tick + TICK {
            self.client.handle_timeout(now);
            self.last_tick = now;
        }
        self.flush();
    }

    pub fn last_sent(&self) -> Message {
        Message::parse(self.last_sent.clone()).unwrap()
    }

    #[track_caller]
    pub fn log_on(&mut self) {
        self.succeed(commands::log_on(&self.peer.user));
    }

    #[track_caller]
    pub fn affiliate(&mut self, group: &str) {
        self.succeed(|client| client.affiliate(&[named(group)]));
    }

    /// Sets up a private call, whose answer must come through as the callee gave it.
    #[track_caller]
    pub fn establish(&mut self, callee: &mut Phone) -> Id {
        let call = self.begin(commands::call(&callee.peer.user));
        callee.expect("INVITE");
        let answer = self.response();
        assert_eq!((code(&answer), answer.body()), (200, callee.last_sent().body()));
        callee.expect("ACK");
        call
    }

    #[track_caller]
    pub fn hang_up(&mut self, call: Id, other: &mut Phone) {
        self.begin(commands::hang_up(call));
        other.expect("BYE");
        assert_eq!(code(&self.response()), 200);
    }

    /// Sets up a private call and ends it.
    #[track_caller]
    pub fn call(&mut self, callee: &mut Phone) {
        let call = self.establish(callee);
        self.hang_up(call, callee);
    }

    /// The display name in the user's forwarding settings.
    pub fn forwarding_name(&mut self) -> Option<String> {
        self.succeed(commands::read_forwarding);
        let settings = super::text(&self.expect("MESSAGE"));
        Some(settings.split_once("target-display-name>")?.1.split('<').next()?.into())
    }

    /// Sets the display name in the user's forwarding settings.
    #[track_caller]
    pub fn forward_as(&mut self, name: &str) {
        self.succeed(commands::forward_as(name));
        self.expect("MESSAGE");
    }

    fn take(&mut self, is_wanted: fn(&Message) -> bool) -> Message {
        loop {
            if let Some(index) = self.inbox.iter().position(is_wanted) {
                return self.inbox.remove(index).unwrap();
            }
            let message = self.peer.receive().expect("the server closed the connection");
            self.handle(&message);
            if message.status().is_none_or(|status| status.code() >= 200) {
                self.inbox.push_back(message);
            }
        }
    }

    fn flush(&mut self) {
        while let Some(output) = self.client.poll_output() {
            match output {
                Output::Transmit(transmit) => {
                    self.last_sent = Bytes::copy_from_slice(transmit.bytes());
                    self.peer.send(&self.last_sent);
                }
                Output::Event(event) => {
                    assert!(!matches!(event.kind, EventKind::Ended { reason: EndReason::Lost(_), .. }), "{event}");
                }
                other => panic!("a phone sends no media: {other:?}"),
            }
        }
    }
}
