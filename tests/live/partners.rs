//! The servers of `fixtures/partners`, each the others' partner.

use crate::script::{Script, write_speech};
use crate::support::commands::{cancel_regroup, group_call, regroup_groups};
use crate::support::{Lab, OPERATOR, Phone, Server, assert_contains, code, commands, eventually, mcptt, text};
use crate::tap::output;
use mcptt::Transport::Udp;

pub const FIRE: &str = include_str!("../../fixtures/partners/fire.toml");
pub const POLICE: &str = include_str!("../../fixtures/partners/police.toml");

fn start_both() -> [(Server, Lab); 2] {
    let [fire, police, _] = Lab::partners();
    [fire, police].map(|lab| (lab.start(), lab))
}

#[track_caller]
fn expect_notice(client: &mut Phone, action: &str, regroup: &str) {
    let notice = text(&client.expect("MESSAGE"));
    assert_contains(&notice, &format!("<regroup-action>{action}<"));
    assert_contains(&notice, regroup);
}

fn set_up(caller: &mut Phone, callee: &mut Phone, calling_user: &str) {
    caller.begin(group_call("flood"));
    let invitation = callee.expect("INVITE");
    assert_contains(&text(&invitation), "<mcpttURI>sip:flood@mcptt.example.org</mcpttURI></mcptt-calling-group-id>");
    assert_contains(&text(&invitation), &format!("<mcpttURI>{calling_user}</mcpttURI></mcptt-calling-user-id>"));
    assert_eq!(code(&caller.response()), 200);
    callee.expect("ACK");
}

/// The call is ended and the regroup removed, in either order.
fn expect_the_end(member: &mut Phone) {
    let mut requests = [member.expect(""), member.expect("")].map(|request| text(&request));
    requests.sort();
    assert!(requests[0].starts_with("BYE"), "{}", requests[0]);
    assert_contains(&requests[1], "<regroup-action>remove<");
}

#[test]
fn two_servers_regroup_call_and_cancel() {
    let [(fire, _fire_lab), (police, _police_lab)] = start_both();
    regroup_call_and_cancel(&fire, &police);
}

#[test]
fn an_emergency_on_a_partners_regroup_is_on_our_board_and_only_its_owner_ends_it() {
    let [(fire, _fire_lab), (police, _police_lab)] = start_both();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| fire.user(user, Udp));
    let mut pat = police.user("pat@partner", Udp);
    bob.affiliate("fire");
    pat.affiliate("police@partner");
    alice.succeed(regroup_groups("flood", &["fire", "police@partner"]));
    expect_notice(&mut pat, "create", "sip:flood@");
    bob.begin(commands::emergency_call("flood"));
    pat.expect("INVITE");
    pat.expect("ACK");
    let (ours, owners) = (police.http(OPERATOR), fire.http(OPERATOR));
    assert_eq!(ours.column("/v1/emergencies", "initiators"), [serde_json::json!(["~bob"])]);
    assert_eq!(ours.send("DELETE", "/v1/emergencies/~flood", "").status, 409);
    assert_eq!(owners.send("DELETE", "/v1/emergencies/~flood", "").status, 204);
    eventually("the copy is gone", || ours.column("/v1/emergencies", "group").is_empty().then_some(()));
}

pub fn regroup_call_and_cancel(fire: &Server, police: &Server) {
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| fire.user(user, Udp));
    let [mut chief, mut pat] = ["chief@partner", "pat@partner"].map(|user| police.user(user, Udp));
    bob.affiliate("fire");
    pat.affiliate("police@partner");
    let flood = regroup_groups("flood", &["fire", "police@partner"]);

    // While the police have a regroup of their own, theirs is the warning that comes back.
    chief.succeed(regroup_groups("riot@partner", &["police@partner"]));
    expect_notice(&mut pat, "create", "sip:riot@");
    let refusal = alice.ask(&flood);
    assert_eq!(code(&refusal), 480);
    assert_contains(&text(&refusal), "\"148 group is regrouped");
    chief.succeed(cancel_regroup("riot@partner"));
    expect_notice(&mut pat, "remove", "sip:riot@");

    for (first_is_bob, calling_user) in [(true, "sip:bob@mcptt.example.org"), (false, "sip:pat@partner.example.org")] {
        alice.succeed(&flood);
        for member in [&mut bob, &mut pat] {
            expect_notice(member, "create", "sip:flood@");
        }
        let (caller, callee) = if first_is_bob { (&mut bob, &mut pat) } else { (&mut pat, &mut bob) };
        set_up(caller, callee, calling_user);

        alice.succeed(cancel_regroup("flood"));
        for member in [&mut bob, &mut pat] {
            expect_the_end(member);
        }
    }
}

