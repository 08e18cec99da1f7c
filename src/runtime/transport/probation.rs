//! The time in which a peer that cannot be known by its address must show who it is: a client by
//! registering, and a server by its certificate.

use super::places::Place;
use crate::sip::flow::Flow;
use std::io;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

const PROOF_TIME: Duration = Duration::from_secs(30);
/// What is allowed while others wait to be accepted.
const CROWDED_PROOF_TIME: Duration = Duration::from_secs(5);
/// Lets the answer to a de-registration leave.
const FAREWELL_TIME: Duration = Duration::from_millis(100);

/// Ends when the connection must. A peer that is known no more, as a client that has de-registered,
/// has the same time again if a place is free.
pub(super) async fn run(mut is_known: watch::Receiver<bool>, flow: Flow, mut place: Place) -> io::Error {
    let places = place.of.clone();
    loop {
        let began = Instant::now();
        loop {
            tokio::select! {
                biased;
                () = until(&mut is_known, true) => break,
                _ = &mut place.eviction => return io::Error::other("its address holds too many pending connections"),
                () = sleep(CROWDED_PROOF_TIME) => {}
            }
            if places.are_taken() || began.elapsed() >= PROOF_TIME {
                return io::Error::other("the peer did not show who it is in time");
            }
        }
        place.pass();
        until(&mut is_known, false).await;
        let Some(next) = places.try_take(flow) else {
            sleep(FAREWELL_TIME).await;
            return io::Error::other("the peer is known no more, and limits.pending_connections is reached");
        };
        place = next;
    }
}

/// Once the table has let go of the connection, its peer stays as it was.
pub(super) async fn until(is_known: &mut watch::Receiver<bool>, wanted: bool) {
    if is_known.wait_for(|is_known| *is_known == wanted).await.is_err() {
        std::future::pending::<()>().await;
    }
}
