//! Commands for a [`Phone`](super::Phone)'s client, with users and groups by their short names.

use super::{Server, requests};
use mcptt::client::{AnswerMode, Client, Dial, ForwardingSettings, GroupId, Id, McpttId, Priority, Target, Topic};
use std::str::FromStr;

/// The ID of a user, group or alias.
pub fn named<T: FromStr<Err = String>>(name: &str) -> T {
    requests::id(name).parse().unwrap()
}

pub fn log_on(user: &str) -> impl Fn(&mut Client) -> Id + use<> {
    let token = Server::token(user);
    move |client| client.log_on(&token)
}

/// A private call without floor control, whose descriptions the server passes on as they are.
pub fn call(callee: &str) -> impl Fn(&mut Client) -> Id {
    let dial = Dial::private(Target::User(named(callee))).without_floor_control().answer_mode(AnswerMode::Automatic);
    move |client| client.call(dial.clone())
}

pub fn group_call(group: &str) -> impl Fn(&mut Client) -> Id {
    |client| client.call(Dial::group(named(group)))
}

pub fn emergency_call(group: &str) -> impl Fn(&mut Client) -> Id {
    |client| client.call(Dial::group(named(group)).priority(Priority::Emergency))
}

pub fn hang_up(call: Id) -> impl Fn(&mut Client) {
    move |client| client.hang_up(call).unwrap()
}

pub fn read_forwarding(client: &mut Client) -> Id {
    client.set_forwarding(&ForwardingSettings::default())
}

/// Forwards to carol under this display name.
pub fn forward_as(name: &str) -> impl Fn(&mut Client) -> Id {
    let mut change = ForwardingSettings::default();
    (change.target, change.target_display_name) = (Some(Target::User(named("carol"))), Some(name.into()));
    move |client| client.set_forwarding(&change)
}

pub fn activate(alias: &str) -> impl Fn(&mut Client) -> Id {
    |client| client.activate_aliases(&[named(alias)], false)
}

pub fn alert(group: &str) -> impl Fn(&mut Client) -> Id {
    |client| client.alert(&named(group))
}

pub fn watch_affiliations(client: &mut Client) -> Id {
    client.watch(Topic::Affiliations)
}

pub fn watch_members(group: &str) -> impl Fn(&mut Client) -> Id {
    |client| client.watch(Topic::Members(named(group)))
}

/// A user regroup whose one member is frank, whom few tests log on.
pub fn regroup(name: &str) -> impl Fn(&mut Client) -> Id {
    regroup_users(name, vec![named("frank")])
}

pub fn regroup_users(name: &str, users: Vec<McpttId>) -> impl Fn(&mut Client) -> Id {
    move |client| client.regroup_users(&named(name), &template(name), &users)
}

pub fn regroup_groups(name: &str, groups: &[&str]) -> impl Fn(&mut Client) -> Id + use<> {
    let (id, template) = (named(name), template(name));
    let groups: Vec<GroupId> = groups.iter().map(|group| named(group)).collect();
    move |client| client.regroup(&id, &template, &groups)
}

pub fn cancel_regroup(name: &str) -> impl Fn(&mut Client) -> Id {
    |client| client.cancel_regroup(&named(name))
}

/// The preconfigured group of the system that a regroup is in.
fn template(regroup: &str) -> GroupId {
    named(&regroup.split_once('@').map_or("template".into(), |(_, system)| format!("template@{system}")))
}
