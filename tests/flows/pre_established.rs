//! Pre-established sessions: their set-up and end, what a REFER may be, and clients that vanish.

use crate::direct_access::connect;
use crate::support::*;

pub const FIRE: [&str; 3] = ["alice", "bob", "dave"];

/// Alice, bob and dave are affiliated to fire, and each has a session.
pub fn crew(patch: &str) -> (Net, [Session; 3]) {
    let mut net = Net::of(&["floor.c7 = 1", patch]);
    net.join(&FIRE, "fire");
    let sessions = FIRE.map(|who| net.set_up(who));
    (net, sessions)
}

/// A private call from one session to another, up to the first Floor Idle. Gives the callee's Connect.
#[track_caller]
pub fn connect_pair(net: &mut Net, caller: &Session, callee: &Session) -> FloorMessage {
    net.refer(caller, private_call(caller.who(), callee.who()), "200");
    let connect = net.obey(callee, "Connect");
    net.obey(caller, "Connect");
    net.hear(&[caller.who(), callee.who()], "Idle");
    connect
}

#[track_caller]
pub fn part(net: &mut Net, leaver: &Session, other: &Session, connect: &FloorMessage) {
    net.ask(leaver.who(), leaver.leave(connect.session_identity().1), "200");
    net.obey(other, "Disconnect");
}

#[track_caller]
pub fn close(mut net: Net, sessions: impl IntoIterator<Item = Session>) {
    for mut session in sessions {
        net.hang_up(&mut session.dialog);
    }
    assert_eq!(net.counts().pre_established_sessions, 0);
    net.finish();
}

#[test]
fn a_session_has_a_uri_and_ports_of_its_own() {
    let mut net = Net::lab();
    net.ask("alice", pre_establish("alice"), "404 141");
    net.log_on(&["alice"]);
    let ice = "a=ice-ufrag:x\r\na=candidate:1 1 UDP 1 192.0.2.1 9 typ host\r\nm=application";
    let draft = pre_establish("alice").replace("m=application", ice).replace("=5", "=5;mc_granted;mc_implicit_request");
    let session = net.set_up_with("alice", draft);
    let answer = &session.answer;
    assert!(
        answer.contact().starts_with("sip:mcptt-pre@mcptt.example.org;gr=")
            && answer.header("Contact").ends_with(";isfocus")
    );
    assert_eq!([answer.header("Require"), answer.header("Supported")], ["timer", "tdialog, norefersub"]);
    assert!(answer.header("Allow").ends_with("REFER") && answer.header("Resource-Share").is_empty());
    let media = "m=audio 20000 RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000/1\r\nm=application 20002 udp MCPTT\r\n\
                 a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_implicit_request\r\n";
    assert!(answer.body().ends_with(media), "{answer:?}");
    assert_eq!((net.counts().calls, net.counts().pre_established_sessions), (0, 1));

    // It is no call, and has no floor.
    net.ask("alice", group_call("alice", "fire").uri(&answer.contact().replace("-pre", "")), "404");
    net.send_to_session(&session, &floor_packet(REQUEST, 1, &[]));
    net.acknowledge(&session, 0);
    net.hear_nothing();
    close(net, [session]);
}

#[test]
fn set_up_is_refused_in_order() {
    let mut net = Net::with("service.pre_established_sessions = false");
    net.log_on(&["alice"]);
    let unusable = || pre_establish("alice").replace("AMR-WB", "EVS");
    let refusal = net.ask("alice", unusable(), "403 100");
    assert!(refusal.header("Warning").ends_with("function not allowed due to pre-established session not supported\""));
    net.reload(&[]);
    net.ask("alice", unusable().without("Accept-Contact"), "403");
    let sessions = [0, 1, 2, 3].map(|earlier| {
        let session = net.set_up("alice");
        for refresh in Vec::from_iter((0..earlier).map(|_| net.expect("alice", "INVITE"))) {
            net.answer("alice", &refresh);
        }
        session
    });
    net.ask("alice", unusable(), "488");
    net.ask("alice", pre_establish("alice").replace(&sdp("alice"), &direct_sdp("alice")), "488");
    net.ask("alice", pre_establish("alice"), "500");
    close(net, sessions);
}

