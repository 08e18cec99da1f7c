//! `mcptt client`, run from scripts against a real server.

use crate::script::{Script, command, write_speech};
use crate::support::{Lab, Server, assert_contains};
use serde_json::{Value, json};
use std::fs;
use std::net::UdpSocket;

fn client(server: &Server, arguments: &[&str]) -> Script {
    Script::start(command(&server.endpoints()[0].to_string(), arguments))
}

#[test]
fn speech_from_a_file_is_recorded_by_a_listener() {
    let lab = Lab::new();
    let server = lab.start();
    let (spoken, heard) = (lab.path("a message.awb"), lab.path("heard.awb"));
    write_speech(&spoken, 10);
    let over_tcp = server.endpoints()[1].to_string();
    let mut dave = Script::start(command(&over_tcp, &["dave", "--record", heard.to_str().unwrap()]));
    dave.run("affiliate fire", "affiliated to fire");

    let mut bob = client(&server, &["bob"]);
    bob.run(&format!("affiliate fire\ncall fire\ntalk {spoken:?}\nwait idle\nstatus"), "is logged on");
    let printed = dave.finish("wait incoming\nwait taken\nwait heard", 0);
    for line in ["prearranged call on fire from bob", "bob talks", "s of speech", "log off: done"] {
        assert_contains(&printed, line);
    }
    assert_eq!(fs::read(heard).unwrap(), fs::read(spoken).unwrap());
}

#[test]
fn a_dispatcher_listens_to_a_client_and_steers_it() {
    let lab = Lab::new();
    let server = lab.start();
    let (spoken, heard) = (lab.path("surroundings.awb"), lab.path("heard.awb"));
    write_speech(&spoken, 10);
    let mut bob = client(&server, &["bob", "--manual"]);
    bob.run("", "log on: done");
    let mut alice = client(&server, &["alice", "--record", heard.to_str().unwrap()]);
    alice.run("listen to bob", "bob talks");
    bob.run(&format!("wait granted\ntalk {spoken:?}\nstatus"), "is logged on");
    alice.run("wait heard\nhang up\nmake bob select fire\nwait group_selection_outcome", "bob has selected fire");
    alice.run("make bob call alice silently\nwait incoming", "private call from bob");
    alice.finish("", 0);
    assert_eq!(fs::read(heard).unwrap(), fs::read(spoken).unwrap());
    let printed = bob.finish("bind duty-officer to fire", 1);
    for line in ["alice listens to you", "affiliated to fire", "alice asks you to call alice", "warning 177"] {
        assert_contains(&printed, line);
    }
}

#[test]
fn a_call_is_declined_forwarded_by_hand_and_answered() {
    let server = Lab::new().start();
    let (mut bob, mut carol) = (client(&server, &["bob", "--manual"]), client(&server, &["carol", "--manual"]));
    bob.run("forward manual to carol", "forward manual to carol: done");
    carol.run("", "log on: done");
    let mut alice = client(&server, &["alice"]);
    alice.run("call bob manual", "ringing");
    bob.run("decline", "you hung up");
    alice.run("wait ended\ncall bob manual\nwait redirected", "call 4: ringing");
    bob.run("forward carol", "forward carol: done");
    carol.run("wait incoming\nanswer", "connected");
    alice.run("wait connected\ntalk", "you may talk");
    assert_contains(&alice.finish("release\nhang up", 0), "bob forwards you to carol");
    assert_contains(&carol.finish("wait ended", 0), "the other side hung up");
}

#[test]
fn a_dispatcher_locates_and_tracks_a_user() {
    let server = Lab::new().start();
    let mut bob = client(&server, &["bob"]);
    bob.run("position 52.19 -2.22", "-2.22: done");
    let printed = client(&server, &["alice"]).finish("locate now bob\nwait location\ntrack bob every 30", 0);
    assert_contains(&printed, "bob is at 52.1900, -2.2200");
    bob.run("", "alice asks for your location every 30 s");
    assert_contains(&bob.finish("position 91 0", 1), "write degrees north and east");
}

