//! The floor on regroups and across systems, where the owner arbitrates; and tshark on what is sent.

use crate::floor::{terms_in, wind_up, with_terms};
use crate::floor_service::{LOCATED, PLACE};
use crate::floor_shared::{one_overrides, two_share};
use crate::partners::systems;
use crate::regroup::expect_notices;
use crate::support::*;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use std::collections::BTreeSet;
use std::process::Command;

pub const PAT: &str = "pat@partner";
pub const SAM: &str = "sam@partner";
const CREW: [&str; 3] = ["bob", PAT, SAM];

fn two_systems(theirs: &str) -> Net {
    systems("floor.c7 = 1", &format!("media.ports = '30000-30099'\n{theirs}"))
}

/// flood is our fire and the partner's police. bob, pat and sam are in it.
fn flood(template: &str, theirs: &str) -> Net {
    flood_in(two_systems(theirs), template)
}

pub fn flood_in(mut net: Net, template: &str) -> Net {
    net.join(&[SAM], "police@partner");
    let request = regroup("alice", "flood", &["fire", "police@partner"]);
    net.ask("alice", request.replace(&id("template"), &id(template)), "200");
    expect_notices(&mut net, &CREW, "create", "flood");
    net
}

/// Gives every floor message that the servers sent.
fn members_of_a_constituent_compete() -> Vec<FloorMessage> {
    let mut net = flood("template", LOCATED);
    let mut party = net.gather("bob", group_call("bob", "flood"), &[PAT, SAM]);
    assert_eq!(net.hear(&CREW, "Idle").number(13), 0x8500);
    net.floor(PAT, REQUEST, &[(19, &PLACE)]);
    assert_eq!(net.hear(&[PAT], "Granted").field(11), None);
    let taken = net.hear(&[SAM, "bob"], "Taken pat");
    assert_eq!((taken.field(19), taken.speech_ssrc()), (Some(&PLACE[..]), ssrc(PAT)));
    net.speak(PAT, &["bob", SAM]);
    net.speak(SAM, &[]);
    net.hear(&[SAM], "Revoke 3");
    net.floor(SAM, RELEASE | WANTS_ACK, &[]);
    assert_eq!(net.hear(&[SAM], "Ack").number(10), 3);
    net.hear(&[SAM], "Taken pat");

    net.press(SAM);
    net.hear(&[SAM], "Queued 1");
    net.press_at("bob", 2);
    net.hear(&["bob"], "Queued 1");
    net.floor(SAM, POSITION_REQUEST, &[]);
    net.hear(&[SAM], "Queued 2");
    net.release(PAT);
    net.hear(&["bob"], "Granted");
    net.hear(&[PAT, SAM], "Taken bob");
    net.speak("bob", &[PAT, SAM]);
    net.release("bob");
    net.hear(&[SAM], "Granted");
    net.hear(&["bob", PAT], "Taken sam");

    let upgrade = with_terms(indicate(PAT, &emergency(true)), "mc_implicit_request");
    net.ask_within(party.leg(PAT), upgrade, "200");
    for who in ["bob", SAM].iter() {
        net.take_invite(&mut party, who);
    }
    net.hear(&[SAM], "Revoke 4");
    net.leave(&mut party, SAM);
    net.hear(&[PAT], "Granted");
    net.hear(&["bob"], "Taken pat");
    net.speak(PAT, &["bob"]);
    net.release(PAT);
    net.hear(&["bob", PAT], "Idle");
    net.take_floor("bob", &[PAT]);
    net.floor("bob", RELEASE | WANTS_ACK, &[]);
    net.hear(&["bob"], "Ack");
    net.hear(&["bob", PAT], "Idle");
    net.unwatch_floor();
    net.leave(&mut party, "bob");
    net.leave(&mut party, PAT);
    let talkers = net.audit("call")[0]["events"].as_array().unwrap().clone();
    let talkers = talkers.iter().filter(|event| event["event"] == "talk_burst").map(|event| event["user"].clone());
    assert_eq!(talkers.collect::<Vec<_>>(), ids(&[PAT, "bob", SAM, PAT, "bob"]));
    let sent = net.air.sent.clone();
    net.finish();
    sent
}

