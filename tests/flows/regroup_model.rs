//! Random log-ons, affiliations, regroups, cancellations, calls and restarts, against a simple model.

use crate::support::*;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use std::collections::{BTreeMap, BTreeSet};

type Name = &'static str;

const CLIENTS: [Name; 5] = ["bob", "bob#2", "carol", "dave", "erin"];
const GROUPS: [(Name, &[Name]); 3] =
    [("fire", &["bob", "dave"]), ("medic", &["carol", "erin"]), ("boats", &["bob", "carol"])];
const REGROUPS: [Name; 3] = ["r1", "r2", "r3"];

#[derive(Debug, Clone)]
enum Step {
    LogOn(Name),
    LogOff(Name),
    Affiliate(Name, Vec<Name>),
    Regroup(Name, Vec<Name>),
    RegroupUsers(Name, Vec<Name>),
    Cancel(Name),
    Call(Name, Name),
    Restart,
}

#[derive(Default)]
struct Model {
    /// The affiliations of each client that is logged on.
    clients: BTreeMap<Name, Vec<Name>>,
    /// The groups, or the users, of each regroup.
    regroups: BTreeMap<Name, Vec<Name>>,
    cancelled: BTreeSet<Name>,
}

fn user(client: Name) -> Name {
    client.split('#').next().unwrap()
}

fn is_member(client: Name, group: Name) -> bool {
    GROUPS.iter().any(|(name, members)| *name == group && members.contains(&user(client)))
}

impl Model {
    /// Every group and regroup that a client is in.
    fn groups_of(&self, client: Name) -> BTreeSet<Name> {
        let Some(own) = self.clients.get(client) else { return BTreeSet::new() };
        let regroups = self
            .regroups
            .iter()
            .filter(|(_, parts)| parts.iter().any(|part| own.contains(part) || *part == user(client)));
        own.iter().copied().chain(regroups.map(|(name, _)| *name)).collect()
    }

    fn is_regrouped(&self, group: Name) -> bool {
        self.regroups.values().any(|parts| parts.contains(&group))
    }

    fn call(&self, net: &mut Net, caller: Name, group: Name) {
        let others: Vec<Name> = CLIENTS
            .into_iter()
            .filter(|other| user(other) != user(caller) && self.groups_of(other).contains(group))
            .collect();
        let is_regroup = REGROUPS.contains(&group);
        let refusal = match () {
            () if !self.clients.contains_key(caller) => "404 141",
            () if is_regroup && !self.regroups.contains_key(group) => {
                if self.cancelled.contains(group) {
                    "404 163"
                } else {
                    "404 113"
                }
            }
            () if !is_regroup && !is_member(caller, group) => "403 116",
            () if self.is_regrouped(group) => "403 148",
            () if !self.groups_of(caller).contains(group) => "403 120",
            () if others.is_empty() => "480",
            () => {
                let party = net.gather(caller, group_call(caller, group), &others);
                return net.disperse(party);
            }
        };
        net.ask(caller, group_call(caller, group), refusal);
    }

    fn apply(&mut self, net: &mut Net, step: Step) {
        match step {
            Step::LogOn(client) => {
                net.log_on(&[client]);
                self.clients.entry(client).or_default();
            }
            Step::LogOff(client) => drop(net.ask(
                client,
                log_off(client),
                if self.clients.remove(client).is_some() { "200" } else { "404" },
            )),
            Step::Affiliate(client, mut groups) => {
                net.ask(
                    client,
                    affiliate(client, &groups),
                    if self.clients.contains_key(client) { "200" } else { "404 141" },
                );
                groups.retain(|group| is_member(client, group));
                self.clients.entry(client).and_modify(|own| *own = groups);
            }
            Step::Regroup(name, ref parts) | Step::RegroupUsers(name, ref parts) => {
                let of_groups = matches!(step, Step::Regroup(..));
                let outcome = match (
                    self.regroups.contains_key(name),
                    of_groups && parts.iter().any(|group| self.is_regrouped(group)),
                ) {
                    (true, _) => "403 165",
                    (_, true) => "403 148",
                    _ => "200",
                };
                net.ask(
                    "alice",
                    if of_groups { regroup("alice", name, parts) } else { regroup_users("alice", name, parts) },
                    outcome,
                );
                self.regroups.extend((outcome == "200").then(|| (name, parts.clone())));
            }
            Step::Cancel(name) => {
                let existed = self.regroups.remove(name).is_some();
                net.ask("alice", cancel_regroup("alice", name), if existed { "200" } else { "403 163" });
                self.cancelled.extend(existed.then_some(name));
            }
            Step::Call(caller, group) => self.call(net, caller, group),
            Step::Restart => net.restart(),
        }
    }
}

