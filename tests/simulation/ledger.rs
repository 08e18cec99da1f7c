//! What the servers have acknowledged, which no crash and no failing disk may take back.

use crate::cast::*;
use crate::flows::{Msg, Node, id};
use crate::migration;
use std::collections::{BTreeMap, BTreeSet};

/// What a request asks to have stored.
enum Change {
    Regroup(String),
    Cancellation(String),
    /// The owner of some forwarding settings, and a display name that is unique.
    Settings(String, String),
}

#[derive(Default)]
pub struct Ledger {
    /// The regroups that each server has acknowledged, and not the cancellation of.
    regroups: [BTreeSet<String>; SYSTEMS.len()],
    /// For each user, the last name that was acknowledged, and any since whose answer a crash prevented.
    names: BTreeMap<String, Vec<String>>,
    /// The name that each user was last told.
    pub reported: BTreeMap<String, String>,
}

impl Change {
    fn in_request(request: &Msg, client: Option<Name>) -> Option<Self> {
        let regroup = || REGROUPS.iter().map(|(name, _)| id(name)).find(|regroup| request.text.contains(regroup));
        match (&*request.value("regroup-action"), request.value("x:target-display-name")) {
            ("create", _) => regroup().map(Self::Regroup),
            ("remove", _) => regroup().map(Self::Cancellation),
            (_, name) if name.is_empty() => None,
            (_, name) => Some(Self::Settings(request.values("x:owner").pop().unwrap_or(id(client?)), name)),
        }
    }
}

fn stored<'a>(node: &'a Node, kind: &str, key: &str) -> Option<&'a String> {
    node.store.get(&(kind.into(), key.into()))
}

/// A crash has come between the removal of a registration, or a migration, and that of the client that lived by it.
fn is_half_logged_off(node: &Node, client: &str) -> bool {
    let client = serde_json::from_str::<serde_json::Value>(client).unwrap();
    if migration::is_served_elsewhere(node, client["user"].as_str().unwrap()) {
        return true;
    }
    let binding = &client["binding"];
    let key = |device: &str| format!("{} {device}", binding["identity"].as_str().unwrap());
    binding["registered_as"].as_str().is_some_and(|device| stored(node, "registration", &key(device)).is_none())
}

impl Ledger {
    /// A MESSAGE has had its 2xx. `client` sent it, unless the other server did.
    pub fn on_accepted(&mut self, server: usize, node: &Node, client: Option<Name>, request: &Msg) {
        migration::check_is_stored(node, request);
        let Some(change) = Change::in_request(request, client) else { return };
        let is_own = matches!(&change, Change::Settings(owner, _) if client.is_some_and(|it| id(it) == *owner));
        assert!(is_own || client.is_none_or(|client| DISPATCHERS.contains(&client)), "no right to {request:?}");
        let is_sound = match change {
            Change::Regroup(regroup) => {
                self.regroups[server].insert(regroup.clone());
                stored(node, "regroup", &regroup).is_some()
            }
            Change::Cancellation(regroup) => {
                self.regroups[server].remove(&regroup);
                // A partner's removal may be of an earlier use of the ID.
                stored(node, "regroup", &regroup).is_none() || client.is_none()
            }
            Change::Settings(owner, name) => {
                self.names.insert(owner.clone(), vec![name.clone()]);
                stored(node, "forwarding", &owner).is_some_and(|json| json.contains(&name))
            }
        };
        assert!(is_sound, "acknowledged before it was stored: {request:?}");
    }

    /// A crash has left this request without an answer, so it may or may not have taken effect.
    pub fn on_abandoned(&mut self, server: usize, node: &Node, client: Option<Name>, request: &Msg) {
        match Change::in_request(request, client) {
            Some(Change::Cancellation(regroup)) if stored(node, "regroup", &regroup).is_none() => {
                self.regroups[server].remove(&regroup);
            }
            Some(Change::Settings(owner, name)) => self.names.entry(owner).or_insert(vec![String::new()]).push(name),
            _ => {}
        }
    }

    /// For a server that has just started, or is at rest.
    pub fn check_store(&self, server: usize, node: &Node) {
        let lost = self.regroups[server].iter().find(|regroup| stored(node, "regroup", regroup).is_none());
        assert_eq!(lost, None, "{} has lost a regroup", node.system);
        let holds = |kind: &str, json: &str| kind != "client" || !is_half_logged_off(node, json);
        let count =
            |wanted: &str| node.store.iter().filter(|((kind, _), json)| kind == wanted && holds(kind, json)).count();
        let counts = node.core.counts();
        assert_eq!([counts.regroups, counts.clients], ["regroup", "client"].map(count), "memory and store differ");
    }

    /// Once every user has read their settings.
    pub fn check_reports(&self) {
        for (owner, names) in &self.names {
            let reported = self.reported.get(owner);
            assert!(names.iter().any(|name| Some(name) == reported), "{owner} set {names:?}, and has {reported:?}");
        }
    }
}