#[test]
fn the_owner_arbitrates_among_the_members_of_a_partners_constituent() {
    assert!(members_of_a_constituent_compete().iter().any(|message| message.field(11).is_some()));
}

#[test]
fn whatever_is_done_in_either_system_one_talks_at_most_and_all_hear_them() {
    let mut net = flood("template", "");
    let mut party = net.gather("bob", group_call("bob", "flood"), &[PAT, SAM]);
    let (mut random, mut talkers) = (ChaCha8Rng::seed_from_u64(24_380), BTreeSet::new());
    for _ in 0..1000 {
        let [who, action, amount, _] = random.next_u32().to_be_bytes();
        let who = CREW[usize::from(who) % CREW.len()];
        match action % 5 {
            0 | 1 => net.press_at(who, amount % 6),
            2 => net.release(who),
            3 => net.floor(who, POSITION_REQUEST, &[]),
            _ => net.advance(secs(u64::from(amount % 4))),
        }
        let (audible, listeners): (Vec<&str>, Vec<&str>) = CREW.into_iter().partition(|who| net.is_audible(who));
        assert!(audible.len() <= 1, "{audible:?} talk at once");
        for talker in audible.iter() {
            net.speak(talker, &listeners);
        }
        talkers.extend(audible);
    }
    assert_eq!(talkers, CREW.into());
    for leg in party.legs.values_mut() {
        net.hang_up(leg);
    }
    net.finish();
}

#[test]
fn a_partners_user_talks_on_our_group_whichever_side_calls() {
    let mut net = two_systems("");
    net.ask(PAT, affiliate(PAT, &["fire"]), "200");
    let call = with_terms(group_call(PAT, "fire"), "mc_implicit_request;mc_granted");
    let party = net.gather(PAT, call, &["bob"]);
    net.hear(&["bob"], "Idle");
    let speech = net.hear(&[PAT], "Granted").speech_ssrc();
    assert_eq!(terms_in(&party.answer), format!("mc_implicit_request;mc_ssrc={speech}"));
    assert_eq!(net.hear(&["bob"], "Taken pat").speech_ssrc(), speech);
    net.speak(PAT, &["bob"]);
    net.disperse(party);
    net.skip_floor();

    let party = net.gather("bob", group_call("bob", "fire"), &[PAT]);
    net.take_floor_after_idle("bob", &[PAT]);
    net.speak("bob", &[PAT]);
    net.press(PAT);
    net.hear(&[PAT], "Queued 1");
    wind_up(net, party);
}

#[test]
fn a_silent_talker_whose_floor_idle_was_lost_is_released_by_its_own_server() {
    let mut net = flood("template", "");
    net.gather("bob", group_call("bob", "flood"), &[PAT, SAM]);
    net.take_floor_after_idle(PAT, &["bob", SAM]);
    net.speak(PAT, &["bob", SAM]);
    net.nodes[0].cut_off = true;
    net.advance(secs(7));
    net.nodes[0].cut_off = false;
    assert!(net.is_audible(PAT));
    net.advance(secs(2));
    assert!(!net.is_audible(PAT));
    net.hear(&["bob", PAT], "Idle");
    net.unwatch_floor();
    net.wind_up();
}

#[test]
fn a_partner_that_restarts_and_uses_the_same_ports_for_another_user_is_not_taken_for_the_first() {
    let mut net = flood("template", "");
    net.restart_node(1);
    net.gather(PAT, group_call(PAT, "flood"), &["bob"]);
    net.restart_node(1);
    net.drain(SAM);
    let ok = net.ask(SAM, group_call(SAM, "flood"), "200 123");
    net.confirm(SAM, &ok);
    net.skip_floor();
    net.take_floor(SAM, &["bob"]);
    net.speak(SAM, &["bob"]);
    net.unwatch_floor();
    net.wind_up();
}

