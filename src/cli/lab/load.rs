//! The load tests: for each, its scenarios, who calls whom, and what the server must then send.

use super::Issuer;
use super::population::{Group, Population, User};
use std::io;

macro_rules! fixture {
    ($name:literal) => {
        include_str!(concat!("../../../fixtures/", $name))
    };
}

pub(super) struct Load<'a> {
    pub name: &'static str,
    /// The scenario that starts each call.
    pub send: &'static str,
    /// Its keys, in the order of [`Call::fields`].
    pub fields: &'static [&'static str],
    /// The scenario that takes the server's requests, for all users.
    pub receive: Option<&'static str>,
    /// How many different calls there are.
    pub calls: u32,
    pub call: Box<dyn Fn(u32) -> io::Result<Call> + 'a>,
}

pub(super) struct Call {
    /// A line of the injection file.
    pub fields: String,
    /// Each request that the call causes, in the words that the receiving scenario sums it up in.
    pub expected: Vec<String>,
}

pub(super) fn all(users: Population, issuer: &Issuer) -> [Load<'_>; 7] {
    [
        log_on(users, issuer),
        affiliation(users),
        private_call(users),
        forwarded_call(users),
        group_call(users),
        regroup(users),
        alert(users),
    ]
}

fn log_on(users: Population, issuer: &Issuer) -> Load<'_> {
    Load {
        name: "log-on",
        send: fixture!("sipp/log-on.xml"),
        fields: &["user", "client", "token"],
        receive: None,
        calls: users.len(),
        call: Box::new(move |index| {
            let user = users.user(index);
            Ok(Call::new(user, &issuer.token(user)?, []))
        }),
    }
}

fn affiliation(users: Population) -> Load<'static> {
    Load {
        name: "affiliation",
        send: fixture!("lab/affiliate.xml"),
        fields: &["user", "client", "group1", "group2", "group3", "group4", "group5"],
        receive: None,
        calls: users.len(),
        call: Box::new(move |index| {
            let user = users.user(index);
            let groups: Vec<String> = users.groups_of(user).map(|group| group.to_string()).collect();
            Ok(Call::new(user, &groups.join(";"), []))
        }),
    }
}

fn private_call(users: Population) -> Load<'static> {
    Load {
        name: "private-call",
        send: fixture!("sipp/call.xml"),
        fields: &["user", "client", "callee"],
        receive: Some(fixture!("lab/answer.xml")),
        calls: users.answering(),
        call: Box::new(move |index| {
            let (caller, callee) = (users.user(index + users.len() / 2), users.user(index));
            Ok(Call::new(caller, &callee.to_string(), [format!("to={callee} from={caller}")]))
        }),
    }
}

fn forwarded_call(users: Population) -> Load<'static> {
    let forwardings = users.forwardings();
    // The targets are the first users, and do not call.
    let targets = forwardings.len() as u32;
    Load {
        name: "forwarded-call",
        send: fixture!("sipp/call-forwarded.xml"),
        fields: &["user", "client", "callee"],
        receive: Some(fixture!("lab/follow-forwarding.xml")),
        calls: users.answering() - targets,
        call: Box::new(move |index| {
            let (caller, (forwarder, target)) = (users.user(targets + index), forwardings[(index % targets) as usize]);
            let expected = [
                format!("to={caller} forwarder={forwarder} target={target} says=immediate"),
                format!("to={target} from={caller} forwarder={forwarder}"),
                format!("to={forwarder} forwarder= target= says=success"),
            ];
            Ok(Call::new(caller, &forwarder.to_string(), expected))
        }),
    }
}

fn group_call(users: Population) -> Load<'static> {
    Load {
        name: "group-call",
        send: fixture!("lab/call-group.xml"),
        fields: &["user", "client", "group"],
        receive: Some(fixture!("lab/answer-group.xml")),
        calls: users.full_groups(),
        call: Box::new(move |index| {
            let (group, caller) = (Group(index), users.leader(Group(index)));
            let invited = users.members(group).filter(|member| *member != caller);
            let expected = invited.map(|member| format!("to={member} from={caller} group={group}"));
            Ok(Call::new(caller, &group.to_string(), expected))
        }),
    }
}

fn regroup(users: Population) -> Load<'static> {
    Load {
        name: "regroup",
        send: fixture!("lab/regroup.xml"),
        fields: &["user", "client", "regroup", "first", "second"],
        receive: Some(fixture!("lab/take-regroup-notice.xml")),
        calls: users.full_groups() / 2,
        call: Box::new(move |index| {
            let (regroup, first, second) = (format!("r{index:06}"), Group(2 * index), Group(2 * index + 1));
            let expected = users.members(first).chain(users.members(second)).flat_map(|member| {
                ["create", "remove"].map(|action| format!("to={member} regroup={regroup} action={action}"))
            });
            Ok(Call::new(users.leader(first), &format!("{regroup};{first};{second}"), expected))
        }),
    }
}

fn alert(users: Population) -> Load<'static> {
    Load {
        name: "alert",
        send: fixture!("lab/alert.xml"),
        fields: &["user", "client", "group", "longitude"],
        receive: Some(fixture!("lab/take-alert.xml")),
        calls: users.full_groups(),
        call: Box::new(move |index| {
            let (group, sender, longitude) = (Group(index), users.leader(Group(index)), index.to_string());
            let expected = users.members(group).flat_map(|member| {
                [(true, longitude.as_str()), (false, "")].map(|(alert, longitude)| {
                    if member == sender {
                        format!("to={member} alert={alert} from= group= longitude= receipt=true")
                    } else {
                        format!("to={member} alert={alert} from={sender} group={group} longitude={longitude} receipt=")
                    }
                })
            });
            Ok(Call::new(sender, &format!("{group};{longitude}"), expected))
        }),
    }
}

impl Call {
    fn new(sender: User, other_fields: &str, expected: impl IntoIterator<Item = String>) -> Self {
        Self { fields: format!("{};{other_fields}", sender.with_client()), expected: expected.into_iter().collect() }
    }
}
