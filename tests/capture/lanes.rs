//! The lanes of a ladder, and its width.

use crate::flows::INFO;
use crate::support::*;
use std::net::SocketAddr;

/// A call from bob, and its answer, on each of these hops. Each has one more Via, unless they are hidden.
fn call_over(hops: &[(&str, &str)], hides_vias: bool) -> Vec<u8> {
    let info = "<mcpttinfo><mcptt-Params><session-type>chat</session-type></mcptt-Params></mcpttinfo>";
    let message = |start: &str, hop: usize, body: &str| {
        let vias = (if hides_vias { hop } else { 0 }..=hop)
            .rev()
            .map(|at| format!("Via: SIP/2.0/UDP h;branch=z9hG4bK{at}\r\n"));
        let text = sip(start, "c", &format!("Content-Type: {INFO}\r\n"), body).replace("sip:a@h", "sip:bob@h");
        text.replace("Via: SIP/2.0/UDP h;branch=z9hG4bKc\r\n", &vias.collect::<String>())
    };
    let ends = |hop: usize| -> Ends { (hops[hop].0.parse().unwrap(), hops[hop].1.parse().unwrap()) };
    let requests = (0..hops.len()).map(|hop| udp(ends(hop), message("INVITE", hop, info)));
    let responses = (0..hops.len()).rev().map(|hop| udp(back(ends(hop)), message("200 INVITE", hop, info)));
    pcap(RAW, &requests.chain(responses).collect::<Vec<_>>())
}

const BOB: &str = "192.0.2.1:5060";
const EDGE: &str = "192.0.2.2:5060";
const CORE: &str = "192.0.2.3:5060";
const SERVER: &str = "192.0.2.4:5060";

#[test]
fn a_proxy_has_one_lane_whatever_its_addresses() {
    for (hops, hides_vias) in [
        ([(BOB, CORE), (CORE, SERVER)], false),
        ([(BOB, CORE), (CORE, SERVER)], true),
        ([(BOB, CORE), ("198.51.100.3:40001", SERVER)], false),
    ] {
        let out = run("trace", &call_over(&hops, hides_vias), &[]).expect(0);
        assert_contains(&out, "Proxies: core is 192.0.2.3:5060\n");
        assert_contains(&out, "time   bob     core   server\n");
        assert_contains(&out, "│       ├──────▶│  INVITE");
        assert_contains(&out, "│◀──────┤       │  200");
    }
}

#[test]
fn each_proxy_of_a_chain_has_a_lane() {
    let out = run("trace", &call_over(&[(BOB, EDGE), (EDGE, CORE), (CORE, SERVER)], false), &[]).expect(0);
    assert_contains(&out, "time   bob     core   core 2  server\n");
}

#[test]
fn a_proxy_that_is_seen_from_one_side_stands_for_the_user() {
    assert_contains(&run("trace", &call_over(&[(CORE, SERVER)], false), &[]).expect(0), "time   bob    server\n");
}

#[test]
fn plain_sip_gets_the_names_that_its_addresses_have_elsewhere() {
    let mut file = call_over(&[(BOB, CORE), (CORE, SERVER)], false);
    let probe = |from: &str, to: &str| udp((from.parse().unwrap(), to.parse().unwrap()), sip("OPTIONS", "p", "", ""));
    file.extend(&pcap(RAW, &[probe(BOB, SERVER)])[24..]);
    assert_contains(&run("trace", &file, &["--call-id", "p"]).expect(0), "time   bob    server\n");
}

#[test]
fn a_party_with_no_name_has_one_lane_whatever_its_ports() {
    let end = |host: u8, port: u16| SocketAddr::from(([192, 0, 2, host], port));
    let request = udp((end(1, 6100), end(2, 6200)), sip("OPTIONS", "a", "", ""));
    let response = udp((end(2, 6201), end(1, 6101)), sip("200 OPTIONS", "a", "", ""));
    let out = run("trace", &pcap(RAW, &[request, response]), &[]).expect(0);
    assert_contains(&out, "time 192.0.2.1:6100 192.0.2.2:6200\n");
}

#[test]
fn a_proxy_may_take_responses_at_another_port() {
    let mut file = call_over(&[(BOB, CORE), (CORE, SERVER)], false);
    let again = sip("200 INVITE", "c", "", "").replace("z9hG4bKc", "z9hG4bK1");
    file.extend(&pcap(RAW, &[udp((SERVER.parse().unwrap(), "192.0.2.3:6101".parse().unwrap()), again)])[24..]);
    let out = run("trace", &file, &[]).expect(0);
    assert_eq!(out.matches("│       │◀──────┤  200").count(), 2, "{out}");
}

#[test]
fn no_line_is_wider_than_the_terminal_and_no_word_is_lost() {
    let far = |host: u16| SocketAddr::from(([0x2001, 0xdb8, 0xaaaa, 0xbbbb, 0xcccc, 0xdddd, 0xeeee, host], 5060));
    let answer = sip("486 INVITE", "a", "", "").replace("Reason", &"long ".repeat(38));
    let crowd = pcap(RAW, &(1..12).map(|host| udp((far(host), far(0)), &answer)).collect::<Vec<_>>());
    for capture in [demo(), crowd] {
        let trace = |columns: &str| run_with(mcptt(&["trace", "-"]).env("COLUMNS", columns), &capture).expect(0);
        let letters = |out: &str| out.chars().filter(char::is_ascii_alphanumeric).count();
        for (columns, width) in [("60", 60), ("80", 80), ("", 120), ("1", 60)] {
            let out = trace(columns);
            assert_eq!(out.lines().find(|line| line.chars().count() > width), None);
            assert_eq!(letters(&out), letters(&trace("1000")));
        }
    }
}
