//! Multicast bearers: announcements, reports, and calls that go on and off them (TS 24.379 §14, TS 24.380 §10).

use crate::floor::{ALL, wind_up};
use crate::support::*;
use std::time::Duration;

const USAGE: &str = "application/vnd.3gpp.mcptt-mbms-usage-info+xml";
const NORTH: &str = "00000100f110";
const SOUTH: &str = "00000200f110";
/// The address of each one's subchannel for calls.
const NORTH_CALLS: &str = "239.1.0.2";
const SOUTH_CALLS: &str = "239.2.0.2";
const GROUPS: &str = "floor.c7 = 1
    floor.group_hang_time = 'never'
    group = [{ id = '@fire', multicast = true }, { id = '@medic', multicast = true }]";
const ONE_BEARER: &str = "[[multicast.bearer]]
    tmgi = '00000100F110'
    service_areas = [1, 258]
    general_purpose = '239.1.0.1:40000'
    subchannels = ['239.1.0.2:40002']\n";
const SECOND_BEARER: &str = "[[multicast.bearer]]
    tmgi = '00000200f110'
    qci = 66
    service_areas = [2]
    general_purpose = '239.2.0.1:40000'
    subchannels = ['239.2.0.2:40002']\n";

fn two_bearers() -> String {
    [ONE_BEARER, SECOND_BEARER].concat()
}

fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// It has no feature tags, as the MCOP client's has none that can be read.
fn usage(who: &str, content: &str) -> Draft {
    let document = format!(
        "<mcptt-mbms-usage-info xmlns=\"urn:3gpp:ns:mcpttMbmsUsage:1.0\">{content}<version>1</version></mcptt-mbms-usage-info>"
    );
    Draft::new("MESSAGE").part(INFO, info(&uri("mcptt-request-uri", who))).part(USAGE, document)
}

/// About the call with this session identity, or else the general purpose subchannel.
fn report(who: &str, status: &str, session: Option<&str>, tmgi: &str) -> Draft {
    let about = session.map_or(plain("general-purpose", true), |session| plain("session-id", session));
    usage(who, &plain("mbms-listening-status", plain("mbms-listening-status", status) + &about + &plain("TMGI", tmgi)))
}

fn suspension(who: &str, status: &str) -> Draft {
    usage(
        who,
        &plain("mbms-suspension-status", plain("mbms-suspension-status", status) + &plain("suspended-TMGI", NORTH)),
    )
}

fn join(net: &mut Net, clients: &[&str], group: &str) {
    for who in clients {
        net.log_on(&[who]);
        net.accept(who, "MESSAGE");
        net.ask(who, affiliate(who, &[group]), "200");
    }
}

/// What has gone to multicast addresses since this was last asked, each as its port and its kind.
fn sent(net: &mut Net) -> Vec<String> {
    let kind = |bytes: Vec<u8>| match (&bytes[8..12], bytes[0]) {
        (b"MCMC", 0x80) => "Map".into(),
        (b"MCMC", 0x81) => "Unmap".into(),
        (b"MCMC", 0x82) => "Paging".into(),
        (b"MCNC", 0x80) => "Notify".into(),
        (_, first) => {
            assert_eq!(first & WANTS_ACK, 0);
            FloorMessage(bytes).kind()
        }
    };
    net.air.multicast.drain(..).map(|(to, bytes)| format!("{} {}", to.port(), kind(bytes))).collect()
}

/// alice has a call with bob and dave, who listen to the first bearer. Nobody has talked.
fn idle_call(patches: &[&str]) -> (Net, Party) {
    let mut net = Net::of(&[&[GROUPS, ONE_BEARER], patches].concat());
    join(&mut net, &ALL, "fire");
    for who in ["bob", "dave"] {
        net.ask(who, report(who, "listening", None, NORTH), "200");
    }
    let party = net.gather("alice", group_call("alice", "fire"), &["bob", "dave"]);
    net.hear(&ALL, "Idle");
    (net, party)
}

/// The same, but alice talks, and bob and dave hear her by multicast.
fn multicast_call(patches: &[&str]) -> (Net, Party, String) {
    let (mut net, party) = idle_call(patches);
    net.take_floor("alice", &["bob", "dave"]);
    assert_eq!(sent(&mut net), ["40000 Map"]);
    let session = party.answer.contact().to_owned();
    for who in ["bob", "dave"] {
        net.ask(who, report(who, "listening", Some(&session), NORTH), "200");
    }
    net.speak("alice", &[NORTH_CALLS]);
    (net, party, session)
}

