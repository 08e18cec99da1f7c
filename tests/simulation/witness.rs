//! Watches all the SIP that enters and leaves the servers, and checks their promises.

use crate::cast::*;
use crate::flows::{FloorMessage, Msg, Node, id, plain, port_in};
use crate::ledger::Ledger;
use crate::relay::Relays;
use mcptt::Flow;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

/// A copy of a request that comes this long after its answer is a new one (RFC 3261 timers H and J, RFC 6026 timer L).
const MEMORY: Duration = Duration::from_secs(32);

/// A request that a server has had since it started.
#[derive(Debug)]
struct Asked {
    request: Msg,
    /// Absent if another server sent it.
    client: Option<Name>,
    /// The final response, and when it was first sent.
    answer: Option<(String, Duration)>,
}

#[derive(Default)]
pub struct Witness {
    requests: [BTreeMap<String, Asked>; SYSTEMS.len()],
    /// The servers' own requests, of which only the first copy is judged.
    sent: HashSet<String>,
    /// Each caller and callee that a forwarding, a transfer or an alias has brought together.
    introductions: BTreeSet<(&'static str, String, String)>,
    pub now: Duration,
    pub ledger: Ledger,
    /// The kinds of thing that have reached a client.
    pub seen: BTreeSet<String>,
}

impl Witness {
    /// `client` is the sender, unless that is another server.
    pub fn on_input(&mut self, server: usize, client: Option<Name>, message: Msg) {
        if message.is_request() && !message.text.starts_with("ACK") {
            self.requests[server].entry(key(&message)).or_insert(Asked { request: message, client, answer: None });
        }
    }

    /// `client` is the recipient, unless that is another server.
    pub fn on_output(&mut self, server: usize, node: &Node, relays: &mut Relays, client: Option<Name>, message: &Msg) {
        if !message.is_request() {
            return self.on_response(server, node, relays, message);
        }
        let is_invitation = begins_a_call(message);
        let rings_in_session = !is_invitation && !message.header("Answer-Mode").is_empty();
        if let Some(client) = client.filter(|_| rings_in_session && self.sent.insert(key(message))) {
            self.on_invitation(id(client), message);
        }
        if !(is_invitation || message.text.starts_with("MESSAGE")) || !self.sent.insert(key(message)) {
            return;
        }
        if is_invitation {
            label(relays, message, message);
        }
        match client {
            Some(client) if is_invitation => self.on_invitation(id(client), message),
            Some(client) => self.on_message(id(client), message),
            None => {}
        }
    }

    /// A Connect that no SIP has come before is judged as the INVITE that it stands for.
    pub fn on_packet(&mut self, client: Name, packet: &FloorMessage, flow: Flow) {
        if packet.0[0] == 0x90 && packet.0[8..12] == *b"MCPC" && packet.number(4) == 0 {
            let named = [("calling-user-id", packet.text(5)), ("calling-group-id", packet.text(3))];
            let body = named.into_iter().filter_map(|(name, id)| Some(plain(&format!("mcptt-{name}"), id?)));
            let text = format!("INVITE\r\n\r\n{}{}", plain("mcptt-request-uri", id(client)), body.collect::<String>());
            self.on_invitation(id(client), &Msg { text, flow });
        }
    }

    pub fn on_restart(&mut self, server: usize, node: &Node) {
        for asked in std::mem::take(&mut self.requests[server]).values().filter(|asked| asked.answer.is_none()) {
            self.ledger.on_abandoned(server, node, asked.client, &asked.request);
        }
        self.ledger.check_store(server, node);
    }

    pub fn check_all_are_answered(&self) {
        let unanswered = self.requests.iter().flat_map(BTreeMap::values).find(|asked| asked.answer.is_none());
        assert!(unanswered.is_none(), "no final response to {unanswered:?}");
    }

    fn on_response(&mut self, server: usize, node: &Node, relays: &mut Relays, response: &Msg) {
        let Asked { request, client, answer } = self.requests[server].get_mut(&key(response)).expect("it was asked");
        let status = &response.text[8..11];
        if status < "200" {
            return;
        }
        if let Some((first, since)) = answer {
            let is_forgotten = self.now - *since >= MEMORY;
            return assert!(*first == response.kind() || is_forgotten, "{first}, then {response:?} to {request:?}");
        }
        *answer = Some((response.kind(), self.now));
        match (status, *client) {
            ("200", _) if begins_a_call(request) && !request.uri().contains(";gr=") => label(relays, request, response),
            ("200", _) if request.text.starts_with("MESSAGE") => {
                self.ledger.on_accepted(server, node, *client, request)
            }
            ("300", Some(client)) => {
                self.introductions.insert(("alias", id(client), response.value("mcptt-request-uri")));
            }
            _ => {}
        }
    }

