//! Any sequence of changes gives the directory and the problems that a build of the whole gives.

use super::*;
use crate::config::change::Stored;
use crate::config::problem::{ProblemKind, Problems};
use crate::config::references::Table;
use crate::config::{LAB_SECRET, builder};
use crate::service::audit::Moment;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config as Runs, RngSeed};
use proptest::{collection::vec, option};
use serde_json::json;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::Duration;

/// Few, so that they meet often. Those at `far` are in the domain of a partner, and those at `kept` of a source.
const IDS: [&str; 11] = [
    "sip:a@h",
    "sip:b@h",
    "sip:c@h",
    "sip:g@h",
    "sip:k@h",
    "sip:f@h",
    "sip:n@h",
    "sip:p@far",
    "sip:q@far",
    "sip:s@kept",
    "sip:t@kept",
];
const PROFILES: [&str; 4] = ["root", "leaf", "other", "new"];
const FILES: [&str; 2] = [
    r#"profile.root = { callable = ["sip:b@h"], functional_aliases = ["sip:f@h"] }
       profile.leaf = { extends = "root", implicit_affiliations = ["sip:g@h"] }
       profile.other = { index = 7 }
       user = [{ id = "sip:a@h", alias = "A", profiles = ["leaf", "other"], preselected = 7 },
               { id = "sip:b@h", alias = "B", profiles = ["root"] },
               { id = "sip:p@far", profiles = [] }]
       group = [{ id = "sip:g@h", alias = "A", members = ["sip:a@h", "sip:p@far", "sip:q@far"] },
                { id = "sip:k@h", members = ["sip:b@h"], creator = "sip:b@h", constituents = ["sip:g@h"] }]
       functional_alias = [{ id = "sip:f@h", users = ["sip:a@h"] }]"#,
    r#"profile.new = { alert_group = "sip:n@h" }
       user = [{ id = "sip:g@h", alias = "C", profiles = ["new"] }, { id = "sip:c@h", alias = "A", profiles = [] }]
       group = [{ id = "sip:n@h", alias = "B", members = ["sip:g@h", "sip:c@h", "sip:p@far"] }]"#,
];

fn base(number: usize) -> Config {
    let rest = format!(
        "server = {{ host = 'h', psi = ['sip:mcptt@h'], listen = ['udp:127.0.0.1:0'] }}
         tokens.hs256_secret = '{LAB_SECRET}'
         partner = [{{ domain = 'far', psi = 'sip:mcptt@far', address = 'udp:127.0.0.1:1' }}]
         document_source = [{{ url = 'http://127.0.0.1:1', psi = 'sip:gms@kept', address = 'udp:127.0.0.1:1', domains = ['kept'] }}]"
    );
    Config::parse(&format!("{}\n{rest}", FILES[number]), "test.toml").unwrap()
}

fn second(number: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(number)
}

