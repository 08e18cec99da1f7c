//! Many of the library's clients on one socket, as they are behind an IMS core.

use crate::support::commands::named;
use crate::support::phone::new_client;
use crate::support::{Lab, Peer, Phone, Server, requests};
use mcptt::client::{self, Client, EventKind, GroupId, Output, PublicId};
use mcptt::sip::{Message, StatusCode};
use mcptt::{Config, Transport};
use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime};

/// Its members decline every call, and none of their commands may fail.
pub struct Crowd {
    pub peer: Peer,
    /// The server's, which signs the tokens.
    config: Config,
    clients: HashMap<PublicId, Client>,
    /// How many commands await their answer.
    pending: usize,
}

impl Crowd {
    /// Nobody is in it yet.
    pub fn new(lab: &Lab, server: &Server, transport: Transport) -> Self {
        let config = Config::load(lab.path("lab.toml")).unwrap();
        Self { peer: server.peer("", transport), config, clients: HashMap::new(), pending: 0 }
    }

    /// A user logs on and affiliates, and does not wait.
    pub fn join(&mut self, user: String, groups: impl IntoIterator<Item = String>) {
        let expiry = SystemTime::now() + Duration::from_secs(3600);
        let token = self.config.issue_token(&requests::id(&user), expiry).unwrap();
        self.peer.user = user;
        let mut settings = Phone::settings(&self.peer);
        settings.answers_itself = false;
        let (identity, mut client) = (settings.identity.clone(), new_client(settings));
        client.log_on(&token);
        client.affiliate(&groups.into_iter().map(|group| named(&group)).collect::<Vec<GroupId>>());
        self.pending += 2;
        self.clients.insert(identity.clone(), client);
        self.run(&identity);
    }

    /// Waits until all who have joined have their answers.
    pub fn wait(&mut self) {
        while self.pending > 0 {
            let message = self.peer.receive_bytes();
            self.deliver(message);
        }
    }

    /// The same, and then frees the clients. They stay logged on at the server.
    pub fn wait_and_forget(&mut self) {
        self.wait();
        self.clients.clear();
    }

    /// Each in turn leaves all its groups.
    pub fn disperse(&mut self) {
        for identity in self.clients.keys().cloned().collect::<Vec<_>>() {
            self.clients.get_mut(&identity).unwrap().affiliate(&[]);
            self.pending += 1;
            self.run(&identity);
            self.wait();
        }
    }

    /// Gives a message to the client that it is for, and sends what that leads to.
    pub fn deliver(&mut self, bytes: Vec<u8>) {
        let message = Message::parse(bytes).unwrap();
        let (identity, now) = (client::addressee(&message).unwrap(), Instant::now());
        let client = self.clients.get_mut(&identity).unwrap_or_else(|| panic!("nobody awaits {message:?}"));
        client.handle_input(now, message.to_bytes());
        self.run(&identity);
    }

    /// No timer fires: loopback loses nothing.
    fn run(&mut self, identity: &PublicId) {
        let client = self.clients.get_mut(identity).unwrap();
        while let Some(output) = client.poll_output() {
            match output {
                Output::Transmit(transmit) => self.peer.send(transmit.bytes()),
                Output::Event(event) => match event.kind {
                    EventKind::Done { .. } => self.pending -= 1,
                    EventKind::Refused { .. } => panic!("{identity}: {event}"),
                    EventKind::Incoming { call, .. } => client.decline(call, StatusCode::Decline).unwrap(),
                    _ => {}
                },
                other => panic!("a crowd sends no media: {other:?}"),
            }
        }
    }
}