/// After each step, what each client has been told and what the server reports both fit the model.
fn run(steps: Vec<Step>) {
    let mut net = Net::with("group = [{ id = '@boats', members = ['@bob', '@carol'] }]");
    net.log_on(&["alice"]);
    let (mut model, mut believed) = (Model::default(), BTreeMap::<Name, BTreeSet<String>>::new());
    for step in CLIENTS.map(Step::LogOn).into_iter().chain(steps) {
        model.apply(&mut net, step);
        believed.retain(|client, _| model.clients.contains_key(client));
        for client in CLIENTS {
            let known = believed.entry(client).or_default();
            for notice in net.drain(client) {
                net.respond(client, &notice, Draft::new(200));
                let regroup = notice.value("mcptt-regroup-uri");
                if notice.value("regroup-action") == "create" {
                    known.insert(regroup)
                } else {
                    known.remove(&regroup)
                };
            }
            let expected = model.groups_of(client);
            assert_eq!(
                *known,
                expected.iter().filter(|name| REGROUPS.contains(name)).map(|name| id(name)).collect(),
                "{client}"
            );
            if model.clients.contains_key(client) {
                let only = filter(&[&format!("//tuple[@id=\"{}\"]", client_id(client))]);
                let fetch =
                    subscribe(client, "presence", client).set("Expires", 0).part("application/simple-filter+xml", only);
                assert_eq!(net.subscribe(client, fetch).1.groups(), ids(&Vec::from_iter(expected)), "{client}");
            }
        }
        let stored = net.nodes[0]
            .store
            .iter()
            .filter(|((kind, _), _)| kind == "regroup")
            .map(|(_, value)| value.as_str())
            .collect::<String>();
        assert!(GROUPS.iter().all(|(group, _)| stored.matches(&id(group)).count() <= 1), "a group is in two regroups");
    }
    net.finish();
}

#[test]
fn regroups_have_just_the_members_that_the_rules_give() {
    let (client, name) = (|| select(&CLIENTS[..]), || select(&REGROUPS[..]));
    let groups = GROUPS.map(|(name, _)| name).to_vec();
    let step = prop_oneof![
        2 => client().prop_map(Step::LogOn),
        1 => client().prop_map(Step::LogOff),
        6 => (client(), subsequence(groups.clone(), 0..=3)).prop_map(|(client, groups)| Step::Affiliate(client, groups)),
        3 => (name(), subsequence(groups.clone(), 1..=2)).prop_map(|(name, groups)| Step::Regroup(name, groups)),
        1 => (name(), subsequence(vec!["bob", "carol", "dave"], 1..=3)).prop_map(|(name, users)| Step::RegroupUsers(name, users)),
        2 => name().prop_map(Step::Cancel),
        5 => (client(), select([&groups[..], &REGROUPS].concat())).prop_map(|(client, group)| Step::Call(client, group)),
        1 => Just(Step::Restart),
    ];
    let config = Config { cases: 24, failure_persistence: None, max_shrink_iters: 200, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    runner
        .run(&proptest::collection::vec(step, 20..60), |steps| {
            run(steps);
            Ok(())
        })
        .unwrap();
}