#[test]
fn without_the_psi_there_is_no_refer() {
    let mut net = Net::with("server.pre_established_psi = 'unset'");
    net.log_on(&["alice"]);
    net.ask("alice", pre_establish("alice"), "404");
    assert!(net.ask("alice", Draft::new("REFER"), "405").header("Allow").ends_with("NOTIFY"));
    net.finish();
}

#[test]
fn sessions_leave_ports_for_calls() {
    let (mut net, sessions) = crew("media.ports = '20000-20015'");
    net.ask("alice", pre_establish("alice"), "500");
    let connect = connect_pair(&mut net, &sessions[0], &sessions[1]);
    part(&mut net, &sessions[0], &sessions[1], &connect);
    close(net, sessions);
}

#[test]
fn the_media_can_be_changed_in_a_call_or_out_of_one() {
    let (mut net, [alice, mut bob, dave]) = crew("");
    let moved = |port: &str| Draft::new("INVITE").part(SDP, sdp("bob").replace("40000", port));
    let answer = net.ask_within(&mut bob.dialog, moved("40100"), "200");
    assert_eq!(answer.body(), bob.answer.body());
    net.ask_within(&mut bob.dialog, moved("40100").replace("AMR-WB", "EVS"), "488");
    net.ask_within(&mut bob.dialog, indicate("bob", &emergency(true)), "403");
    let connect = connect_pair(&mut net, &alice, &bob);
    let listens_at = |net: &Net, port: u16| {
        net.air.blocks.values().any(|block| {
            let at = (media_address("bob"), port).into();
            block.parties.contains_key(&at) && block.attached.get(&at) == Some(&20004)
        })
    };
    assert!(listens_at(&net, 40100));

    // The other party is not troubled.
    let answer = net.ask_within(&mut bob.dialog, Draft { start: "UPDATE".into(), ..moved("40200") }, "200");
    assert!(answer.body() == bob.answer.body() && listens_at(&net, 40200) && !listens_at(&net, 40100));
    net.ask_within(&mut bob.dialog, moved("40200").replace("97", "98"), "488");
    part(&mut net, &alice, &bob, &connect);
    close(net, [alice, bob, dave]);
}

#[test]
fn the_end_of_a_session_takes_its_client_out_of_the_call() {
    let (mut net, [alice, mut bob, dave]) = crew("");
    connect_pair(&mut net, &alice, &bob);
    net.hang_up(&mut bob.dialog);
    net.obey(&alice, "Disconnect");
    net.refer(&bob, private_call("bob", "alice"), "481");

    connect_pair(&mut net, &alice, &dave);
    net.send("dave", log_off("dave"));
    let mut kinds: Vec<String> = net.drain("dave").iter().map(Msg::kind).collect();
    kinds.sort();
    assert_eq!(kinds, ["200", "BYE"]);
    net.phone("dave").obliging = true;
    net.obey(&alice, "Disconnect");
    net.skip_floor();

    net.nodes[0].core.end_calls(net.now);
    net.settle();
    net.accept("alice", "BYE");
    net.finish();
}

#[test]
fn a_refer_must_name_its_senders_session() {
    let (mut net, [mut alice, bob, dave]) = crew("");
    let call = |session: &Session| session.refer(private_call("alice", "grace"));
    let [call_id, ours, theirs] = alice.names().map(String::from);
    net.ask("carol", call(&alice), "404 141");
    net.ask("bob", call(&alice), "481");
    net.ask("alice", call(&alice).uri("sip:mcptt-pre@mcptt.example.org;gr=0123456789abcdef"), "481");
    net.ask("alice", call(&alice).without("Target-Dialog"), "481");
    net.ask("alice", call(&alice).set("Target-Dialog", format!("{call_id};local-tag={theirs};remote-tag=x")), "481");
    net.ask("alice", alice.refer(private_call("alice#2", "bob").without_part(SDP)), "481");
    // These get as far as the callee, who is not logged on.
    net.ask(
        "alice",
        call(&alice).set("Target-Dialog", format!("{call_id};local-tag={ours};remote-tag={theirs}")),
        "404",
    );
    let within = call(&alice).without("Target-Dialog");
    net.ask_within(&mut alice.dialog, within, "404");
    let whole = call(&alice);
    let wrapped =
        format!("--b\r\nContent-Type: {LIST}\r\nContent-ID: <l1@ue.example.org>\r\n\r\n{}\r\n--b--", whole.parts[0].1);
    let whole = whole.without_part(LIST).without("Content-ID").set("Refer-To", "<cid:l1%40ue.example.org>");
    net.ask("alice", whole.part("multipart/mixed;boundary=b", wrapped), "404");
    close(net, [alice, bob, dave]);
}

