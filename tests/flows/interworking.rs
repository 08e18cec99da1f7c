//! An interworking function as a partner. It is scripted, and its radios are `one@lmr`, `two@lmr` and so on.

use crate::floor::with_terms;
use crate::floor_service::PLACE;
use crate::support::*;

/// The phone that plays it, and the ID under which it affiliates once for all.
pub const IWF: &str = "iwf@lmr";
const KEY: &str = "<key xmlns=\"urn:example:radio\" id=\"7\">opaque</key>";

/// fire lists the interworking function, and the radio `listed`.
pub fn with_radios(patch: &str) -> Net {
    let system = "floor.c7 = 1
        group = [{ id = '@fire', members = ['@alice', '@bob', '@dave', '@iwf@lmr', '@listed@lmr'] }]
        [[partner]]
        domain = 'lmr.example.org'
        psi = '@mcptt@lmr'
        address = 'udp:127.0.0.1:6000'
        interworking = true
        interworking_id = '@iwf@lmr'";
    let mut net = Net::of(&[system, patch]);
    net.phone(IWF);
    net.join(&["bob"], "fire");
    net
}

/// A request in a radio's name. Its client ID means nothing.
pub fn from(radio: &str, draft: Draft) -> Draft {
    let draft = draft.set("P-Asserted-Identity", format!("<{}>", id("mcptt@lmr")));
    if radio.is_empty() { draft } else { draft.param(&uri("mcptt-calling-user-id", radio)) }
}

fn affiliation(radio: &str, expires: u32) -> Draft {
    let document = format!(
        "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:p=\"urn:3gpp:ns:mcpttPresInfo:1.0\" entity=\"{}\">\
         <tuple id=\"{}\"><status><p:affiliation/></status></tuple></presence>",
        id("fire"),
        id(radio)
    );
    let publish = Draft { start: "PUBLISH".into(), ..subscribe(IWF, "presence", "fire") };
    from(radio, publish.set("Expires", expires).part(PIDF, document))
}

fn signal_as(net: &mut Net, radio: &str, subtype: u8) {
    net.floor(IWF, subtype, &[(6, id(radio).as_bytes())]);
}

#[track_caller]
fn hear_for(net: &mut Net, radio: &str, kind: &str) {
    assert_eq!(net.hear(&[IWF], kind).text(6), Some(&*id(radio)));
}

fn wind_up(mut net: Net) {
    net.unwatch_floor();
    for radio in [IWF, "listed@lmr"] {
        net.phone(IWF).obliging = true;
        net.send(IWF, affiliation(radio, 0));
    }
    net.wind_up();
}

#[test]
fn radios_are_affiliated_one_by_one_and_each_change_is_notified() {
    let mut net = with_radios("limits.subscriptions_per_client = 1");
    let watch = |radio: &str| from(radio, subscribe(IWF, "presence", "fire"));
    net.ask(IWF, watch(""), "404 141");
    net.ask(IWF, from("", group_call(IWF, "fire")), "404 141");
    net.ask(IWF, watch("one@lmr"), "403");
    net.ask(IWF, affiliation("one@lmr", FOR_EVER), "403");
    net.ask(IWF, affiliation("listed@lmr", 3600), "423");
    net.ask(IWF, from("listed@lmr", group_call(IWF, "fire")), "403 120");
    let mut watches = ["listed@lmr", IWF].map(|radio| net.subscribe(IWF, watch(radio)).0);

    net.ask(IWF, affiliation("listed@lmr", FOR_EVER), "200");
    assert_eq!(net.accept(IWF, "NOTIFY").attributes("mcpttPI10:affiliation", "client"), ids(&["listed@lmr"]));
    net.ask(IWF, from("one@lmr", group_call(IWF, "fire")), "403 116");
    let party = net.gather("bob", group_call("bob", "fire"), &[IWF]);
    party.invited().assert_values(&[("mcptt-request-uri", &id("listed@lmr"))]);
    net.hear(&["bob", IWF], "Idle");
    // This leg is one radio's, whoever it names.
    signal_as(&mut net, "one@lmr", REQUEST);
    net.hear(&[IWF], "Granted");
    net.hear(&["bob"], "Taken listed");
    net.unwatch_floor();
    net.disperse(party);

    net.ask(IWF, affiliation("listed@lmr", 0), "200");
    assert_eq!(net.accept(IWF, "NOTIFY").attributes("mcpttPI10:affiliation", "client"), [""; 0]);
    for watch in &mut watches {
        net.ask_within(watch, Draft::new("SUBSCRIBE").set("Event", "presence").set("Expires", 0), "200");
        net.accept(IWF, "NOTIFY");
    }
    net.finish();
}

