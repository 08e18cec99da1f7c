//! The demo's script. Each expectation is the meaning that the real message must have.

use super::requests;
use super::stage::{Outcome, Stage};
use crate::cli::Failure;
use crate::media::floor::Kind;
use crate::sip::{Content, Message, Method, StatusCode};
use std::time::{Duration, SystemTime};

pub(super) const CAST: &[&str] = &["alice", "server", "bob", "carol", "erin"];

const CALL_ON_FLOOD: &str = "INVITE: prearranged call on flood from bob";
const GRANTED: &str = "Floor Granted: for 30 s, priority 5";

pub(super) fn play(stage: &mut Stage<'_>) -> Outcome {
    stage.scene("A dispatcher, a fire engine and an ambulance log on, and the crews affiliate.")?;
    log_on(stage, "alice")?;
    join(stage, "bob", "fire")?;
    join(stage, "carol", "medic")?;
    ask(stage, "bob", Method::Subscribe, requests::watch_affiliations("bob"))?;
    stage.accept("bob", "NOTIFY: affiliated to fire")?;

    stage.scene("A flood: alice regroups fire and medic.")?;
    ask(stage, "alice", Method::Message, requests::regroup("alice", "flood", &["fire", "medic"]))?;
    for member in ["bob", "carol"] {
        stage.accept(member, "MESSAGE: regroup flood = fire + medic")?;
    }
    stage.accept("bob", "NOTIFY: affiliated to fire, flood")?;

    stage.scene("bob calls on the regroup, and reaches the other agency.")?;
    let offer = stage.radio("bob").description()?;
    let invite = stage.request("bob", Method::Invite, requests::group_call("bob", "flood", offer))?;
    answer(stage, "carol", CALL_ON_FLOOD)?;
    let accepted = stage.expect("bob", "200 OK")?;
    stage.radio("bob").tune(&accepted)?;
    stage.acknowledge("bob", &invite, &accepted)?;
    stage.hear(&["bob", "carol"], "Floor Idle")?;
    take_floor(stage, "bob", &["carol"])?;

    stage.scene("erin comes late. She affiliates to medic, and is brought into the regroup and its call.")?;
    join(stage, "erin", "medic")?;
    stage.accept("erin", "MESSAGE: regroup flood = fire + medic")?;
    answer(stage, "erin", CALL_ON_FLOOD)?;
    stage.hear(&["erin"], "Floor Taken: bob talks")?;
    stage.speak("bob", &["carol", "erin"])?;

    stage.scene("carol presses to talk while bob has the floor, and gets it when he lets go.")?;
    stage.signal("carol", Kind::Request)?;
    stage.hear(&["carol"], "Floor Queue Position Info: position 1")?;
    stage.signal("bob", Kind::Release)?;
    stage.hear(&["carol"], GRANTED)?;
    stage.hear(&["bob", "erin"], "Floor Taken: carol talks")?;
    stage.speak("carol", &["bob", "erin"])?;
    stage.signal("carol", Kind::Release)?;
    stage.hear(&["bob", "carol", "erin"], "Floor Idle")?;

    stage.scene("The water falls: alice cancels the regroup, which ends its call.")?;
    ask(stage, "alice", Method::Message, requests::regroup("alice", "flood", &[]))?;
    for member in ["bob", "carol", "erin"] {
        stage.accept(member, "MESSAGE: cancel regroup flood")?;
    }
    for member in ["bob", "carol", "erin"] {
        stage.accept(member, "BYE")?;
    }
    stage.accept("bob", "NOTIFY: affiliated to fire")?;

    stage.scene("alice calls frank, who is off duty. His profile forwards the call to carol.")?;
    forwarded_call(stage)
}

fn forwarded_call(stage: &mut Stage<'_>) -> Outcome {
    let offer = stage.radio("alice").description()?;
    let first =
        stage.request("alice", Method::Invite, requests::private_call("alice", "frank", false, offer.clone()))?;
    let refusal = stage.expect("alice", "480 Temporarily Unavailable: 175 call is forwarded")?;
    stage.acknowledge("alice", &first, &refusal)?;
    stage.accept("alice", "MESSAGE: frank forwards to carol, user not available")?;

    let second = stage.request("alice", Method::Invite, requests::private_call("alice", "carol", true, offer))?;
    let invitation = stage.expect("carol", "INVITE: forwarded private call from alice")?;
    stage.respond("carol", &invitation, StatusCode::Ringing, Content::default())?;
    stage.expect("alice", "180 Ringing")?;
    pick_up(stage, "carol", &invitation)?;
    let answer = stage.expect("alice", "200 OK")?;
    stage.radio("alice").tune(&answer)?;
    let mut call = stage.acknowledge("alice", &second, &answer)?;
    ask(stage, "alice", Method::Message, requests::forwarding_outcome("alice", "frank", "carol"))?;
    stage.hear(&["alice", "carol"], "Floor Idle")?;
    take_floor(stage, "alice", &["carol"])?;

    stage.within(&mut call, Method::Bye, Content::default())?;
    stage.expect("alice", "200 OK")?;
    stage.accept("carol", "BYE").map(drop)
}

/// Takes an invitation at once, as a radio does.
fn answer(stage: &mut Stage<'_>, who: &'static str, meaning: &str) -> Outcome {
    let invitation = stage.expect(who, meaning)?;
    pick_up(stage, who, &invitation)
}

fn pick_up(stage: &mut Stage<'_>, who: &'static str, invitation: &Message) -> Outcome {
    stage.radio(who).tune(invitation)?;
    let answer = stage.radio(who).description()?;
    stage.respond(who, invitation, StatusCode::OK, Content::default().body(answer))?;
    stage.expect(who, "ACK").map(drop)
}

/// Asks for a floor that is idle, and talks.
fn take_floor(stage: &mut Stage<'_>, who: &'static str, listeners: &[&'static str]) -> Outcome {
    stage.signal(who, Kind::Request)?;
    stage.hear(&[who], GRANTED)?;
    stage.hear(listeners, &format!("Floor Taken: {who} talks"))?;
    stage.speak(who, listeners)
}

fn join(stage: &mut Stage<'_>, who: &'static str, group: &str) -> Outcome {
    log_on(stage, who)?;
    ask(stage, who, Method::Publish, requests::affiliate(who, group))
}

fn log_on(stage: &mut Stage<'_>, who: &'static str) -> Outcome {
    let token = stage.config.issue_token(&requests::id(who), SystemTime::now() + Duration::from_secs(3600));
    let token = token.map_err(|error| Failure::CouldNotRun(error.to_string()))?;
    ask(stage, who, Method::Publish, requests::log_on(who, &token))
}

/// A request that must succeed.
fn ask(stage: &mut Stage<'_>, who: &'static str, method: Method, content: Content) -> Outcome {
    stage.request(who, method, content)?;
    stage.expect(who, "200 OK").map(drop)
}