#[test]
fn a_bad_refer_is_told_what_is_wrong() {
    let (mut net, sessions) = crew("limits.xml_depth = 8\nlimits.body_parts = 4");
    let alice = &sessions[0];
    let good = || alice.refer(private_call("alice", "bob"));
    let entry = |headers: &str| alice.refer_to(&[format!("{}?{headers}", id("bob"))]);
    let body = |kind: &str, text: &str| entry(&format!("Content-Type={}&body={}", escape(kind), escape(text)));
    let nested = (0..4).fold("Content-Type: a/b\r\n\r\nx".to_owned(), |part, depth| {
        format!("Content-Type: multipart/mixed;boundary=b{depth}\r\n\r\n--b{depth}\r\n{part}\r\n--b{depth}--")
    });
    let multipart = "multipart/mixed;boundary=b";
    for (draft, reason) in [
        (good().without("Refer-To"), "missing Refer-To"),
        (good().set("Refer-To", "<cid:"), "malformed Refer-To"),
        (good().replace("</list>", ""), "XML"),
        (entry("body=%3"), "a percent sign that escapes nothing"),
        (entry("Answer-Mode"), "is not name=value"),
        (entry("Answer-Mode=%FF"), "is not UTF-8"),
        (entry(&"a=b&".repeat(33)), "more than 32 headers"),
        (entry("body=x"), "missing Content-Type"),
        (body(INFO, "<mcpttinfo>"), "XML"),
        (body(INFO, &info(&("<a>".repeat(9) + &"</a>".repeat(9)))), "deep"),
        (body(INFO, "<!DOCTYPE a [<!ENTITY b 'c'>]><mcpttinfo/>"), "DTD"),
        (body(multipart, &("--b\r\n\r\nx\r\n".repeat(5) + "--b--")), "too many parts"),
        (body(multipart, &format!("--b\r\n{nested}\r\n--b--")), "nested too deeply"),
        (alice.refer(private_call("alice", "bob").replace("v=0", "w")), "SDP"),
    ] {
        let refusal = net.ask("alice", draft, "400");
        assert!(refusal.start_line().contains(reason), "{reason}: {}", refusal.start_line());
    }
    net.ask("alice", good().set("Content-ID", "<other>"), "403 145");
    net.ask("alice", good().set("Refer-To", format!("<{}>", id("bob"))), "403 145");
    net.ask("alice", alice.refer_to(&[]), "403 145");
    net.refer(alice, invite("alice", "private").part(LIST, list(&["bob", "dave"])), "403 145");
    assert_eq!(net.ask("alice", good().without("Refer-Sub"), "421").header("Require"), "norefersub");
    net.ask("alice", alice.leave(&alice.dialog.target), "481");
    // A line break in a header stays inside it.
    let smuggled = format!("Answer-Mode={}", escape("Manual\r\nPriv-Answer-Mode: Auto"));
    net.ask("alice", good().replace("?Content-Type", &format!("?{smuggled}&amp;Content-Type")), "200");
    net.hear_on(&sessions[1], "Connect");
    net.ask("alice", good(), "486");
    net.ask("alice", alice.leave(&alice.dialog.target), "200");
    net.obey(&sessions[1], "Disconnect");
    close(net, sessions);
}

