//! The demo's script. Each expectation is the meaning that the real message must have.

use super::stage::{Outcome, Stage, id};
use crate::body::Field;
use crate::cli::Failure;
use crate::client::{AnswerMode, Channel, Client, Dial, McpttId, Redirection, Target, Topic};
use std::time::{Duration, SystemTime};

pub(super) const CAST: &[&str] = &["alice", "server", "bob", "carol", "erin"];

const CALL_ON_FLOOD: &str = "INVITE: prearranged call on flood from bob";
const FLOOR: Option<Channel> = Some(Channel::Floor);
const GRANTED: &str = "Floor Granted: for 30 s, priority 5";

pub(super) fn play(stage: &mut Stage<'_>) -> Outcome {
    stage.scene("A dispatcher, a fire engine and an ambulance log on, and the crews affiliate.")?;
    log_on(stage, "alice")?;
    join(stage, "bob", "fire")?;
    join(stage, "carol", "medic")?;
    ask(stage, "bob", |bob| bob.watch(Topic::Affiliations))?;
    stage.accept("bob", "NOTIFY: affiliated to fire")?;

    stage.scene("A flood: alice regroups fire and medic.")?;
    ask(stage, "alice", |alice| alice.regroup(&id("flood"), &id("template"), &[id("fire"), id("medic")]))?;
    for member in ["bob", "carol"] {
        stage.accept(member, "MESSAGE: regroup flood = fire + medic")?;
    }
    stage.accept("bob", "NOTIFY: affiliated to fire, flood")?;

    stage.scene("bob calls on the regroup, and reaches the other agency.")?;
    stage.command("bob", |bob| bob.call(Dial::group(id("flood"))))?;
    answer(stage, "carol", CALL_ON_FLOOD)?;
    stage.accept("bob", "200 OK")?;
    stage.hear(&["bob", "carol"], "Floor Idle")?;
    take_floor(stage, "bob", &["carol"])?;

    stage.scene("erin comes late. She affiliates to medic, and is brought into the regroup and its call.")?;
    join(stage, "erin", "medic")?;
    stage.accept("erin", "MESSAGE: regroup flood = fire + medic")?;
    answer(stage, "erin", CALL_ON_FLOOD)?;
    stage.hear(&["erin"], "Floor Taken: bob talks")?;
    stage.speak("bob", &["carol", "erin"])?;

    stage.scene("carol presses to talk while bob has the floor, and gets it when he lets go.")?;
    stage.in_call("carol", FLOOR, Client::request_floor)?;
    stage.hear(&["carol"], "Floor Queue Position Info: position 1")?;
    stage.in_call("bob", FLOOR, Client::release_floor)?;
    stage.hear(&["carol"], GRANTED)?;
    stage.hear(&["bob", "erin"], "Floor Taken: carol talks")?;
    stage.speak("carol", &["bob", "erin"])?;
    stage.in_call("carol", FLOOR, Client::release_floor)?;
    stage.hear(&["bob", "carol", "erin"], "Floor Idle")?;

    stage.scene("The water falls: alice cancels the regroup, which ends its call.")?;
    ask(stage, "alice", |alice| alice.cancel_regroup(&id("flood")))?;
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
    let ring = |callee| Dial::private(Target::User(id(callee))).answer_mode(AnswerMode::Manual);
    stage.command("alice", move |alice| alice.call(ring("frank")))?;
    stage.accept("alice", "480 Temporarily Unavailable: 175 call is forwarded")?;
    stage.accept("alice", "MESSAGE: frank forwards to carol, user not available")?;

    stage.command("alice", move |alice| alice.call(ring("carol").with(Field::CallForwarding, true)))?;
    stage.accept("carol", "INVITE: forwarded private call from alice")?;
    stage.expect("alice", "180 Ringing")?;
    stage.in_call("carol", None, Client::answer)?;
    stage.expect("carol", "ACK")?;
    stage.accept("alice", "200 OK")?;
    let forwarding = Redirection { by: id("frank"), to: id("carol"), alias: None, is_transfer: false, reason: None };
    ask(stage, "alice", move |alice| alice.report(&forwarding, true))?;
    stage.hear(&["alice", "carol"], "Floor Idle")?;
    take_floor(stage, "alice", &["carol"])?;

    stage.in_call("alice", None, Client::hang_up)?;
    stage.expect("alice", "200 OK")?;
    stage.accept("carol", "BYE")
}

/// An invitation that is taken at once, as a radio does.
fn answer(stage: &mut Stage<'_>, who: &str, meaning: &str) -> Outcome {
    stage.accept(who, meaning)?;
    stage.expect(who, "ACK")
}

/// Asks for a floor that is idle, and talks.
fn take_floor(stage: &mut Stage<'_>, who: &str, listeners: &[&str]) -> Outcome {
    stage.in_call(who, FLOOR, Client::request_floor)?;
    stage.hear(&[who], GRANTED)?;
    stage.hear(listeners, &format!("Floor Taken: {who} talks"))?;
    stage.speak(who, listeners)
}

fn join(stage: &mut Stage<'_>, who: &str, group: &str) -> Outcome {
    log_on(stage, who)?;
    let group = id(group);
    ask(stage, who, |client| client.affiliate(&[group]))
}

fn log_on(stage: &mut Stage<'_>, who: &str) -> Outcome {
    let token = stage.config.issue_token(id::<McpttId>(who).as_str(), SystemTime::now() + Duration::from_secs(3600));
    let token = token.map_err(|error| Failure::CouldNotRun(error.to_string()))?;
    ask(stage, who, move |client| client.log_on(&token))
}

/// A request that must succeed.
fn ask<T>(stage: &mut Stage<'_>, who: &str, command: impl FnOnce(&mut Client) -> T + Send + 'static) -> Outcome {
    stage.command(who, command)?;
    stage.expect(who, "200 OK")
}
