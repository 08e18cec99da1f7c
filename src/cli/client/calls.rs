//! The commands that make a call, and talk in it.

use super::session::{Outcome, Session, Stop};
use super::speech::Burst;
use crate::client::{AnswerMode, CallError, Dial, EndReason, EventKind, FloorEvent, GroupId, Id, Priority, Target};
use crate::directory::GroupKind;
use std::time::{Duration, Instant};

/// The warnings "call is forwarded" and "call forwarding due to migration" (TS 24.379 §4.4.2).
const FORWARDED: [u16; 2] = [175, 191];
/// How long after such a warning the server has to say where to.
const REDIRECTION_TIME: Duration = Duration::from_secs(5);

impl Session {
    /// The call with this number; or else the selected one; or else the newest.
    pub fn call_numbered(&mut self, number: Option<&str>) -> Result<Id, String> {
        let calls = self.driver.client().calls();
        match number {
            Some(number) => {
                calls.into_iter().find(|call| call.to_string() == number).ok_or(format!("there is no call {number}"))
            }
            None => self
                .selected
                .filter(|call| calls.contains(call))
                .or(calls.last().copied())
                .ok_or("there is no call".into()),
        }
    }

    /// The call with this number, or else the one that has rung longest.
    pub fn ringing_call(&mut self, number: Option<&str>) -> Result<Id, String> {
        match number {
            Some(_) => self.call_numbered(number),
            None => self.ringing.first().copied().ok_or("no call is ringing".into()),
        }
    }

    /// A script goes on once the call rings or is up, wherever it is forwarded to.
    pub async fn call(&mut self, dial: Dial) -> Outcome {
        let mut placed = self.driver.client().call(dial);
        self.selected = None;
        let mut deadline = None;
        while self.is_script {
            match self.advance(deadline).await? {
                Some(EventKind::Ringing { call } | EventKind::Connected { call, .. }) if call == placed => break,
                Some(EventKind::Redirected { redirection, call: Some(call) }) if !redirection.is_transfer => {
                    (placed, deadline) = (call, None);
                }
                Some(EventKind::Ended { call, reason }) if call == placed => match reason {
                    EndReason::Refused(refusal) if refusal.warning.is_some_and(|it| FORWARDED.contains(&it)) => {
                        deadline = Some(Instant::now() + REDIRECTION_TIME);
                    }
                    reason => return Err(Stop::Failed(format!("the call failed: {reason}"))),
                },
                _ if deadline.is_some_and(|deadline| deadline <= Instant::now()) => {
                    return Err(Stop::Failed("the call was forwarded, but the server did not say to whom".into()));
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub fn dial(&self, words: &[&str]) -> Result<Dial, String> {
        let names = &self.names;
        let (mut dial, mut options) = match words {
            ["private", user, options @ ..] => (Dial::private(Target::User(names.one(user)?)), options),
            ["alias", alias, options @ ..] => (Dial::private(Target::Alias(names.one(alias)?)), options),
            ["group", group, options @ ..] => (Dial::group(names.one(group)?), options),
            ["chat", group, options @ ..] => (Dial::chat(names.one(group)?), options),
            ["first", users @ ..] if !users.is_empty() => (Dial::first_to_answer(&names.all(users)?), &[][..]),
            ["emergency", name, options @ ..] => (self.dial_by_name(name)?.priority(Priority::Emergency), options),
            [name, options @ ..] => (self.dial_by_name(name)?, options),
            [] => return Err("say whom to call".into()),
        };
        while let Some(option) = options.split_off_first() {
            dial = match *option {
                "emergency" => dial.priority(Priority::Emergency),
                "peril" => dial.priority(Priority::ImminentPeril),
                "alert" => dial.alerting(),
                "broadcast" => dial.broadcast(),
                "manual" => dial.answer_mode(AnswerMode::Manual),
                "auto" => dial.answer_mode(AnswerMode::Automatic),
                "forced" => dial.forced(),
                "duplex" => dial.without_floor_control(),
                "as" => dial.as_alias(names.one(options.split_off_first().ok_or("say as which alias to call")?)?),
                other => return Err(format!("{other:?} is no option of a call; help lists them")),
            };
        }
        Ok(dial)
    }

    fn dial_by_name(&self, name: &str) -> Result<Dial, String> {
        let group: GroupId = self.names.one(name)?;
        let is_ours = self.affiliations.contains(&group) || self.regroup.as_ref() == Some(&group);
        Ok(match self.names.kind_of(&group) {
            Some(GroupKind::Chat) => Dial::chat(group),
            None if !is_ours => Dial::private(self.names.target(name)?),
            _ => Dial::group(group),
        })
    }

    /// A script goes on once the file has been sent or, if there is none, once the floor is granted.
    pub async fn talk(&mut self, file: Option<&str>) -> Outcome {
        let ours = self.call_numbered(None)?;
        let mut burst = Burst::new(ours, file)?;
        match self.driver.client().request_floor(ours) {
            Err(CallError::NoFloorControl) => burst.due = Some(Instant::now()),
            Ok(()) if self.driver.client().has_floor(ours) => burst.due = Some(Instant::now()),
            outcome => outcome?,
        }
        match self.burst.take() {
            Some(earlier) if earlier.call == ours => burst.due = earlier.due,
            Some(earlier) => drop(self.driver.client().release_floor(earlier.call)),
            None => {}
        }
        self.burst = Some(burst);
        while self.is_script && self.burst.as_ref().is_some_and(|burst| file.is_some() || burst.due.is_none()) {
            // The end of the file is no event, so an event that ends the burst cuts it short.
            match self.advance(None).await? {
                Some(EventKind::Floor { floor: FloorEvent::Idle, .. }) if self.burst.is_none() => {
                    return Err(Stop::Failed("could not talk: the server took the floor back".into()));
                }
                Some(event) if self.burst.is_none() => return Err(Stop::Failed(format!("could not talk: {event}"))),
                _ => {}
            }
        }
        Ok(())
    }

    pub fn release(&mut self) -> Outcome {
        let call = match self.burst.take() {
            Some(burst) => burst.call,
            None => self.call_numbered(None)?,
        };
        match self.driver.client().release_floor(call) {
            Err(CallError::NoFloorControl) => Ok(()),
            outcome => Ok(outcome?),
        }
    }
}
