//! What the stores say of who has migrated.

use crate::cast::{TRAVELLER, VISITORS, home};
use crate::flows::{Msg, Node, id};
use serde_json::Value;

fn records<'a>(node: &'a Node, wanted: &'a str) -> impl Iterator<Item = Value> {
    let records = node.store.iter().filter(move |((kind, _), _)| kind == wanted);
    records.map(|(_, json)| serde_json::from_str(json).unwrap())
}

/// The partner IDs of the migrations that a server holds to be in force.
fn in_force(node: &Node) -> Vec<String> {
    let migrations = records(node, "migration").filter(|it| it["stage"] == "in_force");
    migrations.map(|it| it["partner_id"].as_str().unwrap().into()).collect()
}

/// A crash has come between a migration's start or end, and the removal of a client of this user.
pub fn is_served_elsewhere(node: &Node, user: &str) -> bool {
    let migrations = in_force(node);
    (user == id(TRAVELLER) && !migrations.is_empty())
        || (VISITORS.map(id).iter().any(|visitor| visitor == user) && migrations.is_empty())
}

/// A MESSAGE has had its 200.
pub fn check_is_stored(node: &Node, request: &Msg) {
    if request.value("migration-auth-result") == "true" && request.value("x:migration-check").is_empty() {
        assert!(
            in_force(node).contains(&request.value("partner-mcptt-id")),
            "agreed before it was stored: {request:?}"
        );
    }
}

/// For servers at rest. Gives whether the traveller has migrated.
pub fn check_agreement(nodes: &[Node]) -> bool {
    let is_logged_on = |name: &str| records(&nodes[home(name)], "client").any(|client| client["user"] == id(name));
    let at_home = in_force(&nodes[home(TRAVELLER)]);
    let abroad: Vec<String> = VISITORS.iter().flat_map(|visitor| in_force(&nodes[home(visitor)])).collect();
    let served: Vec<String> = VISITORS.into_iter().filter(|visitor| is_logged_on(visitor)).map(id).collect();
    assert_eq!([&abroad, &served], [&at_home; 2], "the systems disagree on who has migrated");
    assert!(at_home.len() + usize::from(is_logged_on(TRAVELLER)) <= 1, "two systems serve one user");
    !at_home.is_empty()
}