#[test]
fn in_an_overload_only_a_priority_refer_or_one_that_leaves_is_served() {
    let (mut net, [alice, bob, _]) = crew("");
    let connect = connect_pair(&mut net, &alice, &bob);
    net.nodes[0].core.set_behind(true);
    part(&mut net, &alice, &bob, &connect);
    net.send("alice", alice.refer(group_call("alice", "fire").param(&alert(false))));
    net.expect("alice", "500");
    net.refer(&alice, group_call("alice", "fire").param(&emergency(true)), "200");
    net.expect("bob", "INVITE");
    net.nodes[0].core.set_behind(false);
    net.wind_up();
}

#[test]
fn a_draining_server_takes_only_a_priority_refer_or_one_that_leaves() {
    let (mut net, [alice, _, dave]) = crew("");
    net.nodes[0].core.drain();
    net.ask("dave", dave.refer(private_call("dave", "bob")), "503");
    net.refer(&alice, group_call("alice", "fire").param(&emergency(true)), "200");
    net.expect("bob", "INVITE");
    net.ask("alice", alice.leave(&alice.dialog.target), "200");
    net.wind_up();
}

#[test]
fn connect_and_disconnect_are_repeated_until_they_are_acknowledged() {
    let (mut net, [alice, bob, dave]) = crew("floor.t55 = '1s'\nfloor.c56 = 2");
    net.refer(&alice, private_call("alice", "bob"), "200");
    for _ in 0..3 {
        net.hear_on(&bob, "Connect");
        net.hear_nothing();
        net.advance(secs(1));
    }
    // The call had no identity for the caller yet.
    assert_eq!(net.hear_on(&alice, "Disconnect").session_identity(), (1, &*alice.dialog.target));
    net.refer(&alice, private_call("alice", "bob"), "486");
    net.advance(secs(2));
    net.hear_on(&alice, "Disconnect");
    net.advance(secs(2));
    net.hear_nothing();

    // Disconnect takes the place of a Connect that is outstanding.
    net.acknowledge(&bob, 0);
    net.refer(&alice, private_call("alice", "bob"), "200");
    net.hear_on(&bob, "Connect");
    net.ask("alice", alice.leave(&alice.dialog.target), "200");
    net.obey(&bob, "Disconnect");
    net.advance(secs(10));
    net.hear_nothing();
    close(net, [alice, bob, dave]);
}

#[test]
fn a_connect_that_is_refused_is_answered_with_disconnect() {
    let (mut net, [alice, bob, dave]) = crew("");
    for (code, to_callee, to_caller) in
        [(1, "Disconnect 0", "Disconnect 0"), (2, "Disconnect", "Disconnect"), (5, "Disconnect 3", "Disconnect")]
    {
        net.refer(&alice, private_call("alice", "bob"), "200");
        let connect = net.hear_on(&bob, "Connect");
        net.acknowledge(&bob, code);
        assert_eq!(net.obey(&bob, to_callee).session_identity(), connect.session_identity());
        net.obey(&alice, to_caller);
    }
    net.log_on(&["carol"]);
    for (code, status) in [(1, "486"), (3, "480")] {
        let invite = net.send("carol", private_call("carol", "bob"));
        net.hear_on(&bob, "Connect");
        net.acknowledge(&bob, code);
        net.conclude("carol", &invite, status);
        net.skip_floor();
        net.acknowledge(&bob, 0);
    }
    close(net, [alice, bob, dave]);
}

#[test]
fn only_the_client_can_acknowledge() {
    let (mut net, [alice, bob, dave]) = crew("");
    net.refer(&alice, private_call("alice", "bob"), "200");
    net.hear_on(&bob, "Connect");
    net.acknowledge(&Session { port: bob.port, ..dave.clone() }, 0);
    net.send_to_session(&bob, &acknowledgement(1, 0)[..14]);
    net.hear_nothing();
    net.ask("alice", alice.leave(&alice.dialog.target), "200");
    net.obey(&bob, "Disconnect");
    close(net, [alice, bob, dave]);
}