    fn on_message(&mut self, user: String, message: &Msg) {
        let [caller, group] = ["mcptt-calling-user-id", "mcptt-calling-group-id"].map(|name| message.value(name));
        self.check_indications(&user, &caller, &group, message);
        let located = message.value("mcptt-reporting-uri");
        let may_locate = (user == id("alice")
            && (["alice", "bob", "dave"].map(id).contains(&located) || home(&located) == 1))
            || (user == id("chief@partner") && home(&located) < 2);
        assert!(located.is_empty() || may_locate, "{user} was told where {located} is");
        let kind = message.value("request-type");
        let needs_right = ["call-back", "transfer", "remotely", "selection"].iter().any(|word| kind.contains(word))
            || message.text.contains("command-list");
        assert!(!needs_right || DISPATCHERS.map(id).contains(&caller), "no right to {message:?}");
        let is_covert = ["remotely", "selection"].iter().any(|word| kind.contains(word));
        assert!(!is_covert || home(&user) < 2, "the third system allows no partner {message:?}");
        match &*kind {
            "forward-private-call-request" => {
                if home(&caller) != home(&user) {
                    self.seen.insert("a forwarding across systems".into());
                }
                if message.value("forwarding-reason") == "migrated" {
                    let is_visitor = VISITORS.map(id).contains(&message.value("forwarding-target-id"));
                    assert!(caller == id(TRAVELLER) && is_visitor, "nobody has migrated so: {message:?}");
                }
                self.introductions.insert(("forwarding", user, message.value("forwarding-target-id")));
            }
            "transfer-private-call-request" => {
                self.introductions.insert(("transfer", user, message.value("mcptt-called-party-id")));
            }
            _ if message.text.contains("settings-response") => {
                self.ledger.reported.insert(user, message.value("x:target-display-name"));
            }
            _ => {}
        }
    }

    fn on_invitation(&mut self, user: String, invite: &Msg) {
        let [recipient, caller, group] =
            ["mcptt-request-uri", "mcptt-calling-user-id", "mcptt-calling-group-id"].map(|name| invite.value(name));
        assert_eq!(recipient, user, "an invitation went astray");
        self.check_indications(&user, &caller, &group, invite);
        let is_ambient = invite.value("session-type") == "ambient-listening";
        assert!(!is_ambient || (DISPATCHERS.map(id).contains(&caller) && home(&user) < 2), "no right to {invite:?}");
        let kind = if group.is_empty() {
            let was_introduced = |by: &'static str| self.introductions.contains(&(by, caller.clone(), user.clone()));
            let is_sent_on = ["forwarding", "transfer"].into_iter().any(|by| {
                let is_claimed = invite.value(&format!("call-{by}-ind")) == "true";
                assert!(was_introduced(by) || !is_claimed, "a forged {by}");
                is_claimed
            });
            let may_call = caller != id(TRAINEE) || user == id("bob") || was_introduced("alias");
            let may_be_called = user != id(GUARDED) || caller == id("alice");
            assert!(is_sent_on || (may_call && may_be_called), "{caller} may not call {user}");
            let chain = [invite.values("forwarded-by-mcptt-id"), vec![caller.clone(), user.clone()]].concat();
            let migrations = usize::from(chain[..chain.len() - 2].contains(&id(TRAVELLER)) && is_visitor_in(&chain));
            if migrations > 0 {
                self.seen.insert("a call that followed a migration".into());
            }
            let is_sound =
                chain.len() - migrations <= MAX_FORWARDINGS + 2 && BTreeSet::from_iter(&chain).len() == chain.len();
            assert!(is_sound, "a call has gone round or too far: {chain:?}");
            if home(&caller) != home(&user) {
                self.seen.insert("a call across systems".into());
            }
            "private call"
        } else {
            assert!(belongs(&user, &group) && belongs(&caller, &group), "{caller} reached {user} on {group}");
            if is_visitor_in(&[user.clone(), caller.clone()]) {
                self.seen.insert("a visitor on a group at home".into());
            }
            if GROUPS.iter().any(|(name, _)| id(name) == group) { "group call" } else { "regroup call" }
        };
        self.seen.insert(format!("invitation to a {kind}"));
    }

    fn check_indications(&mut self, user: &str, caller: &str, group: &str, request: &Msg) {
        for indication in ["emergency-ind", "imminentperil-ind", "alert-ind"] {
            if request.value(indication) == "true" {
                assert_ne!(caller, id(TRAINEE), "{indication} without the right");
                assert!(group.is_empty() || belongs(user, group), "{user} was sent {indication} of {group}");
                self.seen.insert(indication.into());
            }
        }
    }
}

fn is_visitor_in(users: &[String]) -> bool {
    VISITORS.map(id).iter().any(|visitor| users.contains(visitor))
}

fn begins_a_call(request: &Msg) -> bool {
    request.text.starts_with("INVITE") && !request.header("To").contains(";tag=")
}

/// Tells the relays which group the ports in a server's `description` are for.
fn label(relays: &mut Relays, invite: &Msg, description: &Msg) {
    if host_in(description.body()).is_some() {
        let named = ["mcptt-calling-group-id", "mcptt-request-uri"].map(|name| invite.value(name));
        let is_callable = |group: &String| GROUPS.iter().chain(&REGROUPS).any(|(name, _)| id(name) == *group);
        let caller = invite.values("mcptt-calling-user-id").pop();
        relays.label(port_in(description.body(), "audio"), named.into_iter().find(is_callable), caller);
    }
}

/// A server that has restarted may use a CSeq again, but not a branch.
fn key(message: &Msg) -> String {
    let branch = message.header("Via").split(';').find(|parameter| parameter.starts_with("branch="));
    format!("{} {}", branch.unwrap(), message.header("CSeq"))
}
