//! Pre-established sessions in `mcptt trace` and `mcptt replay`.

use crate::flows::{self, Net, Session, acknowledgement, media_address};
use crate::support::*;
use std::net::SocketAddr;
use std::time::Duration;

/// A capture in the making, with the packets on the ports of sessions among the SIP.
struct Recording {
    net: Net,
    file: Vec<u8>,
    messages: usize,
}

impl Recording {
    fn catch_up(&mut self) {
        self.file.extend(&capture_from(&self.net, self.messages)[pcap_header(RAW).len()..]);
        self.messages = self.net.history.len();
    }

    /// Takes a packet, and acknowledges a Connect or a Disconnect. Gives the session identity in one of those.
    fn hear(&mut self, session: &Session, kind: &str) -> String {
        self.catch_up();
        let time = self.net.wall_time().duration_since(std::time::UNIX_EPOCH).unwrap();
        let ends = (SocketAddr::from(([127, 0, 0, 1], session.port + 2)), (media_address(session.who()), 40002).into());
        let message = self.net.hear_on(session, kind);
        self.file.extend(pcap_record(time, &udp(ends, &message.0)));
        if !kind.contains("onnect") {
            return String::new();
        }
        self.file.extend(pcap_record(time, &udp(back(ends), acknowledgement(1, 0))));
        self.net.acknowledge(session, 0);
        message.session_identity().1.into()
    }
}

/// Two calls on fire, of which silence ends the second, and a private call.
fn three_calls() -> Vec<u8> {
    let mut net = Net::with("floor.c7 = 1");
    net.join(&["alice", "bob"], "fire");
    let [alice, bob] = ["alice", "bob"].map(|who| net.set_up(who));
    let mut it = Recording { net, file: pcap_header(RAW), messages: 0 };
    let calls =
        [flows::group_call("alice", "fire"), flows::group_call("alice", "fire"), flows::private_call("alice", "bob")];
    for (draft, disconnect) in calls.into_iter().zip(["Disconnect 5", "Disconnect 4", "Disconnect"]) {
        it.net.refer(&alice, draft, "200");
        it.hear(&bob, "Connect");
        let call = it.hear(&alice, "Connect");
        for session in [&bob, &alice] {
            it.hear(session, "Idle");
        }
        if disconnect == "Disconnect 4" {
            it.net.advance(Duration::from_secs(30));
            it.hear(&alice, disconnect);
        } else {
            it.net.ask("alice", alice.leave(&call), "200");
        }
        it.hear(&bob, disconnect);
    }
    it.net.refer(&alice, flows::private_call("alice", "bob").set("Priv-Answer-Mode", "Auto"), "200");
    let replacing = it.net.expect("bob", "INVITE");
    it.net.refuse("bob", &replacing, flows::Draft::new(486));
    it.hear(&alice, "Disconnect 0");
    it.net.wind_up();
    it.file
}

#[test]
fn each_call_on_a_session_is_a_flow_of_its_own() {
    let capture = three_calls();
    let out = run("trace", &capture, &[]).expect(0);
    let flows: Vec<&str> = out.split(": alice: ").collect();
    let about = |title: &str| -> Vec<&str> { flows.iter().copied().filter(|flow| flow.starts_with(title)).collect() };
    assert!(!about("pre-established session")[0].contains("Connect"), "{out}");
    let [first, second] = about("prearranged call to fire")[..] else { panic!("{out}") };
    for label in [
        "REFER: prearranged call to fire",
        "Connect: prearranged call on fire from alice",
        "Acknowledgement: accepted",
        "Floor Idle",
        "REFER: leave the call",
        "Disconnect: one participant or none",
    ] {
        assert_contains(first, label);
    }
    assert_contains(second, "Disconnect: inactivity");
    assert_contains(about("private call to bob")[0], "Connect: private call from alice");
    assert_contains(&run("trace", &capture, &["--group", "fire"]).expect(0), "Disconnect: inactivity");
}

#[test]
fn calls_on_a_session_are_replayed() {
    let capture = three_calls();
    assert_contains(&run("replay", &capture, &[]).expect(0), ": no difference.");
    let restricted = lab_with("alias = \"Control 1\"", "alias = \"Control 1\"\nrestricted = true");
    assert_contains(
        &replay(&capture, &restricted, &[]).expect(1),
        "recorded  Connect: private call from alice (to bob)\n  replayed  Connect: private call from anonymous (to bob)",
    );
}

#[test]
fn a_refer_whose_entry_cannot_be_read_is_a_problem() {
    let mut net = Net::lab();
    net.log_on(&["alice"]);
    let alice = net.set_up("alice");
    net.ask("alice", alice.refer_to(&[flows::id("bob") + "?body=%3"]), "400");
    assert_contains(
        &run("trace", &capture(&net), &[]).expect(0),
        "unreadable body: the entry's URI has a percent sign",
    );
    net.wind_up();
}
