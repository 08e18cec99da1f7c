//! Who and what there is in the three systems.

use crate::flows::{config, config_without_directory, id};
use mcptt::{Config, Transport};
use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::str::FromStr;

pub type Name = &'static str;

pub const SYSTEMS: [Name; 3] = ["mcptt", "partner", "third"];
/// Each system has a server on both. Its peers send SIP to the first address, which leads to whichever is active.
pub const HOSTS: [Ipv4Addr; 2] = [Ipv4Addr::new(127, 0, 0, 1), Ipv4Addr::new(127, 0, 0, 2)];
pub const CLIENTS: [Name; 15] = [
    "alice",
    "bob",
    "bob#2",
    "carol",
    "dave",
    "erin",
    "frank",
    "grace",
    "chief@partner",
    "pat@partner",
    "sam@partner",
    "kim@third",
    "lee@third",
    "guest@partner",
    "stray@third",
];
/// The lab's `service.max_forwardings`.
pub const MAX_FORWARDINGS: usize = 3;
pub const DISPATCHERS: [Name; 2] = ["alice", "chief@partner"];
/// She may call only bob, may raise no emergency, and only listens on fire.
pub const TRAINEE: Name = "grace";
/// Only alice may call him.
pub const GUARDED: Name = "frank";
/// She migrates, and has these IDs in the other systems.
pub const TRAVELLER: Name = "erin";
pub const VISITORS: [Name; 2] = ["guest@partner", "stray@third"];
pub const ALIAS: Name = "duty-officer";
/// Where each server's media ports begin. There are few, so that calls compete for them.
const MEDIA_PORTS: [u16; 3] = [20_000, 30_000, 35_000];

const EVERY_SERVICE: &str =
    "services = ['group-call', 'regroup', 'private-call', 'forwarding', 'transfer', 'call-back',
    'functional-alias', 'forced-answer', 'ambient-listening', 'remote-call', 'group-selection', 'location']";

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

/// The ID of a user, a group or an alias, as the client takes it.
pub fn typed<T: FromStr<Err = String>>(name: &str) -> T {
    id(name).parse().unwrap()
}

pub fn all_typed<T: FromStr<Err = String>>(names: &[Name]) -> Vec<T> {
    names.iter().map(|name| typed(name)).collect()
}

pub fn home(name: &str) -> usize {
    SYSTEMS.iter().position(|system| name.contains(&format!("@{system}"))).unwrap_or(0)
}

/// The server that has this media port.
pub fn host_of(port: u16) -> usize {
    MEDIA_PORTS.iter().rposition(|first| port >= *first).unwrap_or(0)
}

/// The server's address in a description, unless its media go end to end.
pub fn host_in(description: &str) -> Option<Ipv4Addr> {
    HOSTS.into_iter().find(|host| description.contains(&format!("c=IN IP4 {host}")))
}

pub fn is_group(name: Name) -> bool {
    GROUPS.iter().any(|(group, _)| *group == name)
}

/// Whether a client's user is in a group or a regroup.
pub fn is_in(client: &str, group: &str) -> bool {
    let client = if VISITORS.contains(&client) { TRAVELLER } else { client };
    let parts = GROUPS.iter().chain(&REGROUPS).filter(|(name, _)| *name == group).flat_map(|(_, parts)| *parts);
    parts.copied().any(|part| client.split('#').next() == Some(part) || is_in(client, part))
}

/// The same for a user and a group that are given by their IDs.
pub fn belongs(user: &str, group: &str) -> bool {
    let name = |id: &str| id.replace("sip:", "").replace(".example.org", "").replace("@mcptt", "");
    is_in(&name(user), &name(group))
}

/// By the transport between the systems, and then for each host.
pub type Configs = BTreeMap<Transport, [[Config; 3]; 2]>;

pub fn configs() -> Configs {
    [Transport::Udp, Transport::Tcp].map(|transport| (transport, HOSTS.map(|host| configs_on(host, transport)))).into()
}

