//! The steps that wait: for an event, for some time, or for the server's answer.

use super::session::{Outcome, Session, Stop};
use crate::client::{EventKind, Id};
use serde_json::Value;
use std::time::{Duration, Instant};

const DEFAULT_PATIENCE: &str = "10";
const LONGEST_WAIT: Duration = Duration::from_secs(365 * 86_400);

/// What `wait` takes: the `event` of a line of JSON, or the `state` of a floor.
const EVENTS: &[&str] = &[
    "incoming",
    "ringing",
    "connected",
    "priority_changed",
    "informed",
    "ended",
    "floor",
    "granted",
    "taken",
    "idle",
    "denied",
    "revoked",
    "queued",
    "speech",
    "heard",
    "affiliations",
    "aliases",
    "settings",
    "members",
    "holders",
    "roster",
    "regrouped",
    "regroup_cancelled",
    "emergency",
    "redirected",
    "redirection_outcome",
    "forwarding",
    "call_back",
    "call_back_confirmed",
    "affiliation_advice",
    "notice",
];

/// How often each of [`EVENTS`] has happened since the last command began, and has not been waited for.
#[derive(Default)]
pub(super) struct Backlog([u64; EVENTS.len()]);

impl Backlog {
    pub fn add(&mut self, event: &Value) {
        for (name, count) in EVENTS.iter().zip(&mut self.0) {
            *count += u64::from(event["event"] == *name || event["floor"]["state"] == *name);
        }
    }

    pub fn has(&self, event: &str) -> bool {
        EVENTS.iter().zip(self.0).any(|(name, count)| *name == event && count > 0)
    }
}

impl Session {
    pub async fn wait(&mut self, event: &str, seconds: Option<&str>) -> Outcome {
        let index = EVENTS.iter().position(|name| *name == event.replace('-', "_"));
        let index = index.ok_or_else(|| format!("{event:?} is no event; there are {}", EVENTS.join(", ")))?;
        let seconds = seconds.unwrap_or(DEFAULT_PATIENCE);
        if !self.until(duration(seconds)?, |session| session.backlog.0[index] > 0).await? {
            return Err(Stop::Failed(format!("waited {seconds} s for {event}, in vain")));
        }
        self.backlog.0[index] -= 1;
        Ok(())
    }

    pub async fn sleep(&mut self, seconds: &str) -> Outcome {
        self.until(duration(seconds)?, |_| false).await.map(drop)
    }

    /// Tells whether the condition came to hold in time.
    pub async fn until(&mut self, patience: Duration, holds: impl Fn(&Self) -> bool) -> Outcome<bool> {
        let deadline = Instant::now() + patience;
        while !holds(self) {
            if Instant::now() >= deadline {
                return Ok(false);
            }
            self.advance(Some(deadline)).await?;
        }
        Ok(true)
    }

    /// Waits for the answer to a request. SIP's timers see to it that there is one.
    pub async fn answer_to(&mut self, request: Id, command: &str) -> Outcome {
        self.asked = Some((request, command.into()));
        loop {
            match self.advance(None).await? {
                Some(EventKind::Done { id }) if id == request => return Ok(()),
                Some(EventKind::Refused { id, refusal }) if id == request => {
                    return Err(Stop::Failed(format!("{command}: refused: {refusal}")));
                }
                _ => {}
            }
        }
    }
}

fn duration(seconds: &str) -> Result<Duration, String> {
    let duration = seconds.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.map(|duration| duration.min(LONGEST_WAIT)).ok_or_else(|| format!("{seconds:?} is not a number of seconds"))
}
