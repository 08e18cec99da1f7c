//! A large system, and logging all of it on.

use crate::crowd::Crowd;
use crate::support::requests;
use std::fmt::Write;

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

/// Everyone logs on and affiliates to one group, a hundred at a time.
pub fn log_on_all(core: &mut Crowd) {
    log_on(core, USERS);
}

/// The same for the first so many.
pub fn log_on(core: &mut Crowd, users: usize) {
    for first in (0..users).step_by(100) {
        for user in first..users.min(first + 100) {
            core.join(format!("u{user:05}"), [format!("g{:05}", user / (USERS / GROUPS))]);
        }
        core.wait_and_forget();
    }
}