fn configs_on(host: Ipv4Addr, transport: Transport) -> [Config; 3] {
    let own = |system: usize| -> String {
        let groups = GROUPS.iter().filter(|(group, _)| home(group) == system).map(|(group, members)| {
            let members: Vec<String> = members.iter().map(|member| id(member)).collect();
            format!("[[group]]\nid = '@{group}'\nmembers = {members:?}\nmay_list = ['@{}']\n", DISPATCHERS[system])
        });
        // Only the first two may act on one another's radios.
        let partners = SYSTEMS.iter().enumerate().filter(|(other, _)| *other != system).map(|(other, name)| {
            let (port, services) = (5060 + 100 * other, if system + other == 1 { EVERY_SERVICE } else { "" });
            format!("[[partner]]\ndomain = '{name}.example.org'\npsi = '@mcptt@{name}'\naddress = '{transport}:127.0.0.1:{port}'\n{services}\n")
        });
        let (entries, port): (String, _) = (groups.chain(partners).collect(), 5060 + 100 * system);
        let entries =
            format!("server.listen = ['udp:{host}:{port}', 'tcp:{host}:{port}']\nmedia.address = '{host}'\n{entries}");
        format!("media.ports = '{}-{}'\n{entries}", MEDIA_PORTS[system], MEDIA_PORTS[system] + 51)
    };
    let both = "core.reg_event = true
        service.group_emergency_time_limit = '40s'
        floor = { queue_depth = 2, preemptive_priority = 5, t2 = '5s', c7 = 3 }
        profile.responder = { max_group_calls = 2, functional_aliases = ['@duty-officer'] }
        profile.dispatcher.allow = ['regroup', 'cancel-group-emergency', 'cancel-imminent-peril', 'call-transfer',
            'call-transfer-to-any-user', 'request-private-call-call-back', 'cancel-private-call-call-back',
            'emergency-private-call', 'cancel-private-emergency-call', 'request-to-affiliate-other-users',
            'recommend-to-affiliate-other-users', 'call-forwarding-for-other-users',
            'request-remote-initiated-ambient-listening', 'request-locally-initiated-ambient-listening',
            'request-remote-init-private-call', 'request-remote-init-group-call',
            'location-request', 'location-configure',
            'query-functional-alias-other-user', 'takeover-functional-alias-other-user']";
    let first = "profile.part-time.callers = ['@alice']
        profile.medic.migration_partners = ['partner.example.org', 'third.example.org']
        profile.dispatcher.group_selection_targets = ['@bob', '@carol', '@dave', '@erin', '@grace']
        group = [{ id = '@fire', receive_only = ['@grace'], multicast = true },
            { id = '@medic', audio_cut_in = true, multicast = true }, { id = '@template', multicast = true },
            { id = '@lounge', multi_talker = true, multi_talker_allowed = ['@bob', '@sam@partner'] }]
        floor.t15 = '6s'
        multicast.bearer = [{ tmgi = '00000100f110', service_areas = [1], general_purpose = '239.1.0.1:40000', subchannels = [
            '239.1.0.2:40000'] }]
        functional_alias = [{ id = '@duty-officer', users = ['@alice', '@bob', '@carol', '@dave', '@chief@partner', '@kim@third'], take_over = true }]";
    let partner = "server = { host = 'as.partner.example.org', psi = ['@mcptt@partner'] }
        user = [{ id = '@chief@partner', profiles = ['dispatcher'] }, { id = '@pat@partner', profiles = ['responder'] },
                { id = '@sam@partner', profiles = ['responder'] },
                { id = '@guest@partner', profiles = ['medic'], primary_id = '@erin' }]
        profile.dispatcher.max_transmissions = 2
        group = [{ id = '@template@partner', preconfigured_only = true }, { id = '@police@partner', dual_floor = true },
                 { id = '@announce@partner', preconfigured_only = true, broadcast = true }]";
    let third = "server = { host = 'as.third.example.org', psi = ['@mcptt@third'] }
        user = [{ id = '@kim@third', profiles = ['responder'] }, { id = '@lee@third', profiles = ['responder'] },
                { id = '@stray@third', profiles = ['medic'], primary_id = '@erin' }]";
    let other = |patch: &str, system: usize| config_without_directory(&[both, patch, &own(system)]);
    [config(&[both, &own(0), first]), other(partner, 1), other(third, 2)]
}
