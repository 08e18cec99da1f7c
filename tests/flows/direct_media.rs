//! Where the media of a client with no core are taken from, and sent to (RFC 7362).

use crate::direct_access::connect;
use crate::support::*;
use std::net::SocketAddr;

/// The address of every client's flow.
const NAT: [u8; 4] = [127, 0, 0, 1];

fn with_ssrc(who: &str, ssrc: u32) -> String {
    sdp(who).replace("i=speech\r\n", &format!("i=speech\r\na=ssrc:{ssrc} cname:{who}\r\n"))
}

/// Alice, who is behind a core, calls clients that answer with these descriptions. Gives their dialogs.
fn call(net: &mut Net, callees: &[(&str, String)]) -> Vec<Dialog> {
    net.join(&["alice"], "fire");
    for (who, _) in callees {
        connect(net, who);
        net.ask(who, affiliate(who, &["fire"]), "200");
    }
    net.send("alice", group_call("alice", "fire"));
    let mut dialogs = Vec::new();
    for (who, description) in callees {
        let invitation = net.expect(who, "INVITE");
        dialogs.push(net.answer_with(who, &invitation, Draft::new(200).part(SDP, description)));
    }
    let ok = net.expect("alice", "200");
    net.confirm("alice", &ok);
    dialogs
}

fn speech_port(net: &Net) -> u16 {
    net.air.blocks.iter().find(|(_, block)| !block.parties.is_empty()).unwrap().0.1
}

/// The ports at the NAT that are sent speech.
fn listeners(net: &Net) -> Vec<u16> {
    let parties = net.air.blocks[&(0, speech_port(net))].parties.iter();
    parties.filter(|(at, (listens, _))| *listens && at.ip().is_loopback()).map(|(at, _)| at.port()).collect()
}

/// Sends a report to the speech port, and gives the listeners then.
fn report(net: &mut Net, from: u16, ssrc: u8) -> Vec<u16> {
    let port = speech_port(net);
    net.nodes[0].core.handle_stray(net.now, port, (NAT, from).into(), &[0x80, 201, 0, 1, 0, 0, 0, ssrc]);
    net.settle();
    listeners(net)
}

/// Gives whether the floor was granted, and releases it.
fn request_floor(net: &mut Net, from: u16, ssrc: u32) -> bool {
    let (port, before) = (speech_port(net), net.air.sent.len());
    for subtype in [REQUEST, RELEASE] {
        net.nodes[0].core.handle_floor(net.now, port, (NAT, from).into(), &floor_packet(subtype, ssrc, &[]));
        net.settle();
    }
    net.air.sent[before..].iter().any(|message| message.kind() == "Granted")
}

#[test]
fn media_goes_where_it_comes_from_and_never_where_only_the_description_says() {
    let mut net = Net::with("floor.c7 = 1");
    net.join(&["alice"], "fire");
    connect(&mut net, "bob");
    net.ask("bob", affiliate("bob", &["fire"]), "200");
    let party = net.gather("alice", group_call("alice", "fire"), &["bob"]);
    net.hear(&["alice"], "Idle");
    net.hear_nothing();
    let (&(_, port), _) = net.air.blocks.iter().find(|(_, block)| !block.parties.is_empty()).unwrap();
    let parties = |net: &Net| net.air.blocks[&(0, port)].parties.keys().copied().collect::<Vec<_>>();
    let alice = SocketAddr::new(media_address("alice"), 40000);
    assert_eq!(parties(&net), [alice]);

    let rtp = [&[0x80, 97, 0, 1, 0, 0, 0, 0][..], &ssrc("bob").to_be_bytes()].concat();
    let request = floor_packet(REQUEST, ssrc("bob"), &[]);
    let send = |net: &mut Net, from: &str| {
        let from: SocketAddr = from.parse().unwrap();
        let before = net.air.sent.len();
        net.nodes[0].core.handle_stray(net.now, port, from, &rtp);
        net.nodes[0].core.handle_floor(net.now, port, (from.ip(), from.port() + 7).into(), &request);
        net.settle();
        net.air.sent[before..].iter().any(|message| message.kind() == "Granted")
    };
    let named = format!("{}:39995", media_address("bob"));
    assert_eq!([named.as_str(), "192.0.2.9:31000"].map(|from| send(&mut net, from)), [false; 2]);
    assert!(send(&mut net, "127.0.0.1:31000"));
    assert!(!send(&mut net, "127.0.0.1:32000"));
    assert_eq!(parties(&net), ["127.0.0.1:31000".parse().unwrap(), alice]);
    net.unwatch_floor();
    net.disperse(party);
    net.finish();
}