#[test]
fn a_script_follows_its_call_to_where_it_is_forwarded() {
    let server = Lab::new().start();
    let mut dave = client(&server, &["dave"]);
    dave.run("", "log on: done");
    assert_contains(
        &client(&server, &["bob"]).finish("forward unavailable to dave\nwait forwarding", 0),
        "available on",
    );
    assert_contains(&client(&server, &["alice"]).finish("call bob auto\ntalk", 0), "you may talk");
    assert_contains(&dave.finish("wait incoming", 0), "private call from alice");
}

#[test]
fn regroups_alerts_and_emergencies_come_as_json() {
    let server = Lab::new().start();
    let (mut alice, mut bob) = (client(&server, &["alice"]), client(&server, &["bob", "--json"]));
    bob.run("affiliate fire", "sip:fire@");
    alice.run("affiliate fire\nregroup flood from template groups fire medic", "medic: done");
    bob.run("wait regrouped\naffiliate lounge\ncall lounge\nhang up", "\"ended\"");
    alice.finish("cancel regroup flood\nalert fire\ncancel alert fire\ncall fire emergency", 0);
    let printed = bob.finish("wait regroup_cancelled\nwait emergency\nwait emergency\nwait incoming", 0);
    let events: Vec<Value> = printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let all = |name: &str, field: &str| -> Vec<Value> {
        events.iter().filter(|event| event["event"] == name).map(|event| event[field].clone()).collect()
    };
    assert_eq!(all("regrouped", "regroup"), ["sip:flood@mcptt.example.org"]);
    assert_eq!(all("emergency", "alert")[..2], [true, false]);
    assert_eq!(all("incoming", "priority"), ["emergency"]);
    assert_eq!(events[0], json!({ "event": "done", "id": 1, "command": "log on" }));
}

#[test]
fn a_failed_step_ends_the_script_and_is_named() {
    let server = Lab::new().start();
    for (step, cause) in [
        ("dance\x1b[2J", "is no command"),
        ("hang", "write hang up [CALL]"),
        ("wait ever", "\"ever\" is no event"),
        ("wait incoming 0.01", "waited 0.01 s for incoming"),
        ("sleep -1", "not a number of seconds"),
        ("talk", "there is no call"),
        ("call dave", "the call failed: "),
        ("affiliate medic", "did not affiliate you to medic"),
        ("regroup flood from template groups fire medic", "warning 160"),
    ] {
        let printed = client(&server, &["bob"]).finish(&format!("# a comment\n\n{step}\nstatus"), 1);
        assert_contains(&printed, "standard input, line 3: ");
        assert_contains(&printed, cause);
        assert!(!printed.contains("is logged on") && !printed.contains('\x1b'), "{printed}");
    }
}

#[test]
fn a_token_comes_from_the_configuration_a_file_or_the_environment() {
    let lab = Lab::new().with("tokens.hs256_secret", "another-secret-that-is-long-enough-0123456789");
    let server = lab.start();
    let path = |name| lab.path(name).to_str().unwrap().to_owned();
    assert_contains(&client(&server, &["bob"]).finish("", 2), "log on: refused");

    fs::write(path("script"), "status\r\n").unwrap();
    let configured = client(&server, &["bob", "--config", &path("lab.toml"), "--script", &path("script")]);
    assert_contains(&configured.finish("", 0), "is logged on");

    let token = String::from_utf8(lab.command(&["token", "bob"]).output().unwrap().stdout).unwrap();
    fs::write(path("token"), &token).unwrap();
    let printed = client(&server, &["bob", "--json", "--token-file", &path("token")]).finish("", 0);
    assert!(!printed.contains(token.trim()), "{printed}");

    let mut command = command(&server.endpoints()[0].to_string(), &["bob"]);
    command.env("MCPTT_TOKEN", token);
    Script::start(command).finish("", 0);
}

#[test]
fn a_server_that_does_not_answer_is_named() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("udp:{}", silent.local_addr().unwrap());
    let printed = Script::start(command(&endpoint, &["bob"])).finish("", 2);
    assert_contains(&printed, &format!("no server answers at {endpoint}"));
}
