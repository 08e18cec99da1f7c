//! Slow work that goes on between commands, so that speech never waits for it.

use std::pin::Pin;

/// At most one job. It makes progress while its [`outcome`](Self::outcome) is awaited.
pub(super) struct Background<T>(Option<Pin<Box<dyn Future<Output = T>>>>);

impl<T> Default for Background<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Background<T> {
    pub fn start(&mut self, job: impl Future<Output = T> + 'static) {
        self.0 = Some(Box::pin(job));
    }

    pub fn is_running(&self) -> bool {
        self.0.is_some()
    }

    /// With no job it never comes. If the wait is cancelled, the job stays.
    pub async fn outcome(&mut self) -> T {
        let Some(job) = &mut self.0 else { return std::future::pending().await };
        let outcome = job.await;
        self.0 = None;
        outcome
    }
}
