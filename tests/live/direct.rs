//! `mcptt client` on the listeners for clients, with no IMS core.

use crate::script::{Script, command, write_speech};
use crate::support::certificates::Authority;
use crate::support::{Lab, OPERATOR, PATIENCE, Server, assert_contains, eventually, mcptt};
use crate::tap::output;
use mcptt::Transport::{self, Tcp, Tls, Udp};
use serde_json::Value;
use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::net::UdpSocket;

pub const PASSWORD: &str = "lab-only-password";

/// With no password it makes a token.
pub fn client(lab: &Lab, server: &Server, transport: Transport, password: Option<&str>, arguments: &[&str]) -> Script {
    let mut command = command(&server.for_clients(transport).to_string(), arguments);
    command.arg("--ca").arg(lab.path("ca.pem")).envs(password.map(|password| ("MCPTT_PASSWORD", password)));
    Script::start(command)
}

#[test]
fn clients_on_each_transport_and_one_behind_a_core_share_a_call() {
    let lab = Lab::new().with_clients();
    let server = lab.start();
    let heard = ["dave", "erin", "alice"].map(|name| lab.path(name).to_str().unwrap().to_owned());
    let mut listeners = [
        client(&lab, &server, Udp, Some(PASSWORD), &["dave", "--record", &heard[0]]),
        client(&lab, &server, Tcp, None, &["erin", "--record", &heard[1]]),
        Script::start(command(&server.endpoints()[0].to_string(), &["alice", "--record", &heard[2]])),
    ];
    listeners[2].run("regroup flood from template users bob dave erin alice", "alice: done");
    listeners[0].run("", "log on: done");
    listeners[1].run("", "log on: done");
    write_speech(&lab.path("spoken"), 10);
    let mut bob = client(&lab, &server, Tls, Some(PASSWORD), &["bob"]);
    bob.run("wait regrouped\ncall group flood", "connected");
    for listener in &mut listeners {
        listener.run("", "the floor is idle");
    }
    bob.run(&format!("talk {:?}\nwait idle\nstatus", lab.path("spoken")), "is logged on");
    for (listener, heard) in listeners.into_iter().zip(heard) {
        assert_contains(&listener.finish("wait heard", 0), "bob talks");
        assert_eq!(fs::read(heard).unwrap(), fs::read(lab.path("spoken")).unwrap());
    }
    bob.finish("", 0);
    let http = server.http(OPERATOR);
    assert_eq!((http.metric("mcptt_clients"), http.metric("mcptt_registrations")), (0.0, 0.0));
}

#[test]
fn a_client_that_cannot_trust_or_is_not_trusted_says_why() {
    let lab = Lab::new().with_clients();
    let server = lab.start();
    assert_contains(&client(&lab, &server, Tls, Some("a guess"), &["bob"]).finish("", 2), "does not accept");
    let misnamed = client(&lab, &server, Tls, None, &["bob", "--server-name", "other.example.org"]);
    assert_contains(&misnamed.finish("", 2), "its certificate is for [\"mcptt.example.org\"]");
    Authority::new(&lab.path(""), "ca");
    assert_contains(&client(&lab, &server, Tls, None, &["bob"]).finish("", 2), "invalid peer certificate");
    assert!(!server.log().contains("a guess") && server.http(OPERATOR).metric("mcptt_registrations") == 0.0);
}

#[test]
fn a_password_from_the_command_serves_after_a_reload() {
    let lab = Lab::new().with_clients();
    let server = lab.start();
    let (password, file) = ("tr\u{e9}s \"secret\"", lab.path("password"));
    fs::write(&file, format!("\u{feff}{password}\r\n")).unwrap();
    let entry =
        output(lab.command(&["password", "bob", "--username", "engine \"7\""]).stdin(File::open(&file).unwrap()));
    assert!(!entry.contains("secret"), "{entry}");
    write!(OpenOptions::new().append(true).open(lab.path("lab.toml")).unwrap(), "{entry}").unwrap();
    server.http(OPERATOR).expect(200, "POST", "/v1/reload", Value::Null);
    let arguments = ["bob", "--username", "engine \"7\"", "--password-file", file.to_str().unwrap()];
    assert_contains(&client(&lab, &server, Tls, None, &arguments).finish("status", 0), "is logged on");
}