#[test]
fn two_radios_take_turns_on_one_leg() {
    let mut net = with_radios("group = [{ id = '@fire', receive_only = ['@mute@lmr'] }]");
    net.ask(IWF, affiliation(IWF, FOR_EVER), "200");
    let mut party = net.gather("bob", group_call("bob", "fire"), &[IWF]);
    party.invited().assert_values(&[("mcptt-request-uri", &id(IWF))]);
    net.hear(&["bob", IWF], "Idle");
    signal_as(&mut net, "one@lmr", REQUEST);
    hear_for(&mut net, "one@lmr", "Granted");
    net.hear(&["bob", IWF], "Taken one");
    net.speak(IWF, &["bob"]);
    signal_as(&mut net, "two@lmr", REQUEST);
    hear_for(&mut net, "two@lmr", "Queued 1");
    signal_as(&mut net, "mute@lmr", REQUEST);
    hear_for(&mut net, "mute@lmr", "Deny 5");
    signal_as(&mut net, "three@lmr", RELEASE);
    hear_for(&mut net, "three@lmr", "Taken one");
    net.release(IWF);
    hear_for(&mut net, "two@lmr", "Granted");
    net.hear(&["bob", IWF], "Taken two");
    signal_as(&mut net, "two@lmr", RELEASE);
    net.hear(&["bob", IWF], "Idle");

    // It is not believed about a user of another domain.
    signal_as(&mut net, "alice", REQUEST);
    net.hear(&[IWF], "Granted");
    net.hear(&["bob", IWF], "Taken iwf");
    net.release(IWF);
    net.hear(&["bob", IWF], "Idle");

    // The radios may go on among themselves.
    net.leave(&mut party, "bob");
    signal_as(&mut net, "one@lmr", REQUEST);
    hear_for(&mut net, "one@lmr", "Granted");
    net.leave(&mut party, IWF);
    let events = net.audit("call")[0]["events"].as_array().unwrap().clone();
    let talkers = events.iter().filter(|event| event["event"] == "talk_burst").map(|event| event["user"].clone());
    assert_eq!(talkers.collect::<Vec<_>>(), ids(&["one@lmr", "two@lmr", IWF, "one@lmr"]));
    wind_up(net);
}

#[test]
fn any_radio_may_call_while_the_interworking_function_is_affiliated() {
    let mut net = with_radios("group = [{ id = '@fire', may_initiate = ['@iwf@lmr'] }]");
    let call = || from("one@lmr", with_terms(group_call(IWF, "fire"), "mc_implicit_request"));
    net.ask(IWF, call(), "403 116");
    net.ask(IWF, affiliation(IWF, FOR_EVER), "200");
    net.ask(IWF, from("one@lmr", group_call(IWF, "medic")), "403 116");
    let mut party = net.gather(IWF, call(), &["bob"]);
    party.invited().assert_values(&[("mcptt-calling-user-id", &id("one@lmr"))]);
    net.hear(&["bob"], "Taken one");
    assert_eq!(net.nodes[0].store.keys().filter(|(kind, _)| kind == "guest").count(), 1);
    net.unwatch_floor();

    // Both ways may be in use at once.
    net.ask(IWF, affiliation("listed@lmr", FOR_EVER), "200");
    let invitation = net.expect(IWF, "INVITE");
    invitation.assert_values(&[("mcptt-request-uri", &id("listed@lmr"))]);
    net.refuse(IWF, &invitation, Draft::new(603));

    net.ask(IWF, affiliation(IWF, 0), "200");
    net.expect_bye(&mut party, &[IWF, "bob"]);
    net.ask(IWF, call(), "403 116");
    wind_up(net);
}

#[test]
fn a_radios_emergency_is_its_own_and_speech_after_a_revoke_costs_no_leg() {
    let mut net = with_radios("");
    net.ask(IWF, affiliation(IWF, FOR_EVER), "200");
    net.ask(IWF, from("two@lmr", signal(IWF, "fire", &alert(true))), "200");
    net.accept(IWF, "MESSAGE").assert_values(&[("mcptt-request-uri", &id("two@lmr")), ("alert-ind-rcvd", "true")]);
    net.accept("bob", "MESSAGE").assert_values(&[("mcptt-calling-user-id", &id("two@lmr"))]);

    let mut party = net.gather("bob", group_call("bob", "fire"), &[IWF]);
    net.hear(&["bob", IWF], "Idle");
    signal_as(&mut net, "one@lmr", REQUEST);
    net.skip_floor();
    net.ask_within(party.leg(IWF), from("two@lmr", indicate(IWF, &emergency(true))), "200");
    net.take_invite(&mut party, "bob").assert_values(&[("mcptt-calling-user-id", &id("two@lmr"))]);
    net.take_invite(&mut party, IWF);
    signal_as(&mut net, "two@lmr", REQUEST);
    hear_for(&mut net, "one@lmr", "Revoke 4");
    signal_as(&mut net, "two@lmr", RELEASE);
    net.unwatch_floor();
    net.advance(secs(5));
    net.press("bob");
    for _ in 0..20 {
        net.speak(IWF, &[]);
        net.speak("bob", &[IWF]);
        net.advance(secs(1));
    }
    net.expect_silence();
    for who in ["bob", IWF] {
        net.leave(&mut party, who);
    }
    wind_up(net);
}