#[test]
fn speech_needs_the_described_ssrc() {
    let mut net = Net::lab();
    call(&mut net, &[("bob", with_ssrc("bob", 7))]);
    assert_eq!(report(&mut net, 31000, 9), [0; 0]);
    assert_eq!(report(&mut net, 32000, 7), [32000]);
    assert_eq!(report(&mut net, 33000, 7), [32000]);
    net.wind_up();
}

#[test]
fn floor_control_may_have_an_ssrc_of_its_own_but_yields_to_the_described_one() {
    let mut net = Net::lab();
    call(&mut net, &[("bob", with_ssrc("bob", 7))]);
    let granted = [(31000, 9), (32000, 8), (33000, 7), (31000, 9)].map(|(at, ssrc)| request_floor(&mut net, at, ssrc));
    assert_eq!(granted, [true, false, true, false]);
    net.wind_up();
}

#[test]
fn no_ssrc_of_one_client_is_taken_for_its_neighbours() {
    let mut net = Net::lab();
    call(&mut net, &[("bob", with_ssrc("bob", 7)), ("dave", sdp("dave"))]);
    assert_eq!([31000, 32000].map(|from| report(&mut net, from, 7)), [[31000]; 2]);
    assert_eq!([31002, 32002].map(|from| request_floor(&mut net, from, 7)), [true, false]);
    assert_eq!(report(&mut net, 33000, 8), [31000, 33000]);
    assert!(request_floor(&mut net, 33002, 9));
    net.wind_up();
}

#[test]
fn a_reinvite_lets_media_follow_a_nat_that_has_changed_its_ports() {
    let mut net = Net::lab();
    let mut bob = call(&mut net, &[("bob", with_ssrc("bob", 7))]).remove(0);
    report(&mut net, 31000, 7);
    assert_eq!([31002, 32002].map(|from| request_floor(&mut net, from, 9)), [true, false]);
    net.ask_within(&mut bob, Draft::new("INVITE").part(SDP, with_ssrc("bob", 7)), "200");
    // Speech goes on meanwhile, and a neighbour cannot use the moment.
    assert_eq!(report(&mut net, 34000, 8), [31000]);
    assert_eq!([32000, 33000].map(|from| report(&mut net, from, 7)), [[32000]; 2]);
    assert_eq!([(34002, 8), (32002, 9)].map(|(from, ssrc)| request_floor(&mut net, from, ssrc)), [false, true]);
    net.wind_up();
}

#[test]
fn a_caller_gets_no_speech_until_it_has_shown_that_it_reads_our_answer() {
    let mut net = Net::lab();
    net.join(&["alice"], "fire");
    connect(&mut net, "bob");
    net.ask("bob", affiliate("bob", &["fire"]), "200");
    net.send("bob", group_call("bob", "fire").replace(&media_address("bob").to_string(), "127.0.0.1"));
    let invitation = net.expect("alice", "INVITE");
    net.answer_with("alice", &invitation, Draft::new(200).part(SDP, sdp("alice")));
    let ok = net.expect("bob", "200");
    assert_eq!(report(&mut net, 40000, 7), [0; 0]);
    net.confirm("bob", &ok);
    assert_eq!(listeners(&net), [40000]);
    net.wind_up();
}
