//! Copies of the server's own traffic: capture files, and HEP.

use crate::support::lab::terminate;
use crate::support::{Lab, OPERATOR, PATIENCE, assert_contains, eventually, mcptt};
use mcptt::Transport::{Tcp, Udp};
use std::net::UdpSocket;
use std::process::{Command, Stdio};

pub fn output(command: &mut Command) -> String {
    let output = command.output().expect("the program is installed");
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
    text
}

#[test]
fn a_reload_starts_a_capture_that_replay_agrees_with() {
    let lab = Lab::new();
    let mut server = lab.start();
    let lab = lab.with("pcap.file", "sip.pcap");
    lab.save();
    server.http(OPERATOR).expect(200, "POST", "/v1/reload", serde_json::Value::Null);
    let (mut alice, mut bob) = (server.user("alice", Udp), server.user("bob", Tcp));
    alice.call(&mut bob);
    alice.peer.succeed(&crate::support::requests::options());
    assert!(server.terminate().success());
    let messages = output(mcptt(&["trace", "--json"]).arg(lab.path("sip.pcap")));
    assert_eq!(messages.lines().filter(|line| line.contains("\"BYE\"")).count(), 4, "{messages}");
    output(lab.command(&["replay"]).arg(lab.path("sip.pcap")));
}

#[test]
fn capture_files_are_bounded_in_size_and_number() {
    let lab = Lab::new().with("pcap.file", "sip.pcap").with("pcap.file_bytes", 8192).with("pcap.files", 3);
    let mut server = lab.start();
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| server.user(user, Udp));
    for _ in 0..10 {
        alice.call(&mut bob);
    }
    assert!(server.terminate().success());
    for file in ["sip.pcap", "sip.pcap.1", "sip.pcap.2"].map(|name| lab.path(name)) {
        assert!(file.metadata().unwrap().len() <= 8192);
        assert_ne!(output(mcptt(&["trace", "--json"]).arg(file)), "");
    }
    assert!(!lab.path("sip.pcap.3").exists());
}

#[test]
fn a_capture_that_cannot_be_written_is_refused() {
    assert_contains(&Lab::new().with("pcap.file", "absent/sip.pcap").refusal(), "cannot write pcap.file");
    assert_contains(&Lab::new().with("pcap.file", ".").refusal(), "not a regular file");
}

/// What a collector gets of a log-on over TCP and its answer.
fn exported() -> [Vec<u8>; 2] {
    let collector = UdpSocket::bind("127.0.0.1:0").unwrap();
    collector.set_read_timeout(Some(PATIENCE)).unwrap();
    let server =
        Lab::new().with("hep.address", collector.local_addr().unwrap().to_string()).with("hep.id", 2001).start();
    server.user("alice", Tcp);
    let datagrams = [(); 2].map(|()| {
        let mut buffer = vec![0; 65_536];
        let length = collector.recv(&mut buffer).unwrap();
        buffer[..length].to_vec()
    });
    let written = || server.http("").metric("mcptt_hep_messages_total{outcome=\"written\"}");
    eventually("both are counted", || (written() == 2.0).then_some(()));
    datagrams
}

#[test]
fn hep_carries_each_message_without_its_token() {
    let [request, response] = exported();
    assert_eq!(request[..6], [&b"HEP3"[..], &(request.len() as u16).to_be_bytes()].concat());
    let request = String::from_utf8_lossy(&request);
    assert!(request.contains("PUBLISH sip:") && request.contains("<mcpttString>xxxx") && !request.contains("eyJ"));
    assert_contains(&String::from_utf8_lossy(&response), "SIP/2.0 200 OK");
}

#[test]
#[ignore = "needs sngrep and tshark"]
fn sngrep_takes_the_hep_and_finds_the_messages_and_their_ports() {
    let address = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let lab = Lab::new().with("hep.address", address.to_string());
    let mut sngrep = Command::new("timeout");
    sngrep.args(["60", "sngrep", "-F", "-N", "-q", "-L", &format!("udp:{address}"), "-O"]).arg(lab.path("hep.pcap"));
    let mut sngrep = sngrep.stdin(Stdio::null()).spawn().unwrap();
    // It opens the file once it listens.
    eventually("sngrep, which must be installed, listens", || lab.path("hep.pcap").exists().then_some(()));
    let server = lab.start();
    server.user("alice", Udp);
    let port = server.address(Udp).port();
    let found = |filter: String| {
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-d", &format!("udp.port=={port},sip"), "-Y", &filter, "-r"]).arg(lab.path("hep.pcap"));
        !tshark.output().expect("tshark is installed").stdout.is_empty()
    };
    eventually("the answer is there", || {
        found(format!("sip.Status-Code == 200 && udp.srcport == {port}")).then_some(())
    });
    assert!(found(format!("sip.Method == PUBLISH && udp.dstport == {port} && ip.src == 127.0.0.1")));
    terminate(sngrep.id());
    sngrep.wait().unwrap();
}