#[test]
fn a_client_is_told_of_the_bearers_once_it_is_authorised() {
    let mut net = Net::of(&[&two_bearers(), "media.multicast_hops = 4"]);
    net.log_on(&["bob"]);
    let announcement = net.accept("bob", "MESSAGE");
    assert_eq!(announcement.header("P-Asserted-Identity"), format!("<{}>", id("mcptt")));
    assert_eq!(announcement.value("mcptt-request-uri"), id("bob"));
    assert_eq!([announcement.values("TMGI"), announcement.values("QCI")], [[NORTH, SOUTH], ["65", "66"]]);
    assert_eq!(announcement.values("mbms-service-area-id"), ["0001", "0102", "0002"]);
    assert_eq!(announcement.values("GPMS"), ["3", "4"]);
    let description = "application/sdp\r\nContent-Disposition: render\r\n\r\nv=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns=-\r\n\
        c=IN IP4 0.0.0.0\r\nt=0 0\r\nm=audio 9 RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000/1\r\nm=application 9 udp MCPTT\r\n\
        m=application 40000 udp MCPTT\r\nc=IN IP4 239.1.0.1/4\r\nm=application 40000 udp MCPTT\r\nc=IN IP4 239.2.0.1/4\r\n";
    assert!(announcement.body().contains(description), "{announcement:?}");
    net.finish();
}

#[test]
fn a_legacy_client_is_told_of_one_bearer_at_a_time_with_its_areas_in_one_string() {
    let mut net = Net::of(&[&two_bearers(), "profile.responder.client_type = 'legacy'"]);
    net.log_on(&["bob"]);
    for (tmgi, areas) in [(NORTH, "0100010102"), (SOUTH, "000002")] {
        net.accept("bob", "MESSAGE").assert_values(&[("TMGI", tmgi), ("mbms-service-areas", areas), ("GPMS", "3")]);
    }
    net.finish();
}

#[test]
fn speech_and_the_state_of_the_floor_go_once_to_all_who_listen() {
    let (mut net, party) = idle_call(&[]);
    assert_eq!(sent(&mut net), [""; 0]);
    net.take_floor("alice", &["bob", "dave"]);
    let (to, map) = net.air.multicast.pop().unwrap();
    let map = FloorMessage(map);
    assert_eq!((to.to_string(), map.text(2)), ("239.1.0.1:40000".into(), Some(&*id("fire"))));
    assert_eq!(map.field(1).unwrap(), [0, 0, 1, 0, 0xf1, 0x10]);
    assert_eq!(map.field(0).unwrap(), [0x12, 0, 0, 0, 0x9c, 0x43, 0, 0, 0x9c, 0x42, 239, 1, 0, 2]);
    net.speak("alice", &["bob", "dave", NORTH_CALLS]);

    let session = party.answer.contact();
    net.ask("bob", report("bob", "listening", Some(session), NORTH), "200");
    net.speak("alice", &["dave", NORTH_CALLS]);
    net.advance(secs(1));
    assert_eq!(sent(&mut net), ["40000 Map"; 2]);
    net.release("alice");
    net.hear(&["alice", "dave"], "Idle");
    // What is for one client stays unicast.
    net.take_floor("bob", &["alice", "dave"]);
    net.speak("bob", &["alice", "dave", NORTH_CALLS]);
    assert_eq!(sent(&mut net), ["40003 Idle", "40003 Taken bob"]);
    net.release("bob");
    net.hear(&["alice", "dave"], "Idle");
    net.take_floor("dave", &["alice"]);

    net.ask("bob", report("bob", "not-listening", Some(session), NORTH), "200");
    net.hear(&["bob"], "Taken dave");
    net.speak("dave", &["alice", "bob", NORTH_CALLS]);
    net.expect_silence();
    net.unwatch_floor();
    net.disperse(party);
    net.advance(secs(5));
    assert_eq!(sent(&mut net), ["40003 Idle", "40003 Taken dave", "40003 Unmap"]);
    net.finish();
}