#[test]
fn a_capture_of_tls_can_be_traced_and_replayed_from_any_point() {
    for starts_late in [false, true] {
        // A capture shows which listener is which only by its port.
        let lab = Lab::new().with_clients();
        let ports = lab.start();
        let lab = lab.with("server.clients", [Udp, Tls].map(|it| ports.for_clients(it).to_string()).to_vec());
        drop(ports);
        let lab = if starts_late { lab } else { lab.with("pcap.file", "sip.pcap") };
        let mut server = lab.start();
        let mut bob = client(&lab, &server, Tls, Some(PASSWORD), &["bob"]);
        let mut dave = client(&lab, &server, Udp, None, &["dave"]);
        bob.run("affiliate fire", "affiliated to fire");
        dave.run("affiliate fire", "affiliated to fire");
        let lab = lab.with("pcap.file", "sip.pcap");
        lab.save();
        let http = server.http(OPERATOR);
        http.expect(200, "POST", "/v1/reload", Value::Null);

        dave.run("call bob auto", "the floor is idle");
        bob.run("", "the floor is idle");
        drop(bob);
        dave.run("wait ended", "the other side hung up");
        assert_contains(&dave.finish("call bob", 1), "the call failed");
        assert!(server.terminate().success());
        let ladder = output(mcptt(&["trace"]).arg(lab.path("sip.pcap")));
        assert_contains(&ladder, "private call from dave");
        assert_eq!(ladder.contains("bob: register"), !starts_late, "{ladder}");
        let verdict = output(lab.command(&["replay"]).arg(lab.path("sip.pcap")));
        assert_eq!(verdict.contains("Assumed: bob was logged on"), starts_late, "{verdict}");
    }
}

#[test]
fn a_collector_gets_the_sip_within_tls_but_no_secret() {
    let collector = UdpSocket::bind("127.0.0.1:0").unwrap();
    collector.set_read_timeout(Some(PATIENCE)).unwrap();
    let lab = Lab::new().with_clients().with("hep.address", collector.local_addr().unwrap().to_string());
    let server = lab.start();
    for (password, lead) in [(Some(PASSWORD), "response=\""), (None, "Bearer ")] {
        client(&lab, &server, Tls, password, &["bob"]).finish("", 0);
        let shown = eventually("a copy has the credentials", || {
            let mut packet = [0; 8192];
            let length = collector.recv(&mut packet).unwrap();
            Some(String::from_utf8_lossy(&packet[..length]).split_once(lead)?.1[..32].to_owned())
        });
        assert!(shown[3..].bytes().all(|byte| byte == b'x'), "{shown}");
    }
}

#[test]
fn the_guide_makes_its_first_password_and_check_notes_what_would_fail() {
    let guide = include_str!("../../docs/how-to/connect-handsets.md");
    let text = guide.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let folder = Lab::new().with_clients();
    let file = folder.path("mcptt.toml");
    let check = |text: &str| {
        fs::write(&file, text).unwrap();
        output(mcptt(&["check", "--config"]).arg(&file))
    };
    assert_contains(&check(text), "note: nobody can log on yet");
    fs::write(folder.path("password"), "sesame").unwrap();
    let password = File::open(folder.path("password")).unwrap();
    let text = text.to_owned() + &output(mcptt(&["password", "bob", "--config"]).arg(&file).stdin(password));
    assert!(!check(&text).contains("note"));

    assert_contains(&check(&text.replace("address = \"192.0.2.1\"", "")), "note: media.address is on loopback");
    Authority::new(&folder.path(""), "ca").issue("server", &["*.example.org"]);
    assert_contains(&check(&text), "note: tls.certificate is for [\"*.example.org\"]");
}

#[test]
fn a_client_at_a_terminal_is_back_in_its_groups_after_a_restart() {
    for lab in [Lab::durable(), Lab::new()] {
        let lab = lab.with_clients();
        let first = lab.start();
        let endpoint = first.for_clients(Tcp).to_string();
        let lab = lab.with("server.clients", vec![&*endpoint]);
        let mut bob = Script::at_terminal(command(&endpoint, &["bob"]));
        bob.run("affiliate fire", "affiliated to fire");
        drop(first);
        bob.run("", "lost the server");
        let server = lab.start();
        eventually("bob is back", || bob.read("out").contains("connected again").then_some(()));
        assert_eq!(server.http(OPERATOR).column("/v1/affiliations?group=~fire", "user").len(), 1);
        bob.run("alert fire\nquit", "alert fire: done");
        assert!(!bob.read("out").contains("refused"));
    }
}
