//! `/v1/events`: one reader's stream of server-sent events.

use super::access::Caller;
use super::feed::{Event, Feed, Log};
use super::request::Request;
use super::response;
use crate::runtime::operations::{Operations, Queue};
use crate::runtime::refusal::Refusal;
use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use serde_json::json;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::{Instant, timeout_at};

/// Half of the listener's connections, so that the probes are always answered.
const MAX_READERS: usize = super::MAX_CONNECTIONS / 2;
/// Of those, for the administrator who is limited to no organisation.
const RESERVED: usize = 8;
/// It is within the life of a connection.
const LIFETIME: Duration = Duration::from_secs(50);
const CHUNK_BYTES: usize = 64 << 10;

struct Reader {
    log: watch::Receiver<Option<Log>>,
    organisation: Option<String>,
    /// The epoch, and the number of the next event.
    place: (u64, u64),
    /// What is yet to be sent of how things are, after a `reload`.
    present: VecDeque<Arc<Event>>,
    /// Whether the `ready` that follows those is due.
    is_starting: bool,
    end: Instant,
    operations: Arc<Operations>,
    headers: HeaderMap,
    _place: Option<OwnedSemaphorePermit>,
}

/// Changes, as server-sent events
///
/// With a `Last-Event-ID` that is recent enough it goes on from there. Else it begins with `reload` and how things are.
#[utoipa::path(
    get, path = "/v1/events",
    responses((status = OK, description = "Done", body = String, content_type = "text/event-stream"))
)]
pub(super) async fn events(
    Extension(feed): Extension<Arc<Feed>>,
    State(operations): State<Arc<Operations>>,
    headers: HeaderMap,
    request: Request,
) -> Result<Response, Refusal> {
    let (organisation, end) = (request.caller.organisation().map(String::from), Instant::now() + LIFETIME);
    let service =
        request.run_if_active(Queue::Probe, |operations, _| Ok(operations.snapshot().config.psi[0].clone())).await?;
    let crowded = || Refusal::limit_reached("too many others are reading the events");
    let _place =
        organisation.clone().map(|name| feed.places.of(name).try_acquire_owned()).transpose().map_err(|_| crowded())?;
    if feed.readers() >= MAX_READERS - if organisation.is_some() { RESERVED } else { 0 } {
        return Err(crowded());
    }
    let mut log = feed.subscribe();
    let kept = timeout_at(end, log.wait_for(Option::is_some)).await.ok().and_then(Result::ok);
    let current = kept.as_deref().and_then(Option::as_ref).ok_or_else(Refusal::standby)?;
    let resumed =
        last_place(&headers).filter(|(epoch, next)| *epoch == current.epoch && current.since(*next).is_some());
    let present = current.present().filter(|event| resumed.is_none() && event.is_for(organisation.as_deref()));
    let (present, place) = (present.cloned().collect(), resumed.unwrap_or((current.epoch, current.end)));
    drop(kept);

    let reload = format!("event: reload\ndata: {}\n\n", json!({ "organisation": organisation, "service": service }));
    let opening = format!("retry: 100\n\n{}", if resumed.is_none() { &reload } else { "" });
    let reader = Reader { log, organisation, place, present, is_starting: true, end, operations, headers, _place };
    let chunks = futures_util::stream::unfold((Some(opening), reader), async |(opening, mut reader)| {
        let chunk = if opening.is_some() { opening } else { reader.next().await };
        Some((Ok::<_, Infallible>(chunk?), (None, reader)))
    });
    Ok(response::text(StatusCode::OK, "text/event-stream", Body::from_stream(chunks)))
}

impl Reader {
    /// It ends the stream of a reader who has fallen out of the log, or whose token is good no more.
    async fn next(&mut self) -> Option<String> {
        let mut chunk = String::new();
        while chunk.len() < CHUNK_BYTES
            && let Some(event) = self.present.pop_front()
        {
            let _ = writeln!(chunk, "{}", event.text);
        }
        let (epoch, next) = &mut self.place;
        if self.present.is_empty() && std::mem::take(&mut self.is_starting) {
            let _ = writeln!(chunk, "event: ready\ndata: {{}}\nid: {epoch:x}-{next}\n");
        }
        while chunk.is_empty() && Instant::now() < self.end {
            for event in self.log.borrow_and_update().as_ref().filter(|log| log.epoch == *epoch)?.since(*next)? {
                *next += 1;
                if event.is_for(self.organisation.as_deref()) {
                    let _ = writeln!(chunk, "{}id: {epoch:x}-{next}\n", event.text);
                }
                if chunk.len() >= CHUNK_BYTES {
                    break;
                }
            }
            if chunk.is_empty() {
                timeout_at(self.end, self.log.changed()).await.ok()?.ok()?;
            }
        }
        let caller = Caller::identify(&self.headers, &self.operations.snapshot().config).ok()?;
        Some(chunk).filter(|chunk| !chunk.is_empty() && caller.organisation() == self.organisation.as_deref())
    }
}

fn last_place(headers: &HeaderMap) -> Option<(u64, u64)> {
    let (epoch, next) = headers.get("last-event-id")?.to_str().ok()?.split_once('-')?;
    Some((u64::from_str_radix(epoch, 16).ok()?, next.parse().ok()?))
}
