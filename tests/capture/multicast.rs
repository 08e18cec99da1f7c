//! Multicast bearers in `mcptt trace` and `mcptt replay`, and to tshark.

use crate::flows::{self, Draft, Net, RELEASE, REQUEST, floor_packet, media_address, plain, port_in};
use crate::support::*;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

const BEARER: &str = "[[multicast.bearer]]
    tmgi = '00000100f110'
    service_areas = [1]
    general_purpose = '239.1.0.1:40000'
    subchannels = ['239.1.0.2:40002']";

fn lab(bearer: &str) -> String {
    lab_with("alias = \"Fire\"", "alias = \"Fire\"\nmulticast = true") + bearer
}

fn listening(about: &str) -> Draft {
    let status = plain("mbms-listening-status", "listening") + about + &plain("TMGI", "00000100f110");
    let report = plain("mcptt-mbms-usage-info", plain("mbms-listening-status", status));
    Draft::new("MESSAGE").part("application/vnd.3gpp.mcptt-mbms-usage-info+xml", report)
}

/// A capture that is written as the test goes, with no time passing.
struct Recorder {
    net: Net,
    file: Vec<u8>,
    messages: usize,
}

impl Recorder {
    fn packet(&mut self, ends: (SocketAddr, SocketAddr), bytes: &[u8]) {
        self.file.extend(pcap_record(Duration::from_secs(1_893_456_000), &udp(ends, bytes)));
    }

    /// Adds the SIP so far, and what has been sent by multicast from this address.
    fn catch_up(&mut self, from: SocketAddr) {
        self.file.extend(&capture_from(&self.net, self.messages)[pcap_header(RAW).len()..]);
        self.messages = self.net.history.len();
        for (to, bytes) in std::mem::take(&mut self.net.air.multicast) {
            self.packet((from, to), &bytes);
        }
    }
}

/// bob hears the end of alice's turn on the bearer, and she then regroups.
fn recorded() -> Vec<u8> {
    let mut net = Net::of(&["floor.c7 = 1\ngroup = [{ id = '@fire', multicast = true }]", BEARER]);
    for who in ["alice", "bob"] {
        net.log_on(&[who]);
        net.accept(who, "MESSAGE");
        net.ask(who, flows::affiliate(who, &["fire"]), "200");
    }
    net.ask("bob", listening(&plain("general-purpose", true)), "200");
    let party = net.gather("alice", flows::group_call("alice", "fire"), &["bob"]);
    let server = SocketAddr::from(([127, 0, 0, 1], port_in(party.answer.body(), "application")));
    let mut it = Recorder { net, file: pcap_header(RAW), messages: 0 };
    for subtype in [REQUEST, RELEASE] {
        it.catch_up(server);
        it.packet(((media_address("alice"), 40002).into(), server), &floor_packet(subtype, flows::ssrc("alice"), &[]));
        it.net.floor("alice", subtype, &[]);
        it.catch_up(server);
        it.net.ask("bob", listening(&plain("session-id", party.answer.contact())), "200");
    }
    it.net.disperse(party);
    it.catch_up(server);
    it.net.ask("alice", flows::regroup("alice", "flood", &["fire"]), "200");
    for who in ["alice", "bob"] {
        it.net.accept(who, "MESSAGE");
    }
    it.catch_up(([127, 0, 0, 1], 50_000).into());
    it.net.finish();
    it.file
}

#[test]
fn a_bearer_has_a_lane_in_the_ladder_of_its_call() {
    let out = run("trace", &recorded(), &[]).expect(0);
    assert_contains(&out, "MESSAGE: bearer 00000100f110");
    assert_contains(&out, "MESSAGE: listening to bearer 00000100f110");
    let call = out.split_once(": alice: prearranged call to fire\n").unwrap().1.split("\n\n").next().unwrap();
    for label in [
        " multicast",
        "Map Group To Bearer: fire on 00000100f110, 239.1.0.2:40002",
        "MESSAGE: listening to the call on bearer 00000100f110",
        "Floor Idle",
        "Unmap Group To Bearer: fire",
    ] {
        assert_contains(call, label);
    }
    assert_contains(&out, "Group Dynamic Data Notify: fire is in flood");
}

#[test]
fn a_replay_follows_the_reports_and_compares_the_subchannel() {
    let capture = recorded();
    let out = replay(&capture, &lab(BEARER), &[]).expect(0);
    assert_contains(&out, "2 floor control messages compared.");
    assert_contains(
        &replay(&capture, &lab(&BEARER.replace("239.1.0.2", "239.1.0.3")), &[]).expect(1),
        "recorded  Map Group To Bearer: fire on 00000100f110, 239.1.0.2:40002\n  replayed  nothing",
    );
}

/// tshark 4.0 knows the fields of these packets only under their old name, and of the group ID only its number.
#[test]
#[ignore = "needs tshark"]
fn tshark_reads_the_packets_of_a_bearer() {
    let decode = |capture: &[u8], fields: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, capture).unwrap();
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-d", "udp.port==40000-40003,rtcp", "-Y", "ip.dst==239.0.0.0/8", "-T", "fields", "-r"]);
        tshark.arg(file.path()).args(fields.split(' ').flat_map(|field| ["-e", field]));
        String::from_utf8(tshark.output().unwrap().stdout).unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
    };
    let mut capture = recorded();
    let framing = decode(&capture, "rtcp.app.name rtcp.app.subtype rtcp.length_check _ws.malformed");
    assert_eq!(framing.replace("True", "1"), "MCMC 0 1 MCPT 5 1 MCMC 1 1 MCNC 0 1");
    for at in Vec::from_iter(memchr::memmem::find_iter(&capture, b"MCMC")) {
        capture[at..at + 4].copy_from_slice(b"MCCP");
    }
    let fields = "field_id tmgi audio_m_line_no floor_m_line_no floor_port_no media_port_no ipv4";
    let fields = fields.split(' ').map(|field| format!("rtcp.app_data.mccp.{field}")).collect::<Vec<_>>().join(" ");
    assert_eq!(decode(&capture, &fields), "2,1,0 00000100f110 1 2 40003 40002 239.1.0.2 2");
}