#[test]
fn leaving_the_general_purpose_subchannel_ends_all_listening_and_the_last_frees_the_subchannel() {
    let (mut net, party, _) = multicast_call(&[]);
    assert_eq!(net.counts().multicast_listeners, 2);
    net.ask("bob", report("bob", "not-listening", None, NORTH), "200");
    net.hear(&["bob"], "Taken alice");
    net.speak("alice", &["bob", NORTH_CALLS]);
    net.ask("dave", report("dave", "not-listening", None, "no TMGI"), "200");
    net.hear(&["dave"], "Taken alice");
    net.advance(millis(500));
    net.speak("alice", &["bob", "dave", NORTH_CALLS]);
    net.speak("alice", &["bob", "dave"]);
    assert_eq!(sent(&mut net), ["40000 Map", "40003 Paging", "40003 Unmap"]);
    assert_eq!(net.counts().multicast_listeners, 0);
    wind_up(net, party);
}

#[test]
fn a_silent_call_gives_its_subchannel_to_another() {
    let (mut net, party, session) = multicast_call(&["floor.t15 = '10s'"]);
    join(&mut net, &["carol", "erin"], "medic");
    net.ask("erin", report("erin", "listening", None, NORTH), "200");
    let other = net.gather("carol", group_call("carol", "medic"), &["erin"]);
    net.take_floor_after_idle("carol", &["erin"]);
    net.speak("carol", &["erin"]);
    net.release("carol");
    net.hear(&["carol", "erin"], "Idle");
    // Speech keeps it for longer than T15.
    for _ in 0..5 {
        net.advance(secs(3));
        net.speak("alice", &[NORTH_CALLS]);
    }
    net.release("alice");
    net.hear(&["alice"], "Idle");
    net.advance(secs(10));
    assert!(!sent(&mut net).contains(&"40003 Unmap".into()));
    net.advance(secs(2));
    assert_eq!(sent(&mut net), ["40003 Unmap"; 3]);
    net.ask("bob", report("bob", "listening", Some(&session), NORTH), "403");

    net.take_floor("carol", &["erin"]);
    net.speak("carol", &["erin", NORTH_CALLS]);
    net.take_floor("alice", &["bob", "dave"]);
    net.speak("alice", &["bob", "dave"]);
    assert_eq!(sent(&mut net), ["40000 Map"]);
    net.unwatch_floor();
    net.disperse(other);
    wind_up(net, party);
}

#[test]
fn a_call_goes_on_each_bearer_that_enough_listen_to_even_in_mid_turn() {
    let (mut net, party) = idle_call(&[&two_bearers(), "multicast.min_listeners = 2"]);
    net.ask("dave", report("dave", "listening", None, SOUTH), "200");
    net.take_floor("alice", &["bob", "dave"]);
    net.speak("alice", &["bob", "dave", NORTH_CALLS]);
    net.ask("bob", report("bob", "listening", None, SOUTH), "200");
    net.advance(secs(1));
    net.speak("alice", &["bob", "dave", NORTH_CALLS]);
    let session = Some(party.answer.contact());
    for tmgi in [NORTH, SOUTH] {
        net.ask("bob", report("bob", "listening", session, tmgi), "200");
    }
    net.ask("bob", report("bob", "not-listening", session, NORTH), "200");
    net.skip_floor();
    net.speak("alice", &["dave", NORTH_CALLS, SOUTH_CALLS]);
    wind_up(net, party);
}

#[test]
fn a_group_that_does_not_ask_a_private_call_and_another_codec_stay_unicast() {
    let (mut net, party) = idle_call(&["group = [{ id = '@fire', multicast = false }]"]);
    net.take_floor("alice", &["bob", "dave"]);
    net.speak("alice", &["bob", "dave"]);
    net.unwatch_floor();
    net.disperse(party);

    let call = net.call("alice", "bob");
    net.press("alice");
    net.speak("alice", &["bob"]);
    net.end(call);

    net.reload(&[GROUPS, ONE_BEARER, "service.speech_codecs = ['AMR']"]);
    let narrow = |who: &str| sdp(who).replace("AMR-WB/16000", "AMR/8000");
    net.send("alice", group_call("alice", "fire").replace(&sdp("alice"), &narrow("alice")));
    let mut legs = ["bob", "dave"].map(|who| {
        let invite = net.expect(who, "INVITE");
        net.answer_with(who, &invite, Draft::new(200).part(SDP, narrow(who)))
    });
    let answer = net.expect("alice", "200");
    net.confirm("alice", &answer);
    net.press("alice");
    net.speak("alice", &["bob", "dave"]);
    for leg in &mut legs {
        net.hang_up(leg);
    }
    net.accept("alice", "BYE");
    assert_eq!(sent(&mut net), [""; 0]);
    net.finish();
}

