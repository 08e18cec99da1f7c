//! A request that has found its handler: the checks that all must pass, its values, and where its work is done.

use super::access::{Access, Caller};
use crate::config::sheet::MAX_FILE_BYTES;
use crate::runtime::operations::{Operations, Queue};
use crate::runtime::provision::Attribution;
use crate::runtime::refusal::Refusal;
use crate::support::Window;
use axum::RequestPartsExt;
use axum::body::Body;
use axum::extract::{FromRequest, RawPathParams};
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;
/// A group of fifty thousand fits.
const MAX_BODY_BYTES: usize = 4 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
const FILE_TIMEOUT: Duration = Duration::from_secs(50);
/// A core that does not answer a probe in this time is not healthy.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

/// What a route asks of its requests.
#[derive(Debug, Clone)]
pub(super) struct Rules {
    pub access: Access,
    /// The names that the query may have.
    pub parameters: Arc<[String]>,
    /// If the body is a file, which may be large: the turns to send one.
    pub uploads: Option<Arc<Semaphore>>,
}

#[derive(Debug, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Search {
    /// Only those whose ID or alias has this text, in any case
    search: Option<String>,
}

impl Search {
    pub fn of(request: &Request) -> Result<Self, Refusal> {
        Ok(Self { search: request.parameter::<String>("search")?.map(|text| text.trim().to_lowercase()) })
    }

    pub fn finds(&self, id: &str, alias: Option<&str>) -> bool {
        let has =
            |wanted: &str| [id, alias.unwrap_or_default()].iter().any(|text| text.to_lowercase().contains(wanted));
        self.search.as_deref().is_none_or(|wanted| wanted.is_empty() || has(wanted))
    }
}

/// Every handler takes one, for extracting it is what applies the route's [`Rules`].
#[derive(Debug)]
pub(super) struct Request {
    operations: Arc<Operations>,
    pub caller: Caller,
    caller_name: String,
    /// What stands for the variable parts of the route's path.
    pub ids: Vec<String>,
    query: BTreeMap<String, String>,
    body: Bytes,
    _upload: Option<OwnedSemaphorePermit>,
}

/// What a handler does. It may block, for it runs neither on the core's thread nor on that of the connections.
pub(super) trait Work<T>: FnOnce(&Operations, &Request) -> Result<T, Refusal> + Send + 'static {}

impl<T, F: FnOnce(&Operations, &Request) -> Result<T, Refusal> + Send + 'static> Work<T> for F {}

impl FromRequest<Arc<Operations>> for Request {
    type Rejection = Refusal;

    async fn from_request(request: axum::extract::Request, operations: &Arc<Operations>) -> Result<Self, Refusal> {
        let (mut head, body) = request.into_parts();
        let rules: Rules = head.extensions.remove().expect("the router gives every route its rules");
        let caller = head.extensions.remove().unwrap_or(Caller::Stranger);
        let ids: RawPathParams = head.extract().await.map_err(|_| Refusal::bad_request("the path is not UTF-8"))?;
        let ids = ids.iter().map(|(_, id)| id.to_owned()).collect();
        caller.check(rules.access)?;
        let (_upload, body) = match rules.uploads {
            Some(turns) => (turns.acquire_owned().await.ok(), read_within(body, MAX_FILE_BYTES, FILE_TIMEOUT).await?),
            None => (None, read_body(body).await?),
        };
        let query = read_query(head.uri.query().unwrap_or_default(), &rules.parameters)?;
        Ok(Self { operations: operations.clone(), caller_name: caller.name(), caller, ids, query, body, _upload })
    }
}

impl Request {
    /// For work that a standby does too.
    pub async fn run<T: Send + 'static>(self, queue: Queue, work: impl Work<T>) -> Result<T, Refusal> {
        let operations = self.operations.clone();
        let outcome = operations.run(queue, move |operations| work(operations, &self));
        match queue {
            Queue::Probe => {
                timeout(PROBE_TIMEOUT, outcome).await.map_err(|_| Refusal::unavailable("the core does not answer"))?
            }
            _ => outcome.await,
        }
    }

    /// For work that needs the state, which a standby does not have.
    pub async fn run_if_active<T: Send + 'static>(self, queue: Queue, work: impl Work<T>) -> Result<T, Refusal> {
        self.run(queue, |operations, request| {
            if operations.link.ask(|driver| driver.is_standby)? {
                return Err(Refusal::standby());
            }
            work(operations, request)
        })
        .await
    }

    /// The last variable part of the path.
    pub fn id(&self) -> &str {
        self.ids.last().map_or("", String::as_str)
    }

    pub fn attribution(&self, action: &'static str) -> Attribution<'_> {
        Attribution { by: &self.caller_name, action }
    }

    pub fn parameter<T: TryFrom<String, Error: Display>>(&self, name: &str) -> Result<Option<T>, Refusal> {
        let value = self.query.get(name).cloned().map(T::try_from).transpose();
        value.map_err(|advice| Refusal::bad_request(format_args!("`{name}`: {advice}")))
    }

    pub fn window(&self) -> Result<Window, Refusal> {
        let limit = self.query.get("limit").map_or(Some(DEFAULT_LIMIT), |limit| limit.parse().ok());
        let limit = limit.filter(|limit| (1..=MAX_LIMIT).contains(limit));
        let limit =
            limit.ok_or_else(|| Refusal::bad_request(format_args!("`limit`: write a number from 1 to {MAX_LIMIT}")))?;
        Ok(Window { after: self.query.get("after").cloned(), limit })
    }

    pub fn flag(&self, name: &str) -> Result<bool, Refusal> {
        let value = self.query.get(name).map_or(Ok(false), |value| value.parse());
        value.map_err(|_| Refusal::bad_request(format_args!("`{name}`: write true or false")))
    }

    pub fn file(&self) -> &[u8] {
        &self.body
    }

    /// Windows tools put a byte-order mark before it.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        serde_json::from_slice(self.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.body)).map_err(|error| {
            match error.is_data() {
                true => Refusal::invalid(error),
                false => Refusal::bad_request(format_args!("the body is not JSON in UTF-8: {error}")),
            }
        })
    }
}

pub(in crate::runtime) async fn read_body(body: Body) -> Result<Bytes, Refusal> {
    read_within(body, MAX_BODY_BYTES, BODY_TIMEOUT).await
}

async fn read_within(body: Body, bytes: usize, time: Duration) -> Result<Bytes, Refusal> {
    match timeout(time, Limited::new(body, bytes).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            Err(Refusal::too_large(format_args!("the body is larger than {} MiB", bytes >> 20)))
        }
        Ok(Err(_)) => Err(Refusal::bad_request("the body is broken off")),
        Err(_) => Err(Refusal::timeout(format_args!("the body did not come within {} s", time.as_secs()))),
    }
}

/// A misspelt filter would silently give too much, so it is refused.
fn read_query(query: &str, known: &[String]) -> Result<BTreeMap<String, String>, Refusal> {
    let query: BTreeMap<String, String> = form_urlencoded::parse(query.as_bytes()).into_owned().collect();
    if let Some(name) = query.keys().find(|name| !known.contains(name)) {
        let known = if known.is_empty() { "none".into() } else { known.join(", ") };
        return Err(Refusal::bad_request(format_args!("unknown parameter {name:?}; this route takes {known}")));
    }
    Ok(query)
}

pub(super) fn bad_cursor() -> Refusal {
    Refusal::bad_request("`after`: give the `next` of an earlier page of this list")
}