#[test]
fn its_warnings_reach_the_caller_and_unknown_elements_pass_both_ways() {
    let mut net = with_radios("service.speech_codecs = ['AMR-WB', 'IMBE']");
    net.ask(IWF, affiliation(IWF, FOR_EVER), "200");
    let request = net.send("bob", group_call("bob", "fire"));
    let (invitation, warning) = (net.expect(IWF, "INVITE"), "399 iwf.lmr.example.org \"302 LMR codec required\"");
    net.refuse(IWF, &invitation, Draft::new(488).set("Warning", warning));
    assert_eq!(net.conclude("bob", &request, "488 302").header("Warning"), warning);

    net.join(&["dave"], "fire");
    let request = net.send("bob", group_call("bob", "fire").replace("AMR-WB/16000", "IMBE/8000").extension(KEY));
    let invitations = [IWF, "dave"].map(|who| (who, net.expect(who, "INVITE")));
    for (who, invitation) in &invitations {
        assert_eq!((invitation.body().contains("IMBE/8000"), invitation.body().contains(KEY)), (true, *who == IWF));
        net.refuse(who, invitation, Draft::new(603));
    }
    net.conclude("bob", &request, "480");
    let party = net.gather(IWF, from("one@lmr", group_call(IWF, "fire").extension(KEY)), &["bob", "dave"]);
    assert!(party.invited().part(INFO).contains(KEY));
    wind_up(net);
}

#[test]
fn in_a_private_call_too_speech_out_of_turn_is_dropped_and_costs_no_leg() {
    let mut net = with_radios("floor.t2 = '2s'");
    let invitation = net.talk(
        IWF,
        "bob",
        from("one@lmr", invite(IWF, "private").param(&uri("mcptt-request-uri", "bob")).extension(KEY)),
    );
    assert!(invitation.assert_values(&[("mcptt-calling-user-id", &id("one@lmr"))]).part(INFO).contains(KEY));
    let request = net.send("bob", private_call("bob", "one@lmr"));
    let invitation = net.expect(IWF, "INVITE");
    net.refuse(IWF, &invitation, Draft::new(488).set("Warning", "399 iwf \"301 LMR end-to-end encryption required\""));
    net.conclude("bob", &request, "488 301");

    let call = net.call_with("bob", IWF, private_call("bob", "one@lmr").extension(KEY));
    assert!(call.invitation.part(INFO).contains(KEY));
    net.press(IWF);
    for second in 0..20 {
        let listeners = if net.is_audible(IWF) { &["bob"][..] } else { &[] };
        assert!(listeners.is_empty() || second < 10, "its turn does not end");
        net.speak(IWF, listeners);
        net.advance(secs(1));
    }
    assert!(net.air.sent.iter().any(|message| message.kind() == "Revoke 2"));
    net.end(call);
    net.finish();
}

#[test]
fn on_a_group_of_the_radio_side_it_controls_the_call_and_the_floor() {
    let mut net = with_radios("profile.dispatcher.allow = ['location-info-when-talking']");
    net.log_on(&["alice"]);
    for (who, is_located) in [("bob", false), ("alice", true)] {
        net.send(who, group_call(who, "channel@lmr").extension(KEY));
        let invitation = net.expect(IWF, "INVITE");
        assert!(invitation.assert_values(&[("mcptt-calling-user-id", &id(who))]).part(INFO).contains(KEY));
        let mut call = net.pick_up(who, IWF, invitation);
        net.floor(who, REQUEST, &[(19, &PLACE)]);
        let request = net.hear(&[IWF], "type 0");
        assert_eq!((request.text(6), request.field(19).is_some()), (Some(&*id(who)), is_located));
        net.speak(who, &[]);
        net.floor(IWF, 1, &[]);
        net.hear(&[who], "Granted");
        net.speak(who, &[IWF]);
        net.hang_up(&mut call.callee);
        net.accept(who, "BYE");
        net.skip_floor();
    }

    net.ask("bob", affiliate("bob", &["channel@lmr"]), "200");
    let publication = net.expect(IWF, "PUBLISH");
    let notice = signal(IWF, "bob", &(alert(true) + &uri("mcptt-calling-group-id", "channel@lmr")));
    net.ask(IWF, from("one@lmr", notice), "200");
    net.accept("bob", "MESSAGE").assert_values(&[("alert-ind", "true"), ("mcptt-client-id", "")]);
    net.respond(IWF, &publication, Draft::new(403));
    assert_eq!(net.accept(IWF, "PUBLISH").header("Expires"), "0");
    assert!(net.nodes[0].store.keys().all(|(kind, _)| kind != "alert"));
    net.finish();
}