#[derive(Debug, Clone)]
enum Step {
    /// As the API tries it, or else as it may come from the store.
    Set {
        key: Key,
        stored: Option<Stored>,
        is_tried: bool,
    },
    /// A source has this user, or this group with these members; or nothing.
    Fetch(Subject, Option<Vec<&'static str>>),
    Expire(u64),
    Reload(usize),
}

fn entry() -> impl Strategy<Value = (Key, Value)> {
    let (id, name) = (|| select(&IDS[..]), || select(&PROFILES[..]));
    let (ids, alias) = (|| vec(id(), 0..4), || option::of(select(&["A", "B", "C"][..])));
    let user = (id(), alias(), vec(name(), 0..3), option::weighted(0.2, 1..3)).prop_map(|(id, alias, names, first)| {
        (Kind::User, id, json!({ "alias": alias, "profiles": names, "preselected": first }))
    });
    let group = (id(), alias(), ids(), option::of(id()), vec(id(), 0..2), vec(id(), 0..2), 1..4).prop_map(
        |(id, alias, members, creator, constituents, ranked, min_to_start)| {
            let ranks: BTreeMap<_, _> = ranked.into_iter().map(|user| (user, 1)).collect();
            let entry = json!({
                "alias": alias, "members": members, "creator": creator, "constituents": constituents,
                "floor_priorities": ranks, "min_to_start": min_to_start, "max_participants": 3,
            });
            (Kind::Group, id, entry)
        },
    );
    let profile = (name(), option::of(name()), option::of(1..3), option::of(ids())).prop_map(
        |(name, extends, index, callable)| {
            (Kind::Profile, name, json!({ "extends": extends, "index": index, "callable": callable }))
        },
    );
    let role = (id(), ids()).prop_map(|(id, users)| (Kind::FunctionalAlias, id, json!({ "users": users })));
    let choice = (id(), 1..3).prop_map(|(id, index)| (Kind::Preselection, id, json!({ "index": index })));
    prop_oneof![3 => user, 3 => group, 2 => profile, 1 => role, 1 => choice]
        .prop_map(|(kind, id, entry)| (Key { kind, id: id.into() }, entry))
}

fn step() -> impl Strategy<Value = Step> {
    let time = || option::weighted(0.2, (1..5u64).prop_map(|number| Moment(second(number))));
    let set =
        (entry(), 0..6, time(), time(), any::<bool>()).prop_map(|((key, entry), how, until, alias_until, is_tried)| {
            let stored = Stored { entry: (how > 2).then_some(entry), until, alias_until, ..Stored::default() };
            Step::Set { key, stored: (how > 1).then_some(stored), is_tried }
        });
    let fetch = (select(&IDS[9..]), any::<bool>(), option::of(vec(select(&IDS[..]), 0..4))).prop_map(
        |(id, is_user, members)| {
            let subject =
                if is_user { Subject::User(id.parse().unwrap()) } else { Subject::Group(id.parse().unwrap()) };
            Step::Fetch(subject, members)
        },
    );
    prop_oneof![20 => set, 3 => fetch, 1 => (1..5u64).prop_map(Step::Expire), 1 => (0..FILES.len()).prop_map(Step::Reload)]
}

fn copy(subject: &Subject, members: &[&str]) -> Fetched {
    let name = format!("{} 1", subject.id());
    let (entry, profiles) = match subject {
        Subject::User(_) => (json!({ "profiles": [name] }), json!({ name: { "callable": members } })),
        Subject::Group(_) => (json!({ "members": members }), json!({})),
    };
    let value = json!({ "subject": subject, "tags": {}, "entry": entry, "profiles": profiles }).to_string();
    Fetched::restore(&Record { value: Some(value), ..Fetched::removal(subject) }).unwrap().unwrap().1
}

/// The files less what is changed, and then the changes, with `latest` last. What is fetched fills the gaps.
fn build_whole(layered: &LayeredConfig, latest: Option<&Key>) -> (Directory, Vec<(ProblemKind, String)>) {
    let files = &layered.base.fragments;
    let (withdrawn, mut entries): (Vec<_>, Vec<_>) =
        builder::entries(files).partition(|(_, entry)| layered.changes.contains_key(&entry.key()));
    let mut changes: Vec<_> = layered.changes.iter().collect();
    changes.sort_by_key(|(key, _)| Some(*key) == latest);
    for ((key, change), number) in changes.iter().zip(files.len()..) {
        entries.extend(change.fragment.tables.entries(key.kind).map(|entry| (number, entry)));
    }
    let own = entries.clone();
    let is_free = |key: &Key| !layered.changes.contains_key(key) && own.iter().all(|(_, entry)| entry.id() != key.id);
    for (key, change) in layered.copies.values().flat_map(|copy| &copy.changes).filter(|(key, _)| is_free(key)) {
        entries.extend(change.fragment.tables.entries(key.kind).map(|entry| (usize::MAX, entry)));
    }
    let mut problems = Problems::default();
    let mut empty = Directory::default();
    empty.partners.clone_from(&layered.base.directory.partners);
    empty.sources.clone_from(&layered.base.directory.sources);
    let mut directory = builder::build(|| entries.iter().copied(), &empty, &mut problems);
    for (key, change) in changes.iter().filter(|(key, _)| key.kind == Kind::Preselection) {
        if let Some(user) = directory.users.get_mut(key.id.as_str()) {
            Arc::make_mut(user).preferred = change.index();
        }
    }
    let forgiven: Vec<String> = withdrawn
        .iter()
        .filter_map(|(_, entry)| Some(format!("no {} has the id {:?};", Table::of(entry.kind())?.name(), entry.id())))
        .collect();
    let mut problems = problems.into_sorted();
    problems.retain(|problem| problem.fragment != usize::MAX);
    problems.retain(|problem| !forgiven.iter().any(|start| problem.message.starts_with(start)));
    problems.sort_by_key(|problem| problem.fragment.checked_sub(files.len()).map(|number| changes[number].0));
    let problems = problems.into_iter().map(|problem| match problem.fragment.checked_sub(files.len()) {
        None => (problem.kind, files[problem.fragment].origin.diagnostic(problem.offset, problem.message).to_string()),
        Some(number) => {
            (problem.kind, format!("{}, as changed through the API: {}", changes[number].0, problem.message))
        }
    });
    (directory, problems.collect())
}

/// Each entry in a form that does not depend on the order of its sets.
fn contents(directory: &Directory) -> BTreeMap<Key, Vec<String>> {
    fn of<'a, K: ToString + 'a, V: Debug + 'a>(
        kind: Kind,
        entries: impl IntoIterator<Item = (&'a K, &'a V)>,
    ) -> impl Iterator<Item = (Key, Vec<String>)> {
        entries.into_iter().map(move |(id, entry)| {
            let mut words: Vec<String> = format!("{entry:?}").split([',', '{', '}']).map(|s| s.trim().into()).collect();
            words.sort();
            (Key { kind, id: id.to_string() }, words)
        })
    }
    of(Kind::User, &directory.users)
        .chain(of(Kind::Profile, &directory.profiles))
        .chain(of(Kind::Group, &directory.groups))
        .chain(of(Kind::FunctionalAlias, &directory.aliases))
        .collect()
}

