//! The steps that wait: for an event, for some time, or for the server's answer.

use super::backlog::EVENTS;
use super::session::{Outcome, Session, Stop};
use crate::client::{EventKind, Id, Refusal};
use std::time::{Duration, Instant};

const DEFAULT_PATIENCE: &str = "10";
const LONGEST_WAIT: Duration = Duration::from_secs(365 * 86_400);

impl Session {
    pub async fn wait(&mut self, event: &str, seconds: Option<&str>) -> Outcome {
        let name = EVENTS.iter().find(|name| **name == event.replace('-', "_"));
        let name = name.ok_or_else(|| format!("{event:?} is no event; there are {}", EVENTS.join(", ")))?;
        let seconds = seconds.unwrap_or(DEFAULT_PATIENCE);
        if !self.until(duration(seconds)?, |session| session.backlog.has(name)).await? {
            return Err(Stop::Failed(format!("waited {seconds} s for {event}, in vain")));
        }
        self.backlog.take(name);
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

    /// Waits for the answer to a request, which must succeed.
    pub async fn answer_to(&mut self, request: Id, command: &str) -> Outcome {
        let refusal = self.outcome_of(request, command).await?;
        refusal.map_or(Ok(()), |refusal| Err(Stop::Failed(format!("{command}: refused: {refusal}"))))
    }

    /// Gives its refusal, if any. SIP's timers see to it that there is an answer.
    pub async fn outcome_of(&mut self, request: Id, command: &str) -> Outcome<Option<Refusal>> {
        self.asked = Some((request, command.into()));
        loop {
            match self.advance(None).await? {
                Some(EventKind::Done { id }) if id == request => return Ok(None),
                Some(EventKind::Refused { id, refusal }) if id == request => return Ok(Some(refusal)),
                _ => {}
            }
        }
    }
}

fn duration(seconds: &str) -> Result<Duration, String> {
    let duration = seconds.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.map(|duration| duration.min(LONGEST_WAIT)).ok_or_else(|| format!("{seconds:?} is not a number of seconds"))
}
