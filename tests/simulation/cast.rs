//! Who and what there is in the two systems.

use crate::flows::{config, config_without_directory, id};
use mcptt::Config;

pub type Name = &'static str;

pub const SYSTEMS: [Name; 2] = ["mcptt", "partner"];
pub const CLIENTS: [Name; 11] =
    ["alice", "bob", "bob#2", "carol", "dave", "erin", "frank", "grace", "chief@partner", "pat@partner", "sam@partner"];
pub const DISPATCHERS: [Name; 2] = ["alice", "chief@partner"];
/// She may call only bob, and may raise no emergency.
pub const TRAINEE: Name = "grace";

pub const GROUPS: [(Name, &[Name]); 5] = [
    ("fire", &["alice", "bob", "dave", "grace", "pat@partner"]),
    ("medic", &["carol", "erin"]),
    ("lounge", &["bob", "carol", "sam@partner"]),
    ("police@partner", &["chief@partner", "pat@partner", "sam@partner", "dave"]),
    ("boats@partner", &["pat@partner", "sam@partner"]),
];

/// An ID always stands for the same groups or users, so that its members are known.
pub const REGROUPS: [(Name, &[Name]); 5] = [
    ("flood", &["fire", "police@partner"]),
    ("crash", &["fire", "medic"]),
    ("team", &["bob", "erin", "sam@partner"]),
    ("riot@partner", &["police@partner", "medic"]),
    ("harbour@partner", &["boats@partner"]),
];

pub fn home(name: Name) -> usize {
    usize::from(name.contains('@'))
}

pub fn is_group(name: Name) -> bool {
    GROUPS.iter().any(|(group, _)| *group == name)
}

/// Whether a user is in a group or a regroup. Both are given by their IDs.
pub fn belongs(user: &str, group: &str) -> bool {
    let parts = GROUPS.iter().chain(&REGROUPS).filter(|(name, _)| id(name) == group).flat_map(|(_, parts)| *parts);
    parts.map(|part| id(part)).any(|part| part == user || belongs(user, &part))
}

pub fn configs() -> [Config; 2] {
    let groups = |system: usize| -> String {
        let own = GROUPS.iter().filter(|(group, _)| home(group) == system);
        own.map(|(group, members)| {
            let members: Vec<String> = members.iter().map(|member| id(member)).collect();
            format!("[[group]]\nid = '@{group}'\nmembers = {members:?}\n")
        })
        .collect()
    };
    let limits = "profile.responder.max_group_calls = 2\nprofile.dispatcher.allow = ['regroup', \
        'cancel-group-emergency', 'cancel-imminent-peril', 'call-transfer', 'call-transfer-to-any-user']\n\
        service.group_emergency_time_limit = '40s'";
    let partner =
        "server = { host = 'as.partner.example.org', psi = ['@mcptt@partner'], listen = ['udp:127.0.0.1:5160'] }
        partner = [{ domain = 'mcptt.example.org', psi = '@mcptt', address = 'udp:127.0.0.1:5060' }]
        user = [{ id = '@chief@partner', profiles = ['dispatcher'] }, { id = '@pat@partner', profiles = ['responder'] },
                { id = '@sam@partner', profiles = ['responder'] }]
        group = [{ id = '@template@partner', preconfigured_only = true }]";
    [config(&[limits, &groups(0)]), config_without_directory(&[limits, partner, &groups(1)])]
}