fn check_indexes(directory: &Directory) {
    let groups = BTreeMap::from_iter(&directory.groups);
    let those = |fits: &dyn Fn(&crate::directory::Group) -> bool| -> Vec<_> {
        groups.iter().filter(|(_, group)| fits(group)).map(|(id, _)| (*id).clone()).collect()
    };
    for id in IDS {
        assert_eq!(directory.memberships.get(id), those(&|group| group.members.contains(id)));
        assert_eq!(directory.temporary.get(id), those(&|group| group.members.contains(id) && group.creator.is_some()));
        assert_eq!(directory.created.get(id), those(&|group| group.creator.iter().any(|user| user.as_str() == id)));
        let listers = those(&|group| group.constituents.iter().any(|constituent| constituent.as_str() == id));
        assert_eq!(directory.joined_into.get(id), listers.last());
    }
    assert_eq!(directory.created.len(), those(&|group| group.creator.is_some()).len());
}

fn check(layered: &LayeredConfig, latest: Option<&Key>) {
    let (directory, problems) = build_whole(layered, latest);
    assert_eq!(contents(&layered.directory), contents(&directory));
    assert_eq!(Vec::from_iter(layered.problems().iter().map(|problem| (problem.kind, problem.to_string()))), problems);
    assert_eq!(layered.deadline(), layered.changes.iter().filter_map(|(_, change)| change.deadline()).min());
    check_indexes(&layered.directory);
}

/// All that differs is reported, and a group that does not is the very same.
fn check_report(old: &LayeredConfig, new: &LayeredConfig, keys: &[Key], rebuilt: &Rebuilt) {
    let (before, after) = (contents(&old.directory), contents(&new.directory));
    for key in before.keys().chain(after.keys()).filter(|key| key.kind != Kind::Profile) {
        if before.get(key) != after.get(key) {
            assert!(rebuilt.ids.all().any(|id| id == key.id), "{key}");
        } else if key.kind == Kind::Group && keys.iter().all(|changed| changed.id != key.id) {
            assert!(Arc::ptr_eq(&old.directory.groups[&*key.id], &new.directory.groups[&*key.id]), "{key}");
        }
    }
    assert!(new.problems().difference(&old.problems()).all(|problem| rebuilt.problems.contains(problem)));
}

proptest! {
    #![proptest_config(Runs { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Runs::default() })]

    #[test]
    fn changes_give_what_a_build_of_the_whole_gives(steps in vec(step(), 1..40)) {
        let mut layered = LayeredConfig::new(base(0));
        for step in steps {
            let mut new = layered.clone();
            match step {
                Step::Set { key, stored, is_tried } => {
                    let change = stored.map(|stored| Arc::new(Change::new(&key, stored).unwrap()));
                    let latest = is_tried.then_some(&key);
                    let rebuilt = new.apply([(key.clone(), change)], latest);
                    check(&new, latest);
                    check_report(&layered, &new, std::slice::from_ref(&key), &rebuilt);
                    if is_tried && rebuilt.problems.iter().any(|problem| problem.key.as_ref() == latest) {
                        continue;
                    }
                }
                Step::Fetch(subject, members) => {
                    // A source gives one ID one meaning.
                    if layered.copies.keys().any(|other| other.id() == subject.id() && *other != subject) {
                        continue;
                    }
                    let rebuilt = new.set_copy(&subject, members.map(|members| copy(&subject, &members))).unwrap();
                    check_report(&layered, &new, &[Key::new(Kind::Group, subject.id()).unwrap()], &rebuilt);
                }
                Step::Expire(now) => {
                    let (keys, rebuilt) = new.expire(second(now));
                    assert!(new.deadline().is_none_or(|deadline| deadline > second(now)));
                    check_report(&layered, &new, &keys, &rebuilt);
                }
                Step::Reload(number) => new = layered.with_base(base(number)),
            }
            layered = new;
            check(&layered, None);
        }
    }
}

#[test]
fn a_lineage_that_is_too_long_is_found_from_its_far_end() {
    let mut layered = LayeredConfig::new(base(0));
    for number in (0..70).rev() {
        let (key, parent) = (Key::new(Kind::Profile, &format!("p{number}")).unwrap(), format!("p{}", number + 1));
        let stored = Stored { entry: Some(json!({ "extends": parent })), ..Stored::default() };
        layered.set(&key, Some(Change::new(&key, stored).unwrap()));
    }
    check(&layered, None);
    assert!(layered.problems().iter().any(|problem| problem.message.contains("more than 64 deep")));
    layered.set(&Key::new(Kind::Profile, "p30").unwrap(), None);
    check(&layered, None);
}