#[test]
fn a_multicast_address_in_a_clients_description_is_never_sent_to() {
    let (mut net, mut party, _) = multicast_call(&[]);
    let moved = sdp("dave").replace(&media_address("dave").to_string(), "239.9.9.9");
    net.ask_within(party.leg("dave"), Draft::new("INVITE").part(SDP, moved), "200");
    net.ask("dave", report("dave", "not-listening", None, NORTH), "200");
    net.speak("alice", &[NORTH_CALLS]);
    assert_eq!(sent(&mut net), [""; 0]);
    wind_up(net, party);
}

#[test]
fn the_one_copy_suits_a_legacy_listener() {
    let (mut net, party, _) = multicast_call(&["profile.responder.client_type = 'legacy'"]);
    net.release("alice");
    net.floor("alice", REQUEST, &[(19, &[6, 1, 2, 3, 4, 5, 6])]);
    let taken = FloorMessage(net.air.multicast.pop().unwrap().1);
    assert_eq!((taken.kind(), taken.field_ids()), ("Taken alice".into(), vec![4, 5, 8, 13, 14]));
    net.skip_floor();
    wind_up(net, party);
}

#[test]
fn reports_that_cannot_be_true_are_refused_and_change_nothing() {
    let (mut net, party) = idle_call(&[]);
    join(&mut net, &["carol"], "medic");
    let session = Some(party.answer.contact());
    net.ask("bob", report("bob", "listening", session, NORTH), "403");
    net.take_floor("alice", &["bob", "dave"]);
    for (who, draft, status) in [
        ("bob", report("bob", "listening", None, SOUTH), "403"),
        ("bob", report("bob", "listening", Some("sip:mcptt@mcptt.example.org;gr=0123456789abcdef"), NORTH), "403"),
        ("bob", report("dave", "listening", session, NORTH), "403"),
        ("carol", report("carol", "listening", session, NORTH), "403"),
        ("bob", usage("bob", &plain("announcement", plain("TMGI", NORTH))), "403"),
        ("bob", report("bob", "listening", session, "0001"), "400"),
        ("bob", report("bob", "humming", session, NORTH), "400"),
        ("bob", usage("bob", ""), "400"),
        ("bob", usage("bob", "<open>"), "400"),
        ("bob", report("dave", "not-listening", Some("nonsense"), SOUTH), "200"),
    ] {
        net.ask(who, draft, status);
    }
    net.speak("alice", &["bob", "dave", NORTH_CALLS]);
    wind_up(net, party);
}

#[test]
fn a_suspended_bearer_is_left_until_that_is_taken_back_or_its_reporter_is_gone() {
    let (mut net, party, _) = multicast_call(&[]);
    join(&mut net, &["carol"], "medic");
    for ending in [suspension("carol", "not-suspending"), log_off("carol")] {
        net.air.multicast.clear();
        net.ask("carol", suspension("carol", "suspending"), "200");
        net.speak("alice", &["bob", "dave"]);
        net.advance(secs(1));
        net.speak("alice", &["bob", "dave"]);
        net.advance(secs(1));
        assert_eq!(sent(&mut net), ["40003 Paging", "40003 Unmap", "40003 Unmap", "40003 Unmap"]);
        net.ask("carol", ending, "200");
        net.speak("alice", &["bob", "dave"]);
        net.speak("alice", &["bob", "dave", NORTH_CALLS]);
    }
    wind_up(net, party);
}

#[test]
fn a_reload_withdraws_a_bearer_and_its_listeners_lose_no_speech() {
    let (mut net, party, _) = multicast_call(&[]);
    net.reload(&[GROUPS, ONE_BEARER]);
    net.expect_silence();
    net.speak("alice", &[NORTH_CALLS]);
    net.reload(&[GROUPS, SECOND_BEARER]);
    for who in ALL {
        let announcement = net.accept(who, "MESSAGE");
        assert!(announcement.body().contains(&plain("announcement", plain("TMGI", NORTH))));
        assert_eq!([announcement.value("GPMS"), announcement.value("mbms-service-area-id")], ["3", "0002"]);
    }
    net.speak("alice", &["bob", "dave"]);
    assert_eq!(net.counts().multicast_listeners, 0);
    wind_up(net, party);
}

