//! A listener on a multicast bearer, in two network namespaces of the test's own.

use crate::nat::Namespace;
use crate::script::{Script, command, write_speech};
use crate::support::{Lab, eventually, requests};
use std::collections::BTreeSet;
use std::fs;

/// The most packets that may be lost in a change of ways: 200 ms.
const MAX_LOST: usize = 10;
const FRAMES: u8 = 250;

/// Counts the RTP that comes to the listener each way.
const COUNTERS: &str = "
table inet listener {
    chain speech {
        type filter hook input priority filter; udp sport != 20000-20099 accept; @th,72,8 204 accept
        meta l4proto udp meta pkttype multicast counter accept
        udp sport 20000-20099 @th,73,7 96-127 counter
    }
}";

#[test]
#[ignore = "needs root, iproute2, nftables and curl"]
fn a_listener_hears_by_multicast_and_goes_on_by_unicast() {
    let [cell, listener] = [(); 2].map(|()| Namespace::new());
    cell.link("radio", &listener, "192.0.2");
    listener.run(&format!("nft -f - <<< '{COUNTERS}'"));
    let counts = || -> [usize; 2] {
        let rules = listener.run("nft list chain inet listener speech");
        let counts = rules.split("packets ").skip(1).map(|rest| rest.split(' ').next().unwrap().parse().unwrap());
        counts.collect::<Vec<_>>().try_into().unwrap()
    };

    let (id, members) = (requests::id("crowd"), ["bob", "dave"].map(requests::id).to_vec());
    let bearer = toml::toml! {
        tmgi = "00000100f110"
        service_areas = [1]
        general_purpose = "239.1.0.1:40000"
        subchannels = ["239.1.0.2:40002"]
    };
    let lab = Lab::new()
        .with_entries("credential", Vec::new())
        .with_entry("group", toml::toml! { id = id members = members multicast = true })
        .with("tokens.hs256_secret", "another-secret-that-is-long-enough-0123456789")
        .with("server.clients", vec!["tcp:192.0.2.2:5062"])
        .with("registrar.allow_plain_text", true)
        .with("media.address", "192.0.2.2")
        .with("media.ports", "20000-20099")
        .with("floor.t2", "10m")
        .with("floor.group_hang_time", "never")
        .with("multicast.bearer", vec![bearer]);
    let server = lab.start_with(cell.enter(&lab.command(&["serve"])));
    let metric = |name: &str| {
        let metrics = cell.run(&format!("curl -s --noproxy '*' http://{}/metrics", server.admin_address()));
        metrics.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse::<usize>().ok()).unwrap()
    };
    let path = |name: &str| lab.path(name).to_str().unwrap().to_owned();
    let [mut bob, mut dave] = [("bob", &cell, "--json"), ("dave", &listener, "--multicast")].map(|(user, at, flag)| {
        let arguments = [user, flag, "--config", &path("lab.toml"), "--record", &path(user)];
        let mut client = Script::start(at.enter(&command("tcp:192.0.2.2:5062", &arguments)));
        client.run("affiliate crowd", "crowd");
        client
    });
    eventually("dave listens", || (metric("mcptt_multicast_listeners") == 1).then_some(()));

    // bob holds the floor, and sends frames with no data, until dave is on the bearer.
    bob.run("call crowd", "idle");
    bob.run("talk", "granted");
    dave.run("", "is on bearer 00000100f110");
    bob.run("release\nwait idle\nhelp", "At the prompt:");
    let ([multicast, unicast], before) = (counts(), fs::metadata(path("dave")).unwrap().len());
    write_speech(&lab.path("spoken"), FRAMES);
    bob.run(&format!("talk {:?}", path("spoken")), "");
    eventually("dave hears", || (fs::metadata(path("dave")).unwrap().len() > before + 20 * 33).then_some(()));
    let on_the_bearer = counts();
    // A client that the machine holds up for seconds takes the bearer for lost, and says so.
    let was_held_up = dave.read("out").contains("is off bearer");
    assert!(was_held_up || (on_the_bearer[0] >= multicast + 20 && on_the_bearer[1] == unicast), "{on_the_bearer:?}");

    // From when the server knows, the bearer is gone for dave altogether.
    dave.run("multicast off", "is off bearer 00000100f110");
    eventually("the server knows", || (metric("mcptt_multicast_listeners") == 0).then_some(()));
    listener.run("nft insert rule inet listener speech meta pkttype multicast drop");
    // On a machine so slow that the talk is over by now, a second one shows the same.
    bob.run("status", "logged_on");
    let talks = if counts()[1] == unicast { 2 } else { 1 };
    if talks == 2 {
        bob.run(&format!("talk {:?}\nwatch settings", path("spoken")), "answer_mode");
    }
    assert!(counts()[1] > unicast);
    let heard = || {
        let (file, mut frames) = (fs::read(path("dave")).unwrap(), Vec::new());
        let mut rest = &file[b"#!AMR-WB\n".len()..];
        while let Some(frame) = rest.split_off(..if rest.first() == Some(&0x14) { 33 } else { 1 }) {
            frames.extend(frame.get(1));
        }
        frames
    };
    eventually("dave has heard the end", || heard().contains(&(FRAMES - 1)).then_some(()));
    let frames: Vec<u8> = heard();
    let lost = usize::from(FRAMES) - BTreeSet::from_iter(&frames).len();
    println!("{lost} of {FRAMES} packets were lost; by multicast and by unicast came {:?}", counts());
    assert!(lost <= MAX_LOST && frames.len() <= talks * usize::from(FRAMES), "{frames:?}");

    // dave is killed while he listens to the bearer again.
    listener.run("nft flush chain inet listener speech");
    let times_on = |dave: &Script| dave.read("out").matches("is on bearer").count();
    let before = times_on(&dave);
    dave.run("multicast on", "");
    bob.run("talk", "");
    eventually("dave is on it again", || (times_on(&dave) > before).then_some(()));
    drop(dave);
    for gauge in ["mcptt_multicast_listeners", "mcptt_calls", "mcptt_call_legs"] {
        eventually(gauge, || (metric(gauge) == 0).then_some(()));
    }
    bob.finish("", 0);
}