#[test]
fn a_late_entrant_at_the_partner_learns_the_talker_unless_restricted() {
    let mut net = flood("template", "user = [{ id = '@pat@partner', restricted = true }]");
    let mut party = net.gather("bob", group_call("bob", "flood"), &[PAT, SAM]);
    net.hear(&CREW, "Idle");
    net.floor(PAT, REQUEST, &[(19, &PLACE)]);
    net.hear(&[PAT], "Granted");
    net.join(&["chief@partner"], "police@partner");
    net.accept("chief@partner", "MESSAGE");
    net.take_invite(&mut party, "chief@partner");
    assert_eq!(net.hear(&[SAM, "bob", "chief@partner"], "Taken ?").field(19), None);
    net.speak(PAT, &["bob", SAM, "chief@partner"]);
    net.unwatch_floor();
    for leg in party.legs.values_mut() {
        net.hang_up(leg);
    }
    net.finish();
}

/// Gives every floor message that the servers sent.
fn a_broadcast_regroup_is_called() -> Vec<FloorMessage> {
    let mut net = flood("announce", "");
    net.ask("alice", affiliate("alice", &["fire"]), "200");
    net.accept("alice", "MESSAGE");
    let mut party = net.gather("alice", group_call("alice", "flood"), &CREW);
    net.hear(&["alice", "bob", PAT, SAM], "Idle");
    for who in CREW {
        net.press(who);
        net.hear(&[who], "Deny 5");
    }
    assert_eq!(net.take_floor("alice", &CREW).number(5), 0);
    net.speak("alice", &CREW);
    net.unwatch_floor();
    net.release("alice");
    net.expect_bye(&mut party, &["alice", "bob", PAT, SAM]);
    let sent = net.air.sent.clone();
    net.finish();
    sent
}

#[test]
fn on_a_broadcast_regroup_the_members_of_every_system_only_listen() {
    assert_eq!(a_broadcast_regroup_is_called().last().unwrap().number(13), 0x4500);
}

#[test]
#[ignore = "needs tshark and text2pcap"]
fn tshark_decodes_each_kind_of_message_that_is_sent() {
    let sent =
        [members_of_a_constituent_compete(), a_broadcast_regroup_is_called(), two_share(), one_overrides()].concat();
    let sent: Vec<FloorMessage> = sent.iter().map(with_two_spare_octets).collect();
    let line =
        |message: &FloorMessage| message.0.iter().fold("0000".to_owned(), |line, byte| format!("{line} {byte:02x}"));
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("floor.txt"),
        sent.iter().map(|message| line(message) + "\n").collect::<String>(),
    )
    .unwrap();
    let run = |command: &str| {
        let mut words = command.split(' ');
        let output = Command::new(words.next().unwrap()).args(words).current_dir(folder.path()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    run("text2pcap -q -u 5000,5002 floor.txt floor.pcap");
    let fields = "-e rtcp.app.name -e rtcp.app.subtype -e rtcp.length_check -e rtcp.mcptt.granted_partys_id -e _ws.expert -e _ws.malformed";
    let decoded = run(&format!("tshark -n -r floor.pcap -d udp.port==5002,rtcp -T fields {fields}"));
    let expected =
        |message: &FloorMessage| format!("MCPT\t{}\t1\t{}\t\t", message.0[0] & 0x1f, message.text(4).unwrap_or(""));
    assert_eq!(decoded.lines().collect::<Vec<_>>(), sent.iter().map(expected).collect::<Vec<_>>());
    let kinds: BTreeSet<u8> = sent.iter().map(|message| message.0[0] & 0x0f).collect();
    assert_eq!(kinds, [0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 15].into());

    let lists = run("tshark -n -r floor.pcap -d udp.port==5002,rtcp -Y rtcp.app.subtype==2 -O rtcp");
    assert!(lists.contains("List of Granted Users") && lists.contains("List of SSRCs"), "{lists}");
}

/// tshark 4.0 wants two spare octets in a List of SSRCs, where other servers and we send one.
fn with_two_spare_octets(message: &FloorMessage) -> FloorMessage {
    let mut fields: Vec<_> =
        message.field_ids().into_iter().map(|id| (id, message.field(id).unwrap().to_vec())).collect();
    let Some((16, list)) = fields.last_mut() else { return message.clone() };
    list.insert(1, 0);
    let fields: Vec<(u8, &[u8])> = fields.iter().map(|(id, value)| (*id, &value[..])).collect();
    FloorMessage(floor_packet(message.0[0] & 0x1f, message.header_ssrc(), &fields))
}
