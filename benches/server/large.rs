//! A large system, and logging all of it on.

use crate::support::{self, Peer, requests};
use mcptt::Config;
use std::fmt::Write;
use std::time::{Duration, SystemTime};

pub const USERS: usize = 100_000;
const GROUPS: usize = 10_000;
const MEMBERS: usize = 30;

/// Each user is in three groups.
pub fn directory(users: usize) -> String {
    let (mut text, id) = (String::new(), |name: char, number: usize| requests::id(&format!("{name}{number:05}")));
    for user in 0..users {
        let (id, agency) = (id('u', user), user % 50);
        let rest = format!("alias = \"Unit {user}\"\norganisation = \"Agency {agency}\"\nprofiles = [\"responder\"]");
        writeln!(text, "[[user]]\nid = {id:?}\n{rest}").unwrap();
    }
    for group in 0..GROUPS {
        let members = (0..MEMBERS).map(|place| (group * (USERS / GROUPS) + place) % USERS);
        let members: Vec<String> = members.filter(|user| *user < users).map(|user| id('u', user)).collect();
        writeln!(text, "[[group]]\nid = {:?}\nalias = \"Group {group}\"\nmembers = {members:?}", id('g', group))
            .unwrap();
    }
    text
}

/// Everyone logs on and affiliates to one group, a hundred at a time over one connection.
pub fn log_on_all(core: &mut Peer, config: &Config) {
    for first in (0..USERS).step_by(100) {
        for user in first..first + 100 {
            let name = format!("u{user:05}");
            let token = config.issue_token(&requests::id(&name), SystemTime::now() + Duration::from_secs(3600));
            core.user = name.clone();
            core.begin(&requests::log_on(&name, &token.unwrap()));
            core.begin(&requests::affiliate(&name, &[&format!("g{:05}", user / (USERS / GROUPS))]));
        }
        for _ in 0..200 {
            assert_eq!(support::code(&core.response()), 200);
        }
    }
}

/// Sets up a call that stays, between users behind a core, which keeps no state for it.
pub fn hold_call(caller: &mut Peer, callee: &mut Peer) {
    caller.begin(&requests::call(&callee.user, 0));
    let invite = callee.request("INVITE");
    callee.respond_with(&invite, "200 OK", requests::SDP);
    let answer = caller.response();
    assert_eq!(support::code(&answer), 200);
    caller.follow(&answer, "ACK");
    callee.request("ACK");
}
