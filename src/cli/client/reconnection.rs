//! Getting back to a server that has restarted, for a user at a terminal.

use super::backlog::Backlog;
use super::input::Lines;
use super::session::{FIRST_ANSWER, Outcome, Session, Stop};
use serde_json::json;
use std::io;
use std::time::{Duration, Instant};
use tokio::time::{sleep, timeout};

/// As long as a server that has restarted keeps a client's groups.
const RECONNECTION_TIME: Duration = Duration::from_secs(120);
const RETRY_TIME: Duration = Duration::from_secs(1);
/// A connection that is lost again so soon has most likely gone to another run as the same user, which would take it back.
const RIVALRY_TIME: Duration = Duration::from_secs(5);

impl Session {
    /// Tells whether to go on, which a user who quits meanwhile does not.
    pub async fn reconnect(&mut self, lines: &mut Lines, mut error: io::Error) -> Outcome<bool> {
        if self.reconnected.is_some_and(|at| at.elapsed() < RIVALRY_TIME) {
            return Err(Stop::Unreachable(error));
        }
        self.tell(&format!("lost the server: {error}; trying again"), &json!({ "event": "disconnected" }))?;
        let (began, was_logged_on) = (Instant::now(), std::mem::take(&mut self.is_logged_on));
        let groups = self.affiliations.clone();
        self.burst = None;
        while began.elapsed() < RECONNECTION_TIME {
            tokio::select! {
                () = sleep(RETRY_TIME) => {}
                line = lines.receiver.recv() => match line {
                    Some(Ok(line)) if !matches!(line.trim(), "quit" | "exit") => {
                        self.screen.error("there is no connection to the server yet")?;
                    }
                    _ => return Ok(false),
                },
            }
            match timeout(2 * FIRST_ANSWER, self.resume(was_logged_on)).await {
                Ok(Ok(())) => {
                    self.reconnected = Some(Instant::now());
                    // A server that keeps no state has forgotten them.
                    if was_logged_on && self.affiliations != groups {
                        self.publish_affiliations(groups, "affiliate").await?;
                    }
                    return self.tell("connected again", &json!({ "event": "reconnected" })).map(|()| true);
                }
                Ok(Err(Stop::Unreachable(later))) => error = later,
                Ok(Err(stop)) => return Err(stop),
                Err(silence) => error = silence.into(),
            }
        }
        Err(Stop::Unreachable(error))
    }

    async fn resume(&mut self, logs_on: bool) -> Outcome {
        self.driver.reconnect().await.map_err(Stop::Unreachable)?;
        if !logs_on {
            return Ok(());
        }
        if let Some(watch) = self.watch.take() {
            self.driver.client().unwatch(watch);
            self.lost_watch = Some(watch);
        }
        self.backlog = Backlog::default();
        self.log_on().await
    }
}