#[test]
fn a_call_leaves_the_bearer_when_its_group_no_longer_asks() {
    let (mut net, party, _) = multicast_call(&[]);
    net.reload(&[ONE_BEARER]);
    net.advance(secs(1));
    for _ in 0..2 {
        net.speak("alice", &["bob", "dave"]);
    }
    wind_up(net, party);
}

#[test]
fn after_a_restart_the_bearers_are_announced_again() {
    let mut net = Net::with(ONE_BEARER);
    join(&mut net, &["bob"], "fire");
    net.restart();
    assert_eq!(net.accept("bob", "MESSAGE").value("TMGI"), NORTH);
    net.finish();
}

#[test]
fn a_regroup_is_made_known_on_the_bearer_as_well_as_to_each_member() {
    let mut net = Net::of(&[GROUPS, ONE_BEARER, "group = [{ id = '@medic', multicast = false }]"]);
    join(&mut net, &["alice"], "fire");
    net.ask("alice", regroup("alice", "flood", &["fire", "medic"]), "200");
    assert_eq!(net.accept("alice", "MESSAGE").value("mcptt-regroup-uri"), id("flood"));
    let notice = FloorMessage(net.air.multicast[0].1.clone());
    assert_eq!([notice.text(5), notice.text(4)], [Some(&*id("fire")), Some(&*id("flood"))]);
    assert_eq!(sent(&mut net), ["40000 Notify"]);
    net.ask("alice", cancel_regroup("alice", "flood"), "200");
    net.accept("alice", "MESSAGE");
    net.finish();
}

/// bob answers nothing from each of these moments on. He is logged off when his registration runs out.
#[test]
fn nothing_is_left_of_a_client_that_vanishes_in_any_state() {
    for steps in 0..=5 {
        let mut net = Net::of(&[GROUPS, ONE_BEARER, "timers.session_expires = '90s'"]);
        let token = net.token("bob");
        net.ask("bob", third_party_register("bob", Some(own_register("bob", Some(&token)))), "200");
        if steps >= 1 {
            net.accept("bob", "MESSAGE");
            net.ask("bob", report("bob", "listening", None, NORTH), "200");
        }
        if steps >= 2 {
            net.ask("bob", affiliate("bob", &["fire"]), "200");
            join(&mut net, &["alice"], "fire");
            let party = net.gather("bob", group_call("bob", "fire"), &["alice"]);
            net.press(if steps == 4 { "bob" } else { "alice" });
            assert_eq!(sent(&mut net), ["40000 Map"]);
            if steps >= 3 {
                net.ask("bob", report("bob", "listening", Some(party.answer.contact()), NORTH), "200");
            }
            net.phone("alice").obliging = true;
        }
        if steps == 5 {
            net.ask("bob", suspension("bob", "suspending"), "200");
        }
        net.advance(secs(4000));
        let left = net.counts();
        assert_eq!((left.calls, left.multicast_listeners, left.clients), (0, 0, usize::from(steps >= 2)), "{steps}");
        net.drain("bob");
        net.air.multicast.clear();

        // The one subchannel can be had again.
        join(&mut net, &["carol", "erin"], "medic");
        net.ask("erin", report("erin", "listening", None, NORTH), "200");
        let party = net.gather("carol", group_call("carol", "medic"), &["erin"]);
        net.press("carol");
        assert_eq!(sent(&mut net), ["40000 Map"], "{steps}");
        net.disperse(party);
        net.finish();
    }
}

#[test]
fn a_bad_bearer_is_named_with_its_fault() {
    let lab = include_str!("../../src/config/lab.toml");
    for (old, new, fault) in [
        ("00000200f110", "0002", "is not a TMGI"),
        ("00000200f110", NORTH, "another bearer has this TMGI"),
        ("[2]", "[]", "list 1 to 256 service areas"),
        ("239.2.0.1", "192.0.2.1", "no multicast address"),
        ("239.2.0.1", "[ff15::1]", "the other IP version"),
        ("239.2.0.2:40002", "239.2.0.2:65535", "write a port from 1 to 65534"),
        ("239.2.0.2:40002", "239.1.0.2:40003", "another subchannel has this address"),
        ("kind = \"chat\"", "multicast = true\ndual_floor = true", "one talker at a time"),
    ] {
        let text = format!("{lab}\n{}", two_bearers()).replace(old, new);
        let error = mcptt::Config::parse(&text, "test.toml").unwrap_err().to_string();
        assert!(error.starts_with("test.toml:") && error.contains(fault), "{error}");
    }
}
