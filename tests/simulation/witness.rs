//! Watches all that enters and leaves the servers, and checks their promises.

use crate::cast::*;
use crate::flows::{Msg, Node, id};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Witness {
    /// For each server, the requests that it has had since it started, and its final response to each.
    requests: [BTreeMap<String, (Msg, Option<String>)>; 2],
    /// The callers and targets that a server has asked for a forwarded call between.
    forwardings: BTreeSet<(String, String)>,
    /// The kinds of thing that have succeeded.
    pub seen: BTreeSet<String>,
}

impl Witness {
    pub fn on_input(&mut self, server: usize, message: &Msg) {
        if message.is_request() && message.kind() != "ACK" {
            self.requests[server].entry(key(message)).or_insert((message.clone(), None));
        }
    }

    /// `client` is the recipient, unless that is the other server.
    pub fn on_output(&mut self, server: usize, node: &Node, client: Option<Name>, message: &Msg) {
        match client {
            _ if !message.is_request() => self.on_response(server, node, client, message),
            Some(client) => self.on_request(&id(client), message),
            None => {}
        }
    }

    pub fn on_restart(&mut self, server: usize, node: &Node) {
        self.requests[server].clear();
        let stored = node.store.keys().filter(|(kind, _)| kind == "regroup").count();
        assert_eq!(node.core.counts().regroups, stored, "a stored regroup was not restored");
    }

    pub fn check_all_are_answered(&self) {
        let unanswered = self.requests.iter().flat_map(BTreeMap::values).find(|(_, answer)| answer.is_none());
        assert!(unanswered.is_none(), "no final response to {unanswered:?}");
    }

    fn on_response(&mut self, server: usize, node: &Node, client: Option<Name>, response: &Msg) {
        let (request, answer) = self.requests[server].get_mut(&key(response)).expect("it answers a request");
        if response.kind().starts_with('1') {
            return;
        }
        if let Some(first) = answer.replace(response.kind()) {
            return assert_eq!(first, response.kind(), "two final responses to {request:?}");
        }
        if request.kind() != "MESSAGE" || !response.kind().starts_with('2') {
            return;
        }
        let stored = |kind: &str, key: String| node.store.get(&(kind.into(), key));
        let (action, name) = (request.value("regroup-action"), request.value("x:target-display-name"));
        if !action.is_empty() {
            assert!(client.is_none_or(|client| DISPATCHERS.contains(&client)), "{client:?} may not regroup");
            let regroup = REGROUPS.iter().map(|(name, _)| id(name)).find(|regroup| request.text.contains(regroup));
            let is_stored = stored("regroup", regroup.unwrap()).is_some();
            // A partner's removal may be of an earlier use of the ID.
            let is_sound = if action == "create" { is_stored } else { !is_stored || client.is_none() };
            assert!(is_sound, "acknowledged before it was stored: {request:?}");
            self.seen.insert(if action == "create" { "regroup" } else { "cancellation" }.into());
        } else if !name.is_empty() {
            let settings = stored("forwarding", id(client.unwrap()));
            assert!(settings.is_some_and(|json| json.contains(&name)), "acknowledged before it was stored: {name}");
            self.seen.insert("settings".into());
        }
    }

    fn on_request(&mut self, user: &str, request: &Msg) {
        let [recipient, caller, group] =
            ["mcptt-request-uri", "mcptt-calling-user-id", "mcptt-calling-group-id"].map(|name| request.value(name));
        if request.value("emergency-ind") == "true" && request.kind() != "INFO" {
            self.seen.insert("emergency".into());
        }
        if request.value("alert-ind") == "true" && request.kind() == "MESSAGE" {
            assert_ne!(caller, id(TRAINEE), "an alert without the right");
            assert!(group.is_empty() || belongs(user, &group), "{user} was sent an alert of {group}");
        }
        if request.value("request-type") == "forward-private-call-request" {
            self.forwardings.insert((user.into(), request.value("forwarding-target-id")));
        }
        if request.kind() != "INVITE" || request.header("To").contains(";tag=") {
            return;
        }
        assert_eq!(recipient, user, "an invitation went astray");
        let kind = if group.is_empty() {
            let was_forwarded = self.forwardings.contains(&(caller.clone(), user.into()));
            assert!(was_forwarded || request.value("call-forwarding-ind") != "true", "a forged forwarding");
            assert!(was_forwarded || caller != id(TRAINEE) || user == id("bob"), "{caller} may not call {user}");
            "private call"
        } else {
            assert!(belongs(user, &group) && belongs(&caller, &group), "{caller} reached {user} on {group}");
            if GROUPS.iter().any(|(name, _)| id(name) == group) { "group call" } else { "regroup call" }
        };
        self.seen.insert(kind.into());
    }
}

/// A server that has restarted may use a CSeq again, but not a branch.
fn key(message: &Msg) -> String {
    let branch = message.header("Via").split(';').find(|parameter| parameter.starts_with("branch="));
    format!("{} {}", branch.unwrap(), message.header("CSeq"))
}
