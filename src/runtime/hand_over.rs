//! Stopping so that the next server goes on with the calls: a standby, or this program when it is started again.

use super::FAREWELL_TIME;
use super::driver::Driver;
use super::held::Holding;
use super::store::{LeaseWatch, Writer};
use crate::service::core::Core;
use std::time::{Duration, Instant};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

/// How long new requests wait for those that have begun, ours among them, to be answered.
const SETTLING_TIME: Duration = Duration::from_secs(1);
/// How long the database has to take our notice, and then the standbys to see it.
const NOTICE_TIME: Duration = Duration::from_secs(1);
const READING_TIME: Duration = Duration::from_millis(120);

impl Driver {
    /// Whether a standby would take over at once.
    pub fn has_successor(&self) -> bool {
        self.lease().is_some_and(|lease| {
            let standing = lease.standing();
            standing.ready_standbys > 0 && !standing.has_ended && !standing.is_in_doubt()
        })
    }

    /// Serves as ever until a moment at which no call rings and no request awaits its answer. From then on new
    /// requests are held. Once `patience` completes, it takes the best moment that a second brings.
    pub async fn settle(&mut self, patience: impl Future<Output = ()>) {
        tracing::info!("waiting for a quiet moment to hand over");
        let mut patience = std::pin::pin!(patience);
        loop {
            let is_last_try = tokio::select! {
                () = &mut patience => true,
                () = self.run(is_quiet) => false,
            };
            self.give_notice().await;
            self.hold(Holding::NewRequests);
            // A client that has gone answers nothing, so that wait must not put the hand-over off.
            let _ = timeout(SETTLING_TIME, self.run(|core| is_quiet(core) && !core.is_delivering())).await;
            if is_quiet(&self.core) || is_last_try {
                return;
            }
            self.withdraw_notice();
        }
    }

    pub fn withdraw_notice(&mut self) {
        if let Some(lease) = self.lease() {
            lease.standing().is_leaving = false;
        }
        self.hold(Holding::Nothing);
    }

    /// Writes every call and all else that is left, and gives whether that has succeeded. `blank` takes the core's
    /// place, so that nothing more is said in the dialogs.
    pub async fn pass_on(&mut self, mut blank: Core) -> bool {
        let has_successor = self.has_successor();
        tracing::info!(calls = self.core.counts().calls, "handing over");
        let now = Instant::now();
        self.core.save_calls(now);
        self.core.end_unstored_calls(now, now);
        self.run(|_| true).await;
        blank.stand_by();
        // To free it takes long, so that is left until the end.
        let (_core, writer) = (std::mem::replace(&mut self.core, blank), self.writer.take());
        (self.is_standby, self.pulse) = (true, None);
        let finish = spawn_blocking(|| writer.is_none_or(Writer::finish));
        // With no standby, a request that gets no answer is repeated until the next process has started.
        if !has_successor {
            return finish.await.unwrap_or(false);
        }
        // 503 sends requests on to the standby. Speech is still relayed, until each party has been moved.
        self.hold(Holding::Nothing);
        let linger = async {
            let is_stored = finish.await.unwrap_or(false);
            sleep(FAREWELL_TIME).await;
            is_stored
        };
        tokio::select! {
            is_stored = linger => is_stored,
            () = self.run(|_| false) => false,
        }
    }

    /// The standbys then hold requests, so that one which they refuse is not refused here too.
    async fn give_notice(&mut self) {
        let Some(lease) = self.lease().cloned() else { return };
        lease.standing().is_leaving = true;
        let is_given = async {
            while !lease.standing().has_given_notice {
                sleep(Duration::from_millis(5)).await;
            }
            sleep(READING_TIME).await;
        };
        tokio::select! {
            _ = timeout(NOTICE_TIME, is_given) => {}
            () = self.run(|_| false) => {}
        }
    }

    fn lease(&self) -> Option<&LeaseWatch> {
        self.pulse.as_ref().map(|pulse| &pulse.lease)
    }
}

/// An alert that has been answered may still be on its way to the group.
fn is_quiet(core: &Core) -> bool {
    core.is_settled() && !core.is_fanning_out()
}