#[test]
fn a_client_behind_a_nat_is_found_by_its_packets() {
    let mut net = Net::with("floor.c7 = 1");
    net.log_on(&["alice"]);
    connect(&mut net, "bob");
    let bob = net.set_up("bob");
    let at = |port: u16| std::net::SocketAddr::from(([127, 0, 0, 1], port));
    let report = |ssrc: u8| [0x80, 201, 0, 1, 0, 0, 0, ssrc];
    // Until then there is no way to send it Connect.
    net.talk("alice", "bob", private_call("alice", "bob"));
    for (from, ssrc) in [((media_address("bob"), 40002).into(), 1), (at(7002), 1), (at(7004), 2)] {
        net.nodes[0].core.handle_floor(net.now, bob.port, from, &report(ssrc));
    }
    net.send("alice", private_call("alice", "bob"));
    assert!(net.air.last_ports.get(&at(7002)) == Some(&bob.port) && !net.air.last_ports.contains_key(&at(7004)));
    net.nodes[0].core.handle_floor(net.now, bob.port, at(7002), &acknowledgement(1, 0));
    net.nodes[0].core.handle_stray(net.now, bob.port, at(7000), &report(1));
    net.settle();
    net.expect("alice", "200");
    assert!(net.air.blocks.values().any(|block| block.attached.get(&at(7000)) == Some(&bob.port)));
    net.wind_up();
}

#[test]
fn a_neighbour_behind_the_nat_cannot_take_speech_whose_ssrc_is_described() {
    let mut net = Net::with("floor.c7 = 1");
    net.log_on(&["alice"]);
    connect(&mut net, "bob");
    let bob = net.set_up_with("bob", pre_establish("bob").replace("i=speech", "i=speech\r\na=ssrc:1 cname:bob"));
    let at = |port: u16| std::net::SocketAddr::from(([127, 0, 0, 1], port));
    let report = |ssrc: u8| [0x80, 201, 0, 1, 0, 0, 0, ssrc];
    net.nodes[0].core.handle_stray(net.now, bob.port, at(9000), &report(9));
    net.nodes[0].core.handle_stray(net.now, bob.port, at(7000), &report(1));
    net.nodes[0].core.handle_floor(net.now, bob.port, at(7002), &report(1));
    net.send("alice", private_call("alice", "bob"));
    net.nodes[0].core.handle_floor(net.now, bob.port, at(7002), &acknowledgement(1, 0));
    net.settle();
    net.expect("alice", "200");
    assert!(net.air.blocks.values().any(|block| block.attached.get(&at(7000)) == Some(&bob.port)));
    net.wind_up();
}

#[test]
fn a_client_that_has_restarted_is_called_on_its_new_session() {
    let (mut net, [alice, ..]) = crew("");
    let bob = net.set_up("bob");
    let refresh = net.expect("bob", "INVITE");
    let connect = connect_pair(&mut net, &alice, &bob);
    part(&mut net, &alice, &bob, &connect);
    net.respond("bob", &refresh, Draft::new(481));
    assert_eq!(net.counts().pre_established_sessions, 3);
    net.wind_up();
}

#[test]
fn after_a_crash_a_member_who_was_on_a_session_is_told_and_invited_again() {
    let mut net = Net::with("floor.c7 = 1");
    net.join(&["alice", "bob"], "fire");
    let bob = net.set_up("bob");
    net.send("alice", group_call("alice", "fire"));
    net.obey(&bob, "Connect");
    let ok = net.expect("alice", "200");
    net.confirm("alice", &ok);
    net.advance(secs(3));
    net.restart();
    assert_eq!(net.accept("bob", "BYE").header("Call-ID"), bob.names()[0]);
    assert!(!net.expect("bob", "INVITE").header("To").contains(";tag="));
    assert!(net.expect("alice", "INVITE").header("To").contains(";tag="));
    net.wind_up();
}

#[test]
fn a_partners_call_ends_if_our_only_member_cannot_be_invited_again() {
    let mut net = crate::partners::systems("floor.c7 = 1", "media.ports = '30000-30099'");
    net.ask("bob", affiliate("bob", &["police@partner"]), "200");
    let bob = net.set_up("bob");
    net.send("pat@partner", group_call("pat@partner", "police@partner"));
    net.obey(&bob, "Connect");
    let ok = net.expect("pat@partner", "200");
    net.confirm("pat@partner", &ok);
    net.advance(secs(3));
    net.restart();
    net.accept("bob", "BYE");
    let invitation = net.expect("bob", "INVITE");
    net.refuse("bob", &invitation, Draft::new(603));
    assert_eq!(net.counts().calls, 0);
    net.wind_up();
}