#[test]
fn a_call_is_forwarded_through_three_systems_and_heard_and_is_one_flow() {
    let labs = Lab::partners().map(|lab| lab.with("pcap.file", "sip.pcap"));
    let mut servers = labs.each_ref().map(Lab::start);
    let client =
        |system: usize, arguments: &[&str]| Script::start(labs[system].command(&[&["client"], arguments].concat()));
    let (spoken, heard) = (labs[0].path("spoken.awb"), labs[2].path("heard.awb"));
    write_speech(&spoken, 10);
    let (mut bob, mut pat) = (client(0, &["bob"]), client(1, &["pat", "--manual"]));
    let mut kim = client(2, &["kim", "--record", heard.to_str().unwrap()]);
    bob.run("forward always to pat@partner.example.org", "example.org: done");
    pat.run("forward always to alias duty-officer@ambulance.example.org", "example.org: done");
    kim.run("activate duty-officer", "activate duty-officer: done");

    let mut alice = client(0, &["alice"]);
    alice.run(&format!("call bob\ntalk {spoken:?}\nwait idle\nstatus"), "is logged on");
    assert_contains(&kim.finish("wait incoming\nwait heard", 0), "private call from");
    assert_contains(&alice.finish("wait ended", 0), "forwards you to");
    assert_eq!(std::fs::read(heard).unwrap(), std::fs::read(spoken).unwrap());

    assert!(servers.iter_mut().all(|server| server.terminate().success()));
    for lab in &labs {
        let messages = output(mcptt(&["trace", "--json"]).arg(lab.path("sip.pcap")));
        let messages = messages.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
        let of_calls = messages.filter(|message| ["INVITE", "BYE"].iter().any(|method| message["method"] == *method));
        let flows = std::collections::BTreeSet::from_iter(of_calls.map(|message| message["flow"].to_string()));
        assert_eq!(flows.len(), 1, "{}", output(mcptt(&["trace"]).arg(lab.path("sip.pcap"))));
        output(lab.command(&["replay"]).arg(lab.path("sip.pcap")));
    }
}

#[test]
fn a_migrated_user_is_reached_by_their_home_id_after_both_servers_were_killed() {
    let [fire, police, _] = Lab::partners();
    let labs = [fire, police].map(|lab| lab.with("server.state", "state.db").with("pcap.file", "sip.pcap"));
    let servers = labs.each_ref().map(Lab::start);
    let mut guest = servers[1].user("guest@partner", Udp);
    let database = rusqlite::Connection::open(labs[1].state_file()).unwrap();
    let has_client = "SELECT 1 FROM record WHERE kind = 'client'";
    eventually("the log-on is stored", || database.query_row(has_client, [], |_| Ok(())).ok());
    drop((database, servers));

    let mut servers = labs.each_ref().map(Lab::start);
    assert_eq!(servers[0].http(OPERATOR).get("/v1/users/~bob/status")["migrated_to"], "~guest@partner.example.org");
    assert_eq!(servers[0].http(OPERATOR).get("/v1/users/~bob/forwarding")["end"], "migrated");
    let mut alice = Script::start(labs[0].command(&["client", "alice"]));
    alice.run("call bob", "forwards you to");
    assert_contains(
        &text(&guest.expect("INVITE")),
        "<mcpttURI>sip:alice@mcptt.example.org</mcpttURI></mcptt-calling-user-id>",
    );
    guest.expect("ACK");
    let shown = std::thread::scope(|scope| {
        scope.spawn(|| guest.expect("BYE"));
        alice.finish("", 0)
    });
    assert_contains(&shown, "migrated");

    assert!(servers[0].terminate().success());
    let trace = output(mcptt(&["trace"]).arg(labs[0].path("sip.pcap")));
    assert_contains(&trace, "check that bob is still guest@partner.example.org");
    assert_contains(&trace, "bob to guest, migrated");
}
