//! What survives a crash, a stop and a failing disk.

use crate::support::commands::{cancel_regroup, forward_as, regroup};
use crate::support::{Lab, Phone, assert_contains, code, eventually, text};
use mcptt::Transport::Udp;
use mcptt::client::{Client, Id};
use mcptt::sip::{Message, Name};
use rusqlite::Connection;
use std::time::Duration;

const KILLS: u64 = 50;
/// The requests of each kind that are under way at a kill.
const BURST: usize = 8;

/// A request whose answer may be lost in a crash, and what it was about.
struct Sent {
    call_id: String,
    name: String,
}

impl Sent {
    fn new(phone: &mut Phone, command: impl FnOnce(&mut Client) -> Id, name: &str) -> Self {
        phone.begin(command);
        Self { call_id: phone.last_sent().header(Name::CallId).unwrap().into(), name: name.into() }
    }

    fn is_acknowledged(&self, answers: &[Message]) -> bool {
        let answer = answers.iter().find(|answer| answer.header(Name::CallId) == Some(&self.call_id));
        answer.inspect(|answer| assert_eq!(code(answer), 200, "{}", self.name)).is_some()
    }
}

/// Whether the regroup existed. Afterwards it does.
fn existed(alice: &mut Phone, name: &str) -> bool {
    let response = alice.ask(regroup(name));
    if code(&response) != 200 {
        assert_contains(&text(&response), "already in use");
    }
    code(&response) != 200
}

#[test]
fn whatever_was_acknowledged_survives_sigkill() {
    let lab = Lab::durable();
    let mut server = lab.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
    bob.forward_as("start");
    std::thread::sleep(Duration::from_secs(1));
    let (mut name, mut regroups) = (bob.forwarding_name().unwrap(), Vec::<String>::new());
    let (mut acknowledged, mut cut_off) = (0, 0);

    for kill in 0..KILLS {
        let (mut changes, mut created, mut removed) = (Vec::new(), Vec::new(), Vec::new());
        for number in 0..BURST {
            let name = format!("n{kill}-{number}");
            changes.push(Sent::new(&mut bob, forward_as(&name), &name));
            created.push(Sent::new(&mut alice, regroup(&name), &name));
            if let Some(name) = regroups.pop() {
                removed.push(Sent::new(&mut alice, cancel_regroup(&name), &name));
            }
        }
        // The answers set the moment, so that it falls amid the writes on a disk of any speed.
        let mut answers: Vec<Message> = (0..kill as usize % BURST).map(|_| bob.response()).collect();
        std::thread::sleep(Duration::from_micros(kill / 8 * 150));
        drop(server);
        answers.extend(bob.peer.drain().into_iter().chain(alice.peer.drain()));

        server = lab.start();
        alice.turn_to(&server);
        bob.turn_to(&server);
        // The old clients would repeat what was cut off.
        [alice, bob] = [alice.peer, bob.peer].map(Phone::new);
        // A change that was cut off may have been stored or not.
        let last = changes.iter().rposition(|change| change.is_acknowledged(&answers));
        let before = std::mem::replace(&mut name, bob.forwarding_name().unwrap());
        let is_recent = changes[last.unwrap_or(0)..].iter().any(|change| change.name == name);
        assert!(is_recent || (last.is_none() && name == before), "kill {kill}: {name}, but {last:?} was acknowledged");
        for sent in &created {
            assert!(existed(&mut alice, &sent.name) || !sent.is_acknowledged(&answers), "{} was lost", sent.name);
            regroups.push(sent.name.clone());
        }
        for sent in removed.iter().filter(|sent| sent.is_acknowledged(&answers)) {
            assert!(!existed(&mut alice, &sent.name), "{} came back", sent.name);
        }
        alice.call(&mut bob);
        let answered = [changes, created, removed].into_iter().flatten().map(|sent| sent.is_acknowledged(&answers));
        for yes in answered {
            *(if yes { &mut acknowledged } else { &mut cut_off }) += 1;
        }
    }
    assert!(acknowledged > 0 && cut_off > 0, "{acknowledged} were acknowledged, and {cut_off} cut off");
}