/// Bob goes silent for good at some point. Neither a call nor a session nor a port outlasts the timers.
#[test]
fn nothing_is_left_of_a_client_that_vanishes() {
    type Scene = fn(&mut Net, &Session, &Session);
    let scenes: [(&str, Scene); 9] = [
        ("idle", |_, _, _| {}),
        ("before the ACK", |net, _, _| drop(net.send("bob", pre_establish("bob")))),
        ("calling", |net, _, bob| {
            net.refer(bob, private_call("bob", "dave").set("Answer-Mode", "Manual"), "200");
        }),
        ("connecting as the caller", |net, alice, bob| {
            net.refer(bob, private_call("bob", "alice"), "200");
            net.obey(alice, "Connect");
        }),
        ("connecting as the callee", |net, alice, _| drop(net.refer(alice, private_call("alice", "bob"), "200"))),
        ("ringing", |net, alice, _| {
            net.refer(alice, private_call("alice", "bob").set("Answer-Mode", "Manual"), "200");
            let invitation = net.expect("bob", "INVITE");
            net.respond("bob", &invitation, Draft::new(180));
        }),
        ("connected", |net, alice, bob| drop(connect_pair(net, alice, bob))),
        ("talking", |net, alice, bob| {
            connect_pair(net, alice, bob);
            net.take_floor("bob", &["alice"]);
        }),
        ("disconnecting", |net, alice, bob| {
            let connect = connect_pair(net, alice, bob);
            net.ask("alice", alice.leave(connect.session_identity().1), "200");
        }),
    ];
    for (state, scene) in scenes {
        let mut net = Net::with("floor.c7 = 1");
        net.log_on(&FIRE);
        // The server refreshes alice's session, and she obliges.
        let alice = net.set_up_with("alice", pre_establish("alice").without("Supported").set("Allow", "UPDATE"));
        let bob = net.set_up("bob");
        scene(&mut net, &alice, &bob);
        for who in ["alice", "dave"] {
            net.phone(who).obliging = true;
        }
        net.advance(secs(2000));
        let left = net.counts();
        assert_eq!((left.calls, left.call_legs, left.pre_established_sessions), (0, 1, 1), "{state}");
        assert_eq!(net.air.blocks.len(), 2, "{state}");
        assert!(net.drain("bob").iter().any(|message| message.kind() == "BYE"), "{state}");
        net.wind_up();
    }
}

#[test]
#[ignore = "needs tshark and text2pcap"]
fn tshark_finds_connect_and_disconnect_well_framed() {
    let (mut net, [alice, bob, _]) = crew("");
    net.refer(&alice, private_call("alice", "bob").replace("m=app", "a=key-mgmt:mikey AQAFAA==\r\nm=app"), "200");
    let packets = [net.obey(&bob, "Connect"), net.obey(&alice, "Connect")];
    net.ask("alice", alice.leave(packets[0].session_identity().1), "200");
    net.hear(&["bob"], "Idle");
    let packets = [&packets[..], &[net.obey(&bob, "Disconnect")]].concat();
    let folder = tempfile::tempdir().unwrap();
    let dump = |packet: &FloorMessage| {
        packet.0.iter().fold("0000".to_owned(), |line, byte| format!("{line} {byte:02x}")) + "\n"
    };
    std::fs::write(folder.path().join("dump"), packets.iter().map(dump).collect::<String>()).unwrap();
    let fields = "-e rtcp.app.name -e rtcp.app.subtype -e rtcp.length_check -e _ws.malformed";
    let script = format!(
        "text2pcap -q -u 5002,5002 dump pcap >&2 && tshark -n -r pcap -d udp.port==5002,rtcp -T fields {fields}"
    );
    let output = std::process::Command::new("sh").args(["-c", &script]).current_dir(&folder).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "MCPC\t16\t1\t\nMCPC\t16\t1\t\nMCPC\t17\t1\t\n");
    net.wind_up();
}
