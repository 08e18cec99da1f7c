//! The lanes of a flow's ladder, one for each party, and its arrows between them.

use super::flows::{Flow, Step};
use super::roles::Roles;
use super::tracker::{Row, SERVER};
use crate::support::Map;
use std::net::SocketAddr;

/// The last is shared by any further parties.
const MAX_LANES: usize = 8;

#[derive(Debug)]
pub(super) struct Lanes {
    /// In the order of their first messages.
    pub names: Vec<String>,
    /// One for each step of the flow.
    pub arrows: Vec<Arrow>,
}

#[derive(Debug)]
pub(super) struct Arrow {
    pub from: usize,
    pub to: usize,
    pub label: String,
}

impl Lanes {
    pub fn of(flow: &Flow, roles: &Roles) -> Self {
        let ends = ends(flow, roles);
        let mut names: Vec<String> = Vec::new();
        for name in ends.iter().flatten() {
            if names.len() <= MAX_LANES && !names.contains(name) {
                names.push(name.clone());
            }
        }
        let is_crowded = names.len() > MAX_LANES;
        if is_crowded {
            names.truncate(MAX_LANES - 1);
        }
        let mut peers = flow.steps.iter().filter_map(|step| peer(&step.row));
        let has_several_peers = peers.next().is_some_and(|first| peers.any(|other| other != first));
        let mut arrows = Vec::new();
        for (Step { row, .. }, ends) in flow.steps.iter().zip(&ends) {
            let others = names.len();
            let [from, to] = ends.each_ref().map(|end| names.iter().position(|name| name == end).unwrap_or(others));
            let label = match peer(row) {
                _ if from.max(to) == others => format!("{} ({} to {})", row.label, ends[0], ends[1]),
                _ if from == to => format!("{} ({} to itself)", row.label, ends[0]),
                // Between the core and the server, nothing else shows whose leg it is.
                Some(peer) if has_several_peers && ends.iter().all(|end| end != peer) => {
                    format!("{} [{peer}]", row.label)
                }
                _ => row.label.clone(),
            };
            arrows.push(Arrow { from, to, label });
        }
        if is_crowded {
            names.push("others".into());
        }
        Self { names, arrows }
    }
}

/// Who sent and who received each step. A party with no name goes by the first address of its host on its side.
fn ends(flow: &Flow, roles: &Roles) -> Vec<[String; 2]> {
    let (mut ends, mut first_addresses) = (Vec::new(), Map::default());
    for Step { row, is_sip, .. } in &flow.steps {
        let mut unnamed = |address: SocketAddr, is_initiator: bool| {
            first_addresses.entry((address.ip(), is_initiator)).or_insert(address).to_string()
        };
        let [from, to] = roles.ends(row, *is_sip);
        let from = from.unwrap_or_else(|| unnamed(row.hop.source, row.by_initiator));
        ends.push([from, to.unwrap_or_else(|| unnamed(row.hop.destination, !row.by_initiator))]);
    }
    ends
}

/// The end of an MCPTT leg that is not the server.
fn peer(row: &Row) -> Option<&str> {
    row.parties.as_ref().map(|(from, to)| if &**from == SERVER { &**to } else { &**from })
}