#[test]
fn sigterm_writes_what_is_left() {
    let lab = Lab::durable();
    let mut server = lab.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
    assert!(server.terminate().success());
    let server = lab.start();
    alice.turn_to(&server);
    alice.call(&mut bob);
}

pub fn make_writes_fail(lab: &Lab) -> Connection {
    let database = Connection::open(lab.state_file()).unwrap();
    let triggers = "CREATE TRIGGER no_insert BEFORE INSERT ON record BEGIN SELECT raise(FAIL, 'disk full'); END;
                    CREATE TRIGGER no_delete BEFORE DELETE ON record BEGIN SELECT raise(FAIL, 'disk full'); END;";
    database.execute_batch(triggers).unwrap();
    database
}

#[test]
fn a_failing_store_refuses_changes_lets_calls_go_on_and_catches_up() {
    let lab = Lab::durable();
    let server = lab.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
    bob.forward_as("before");
    alice.succeed(regroup("old"));

    let database = make_writes_fail(&lab);
    assert_eq!(code(&bob.ask(forward_as("refused"))), 500);
    assert_eq!(code(&alice.ask(regroup("new"))), 500);
    assert_eq!(code(&alice.ask(cancel_regroup("old"))), 500);
    assert_eq!(bob.forwarding_name().unwrap(), "before");
    let mut dave = server.user("dave", Udp);
    alice.call(&mut dave);
    server.await_log("cannot write to the store");
    // Long enough for an attempt to write dave's log-on to fail.
    std::thread::sleep(Duration::from_millis(300));

    database.execute_batch("DROP TRIGGER no_insert; DROP TRIGGER no_delete").unwrap();
    let has_dave = "SELECT 1 FROM record WHERE kind = 'client' AND value LIKE '%dave%'";
    eventually("dave's log-on is stored", || database.query_row(has_dave, [], |_| Ok(())).ok());
    server.await_log("the store can be written again");
    drop(server);

    let server = lab.start();
    alice.turn_to(&server);
    bob.turn_to(&server);
    alice.call(&mut dave);
    assert_eq!(bob.forwarding_name().unwrap(), "before");
    assert!(existed(&mut alice, "old") && !existed(&mut alice, "new"));
    bob.forward_as("after");
}

#[test]
fn calls_go_on_while_the_store_hangs() {
    let lab = Lab::durable();
    let server = lab.start();
    let [mut alice, mut bob, mut dave] = ["alice", "bob", "dave"].map(|user| server.user(user, Udp));
    let database = Connection::open(lab.state_file()).unwrap();
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    dave.begin(forward_as("refused"));
    alice.call(&mut bob);
    assert_eq!(code(&dave.response()), 500);
}

#[test]
fn a_stop_that_loses_state_says_so() {
    let lab = Lab::durable();
    let mut server = lab.start();
    make_writes_fail(&lab);
    server.user("alice", Udp);
    assert_eq!(server.terminate().code(), Some(2));
    assert_contains(&server.log(), "could not be written to the store");
}

#[test]
fn a_backup_of_a_running_server_can_be_served() {
    let (lab, restored) = (Lab::durable(), Lab::durable());
    let server = lab.start();
    server.user("bob", Udp).forward_as("kept");
    Connection::open(lab.state_file()).unwrap().execute("VACUUM INTO ?1", [restored.state_file().to_str()]).unwrap();
    let server = restored.start();
    assert_eq!(server.user("bob", Udp).forwarding_name().unwrap(), "kept");
}

#[test]
fn the_state_file_of_version_1_is_served() {
    let lab = Lab::durable().with_entries("partner", Vec::new());
    std::fs::write(lab.state_file(), include_bytes!("../../fixtures/state/version-1.db")).unwrap();
    // It holds routes to other ports of this machine, which must get no traffic.
    let routes = "DELETE FROM record WHERE kind IN ('client', 'registration', 'subscription', 'delegation', 'guest')";
    Connection::open(lab.state_file()).unwrap().execute(routes, []).unwrap();
    let server = lab.start();
    assert_eq!(server.user("dave", Udp).forwarding_name().unwrap(), "Ambulância");
    assert!(existed(&mut server.user("alice", Udp), "flood"));
}
