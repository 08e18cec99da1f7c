//! The time in which a peer that cannot be known by its address must show who it is: a client by
//! registering, and a server by its certificate.

use std::io;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::{Instant, timeout};

const PROOF_TIME: Duration = Duration::from_secs(30);
/// What is allowed while others wait to be accepted.
const CROWDED_PROOF_TIME: Duration = Duration::from_secs(5);

/// Ends when the connection must. `place` is one of the listener's `limits.pending_connections`.
/// A peer that is known no more, as a client that has de-registered, has the same time again.
pub(super) async fn run(mut is_known: watch::Receiver<bool>, place: OwnedSemaphorePermit) -> io::Error {
    let mut place = Some(place);
    loop {
        let began = Instant::now();
        while timeout(CROWDED_PROOF_TIME, until(&mut is_known, true)).await.is_err() {
            let is_crowded = place.as_ref().is_some_and(|place| place.semaphore().available_permits() == 0);
            if is_crowded || began.elapsed() >= PROOF_TIME {
                return io::Error::other("the peer did not show who it is in time");
            }
        }
        place = None;
        until(&mut is_known, false).await;
    }
}

/// Once the table has let go of the connection, its peer stays as it was.
pub(super) async fn until(is_known: &mut watch::Receiver<bool>, wanted: bool) {
    if is_known.wait_for(|is_known| *is_known == wanted).await.is_err() {
        std::future::pending::<()>().await;
    }
}
