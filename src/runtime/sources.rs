//! Fetches the documents that the core asks for from other servers (RFC 4825), on the operations thread.

use super::fetch;
use super::operations::{Operations, Queue};
use super::provision::ConfigSnapshot;
use crate::config::{FetchedDocument, XcapAccess};
use crate::directory::{Subject, bare_tag};
use crate::service::{Fetch, FetchOutcome};
use crate::support::Throttle;
use reqwest::header::{ACCEPT, CONTENT_TYPE, ETAG};
use reqwest::{Client, StatusCode};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;
use tokio::sync::{Semaphore, mpsc};

/// Of all the documents of one subject. A group of 10,000 takes about a megabyte.
const MAX_BYTES: usize = 8 << 20;
/// From one source at once.
const MAX_FETCHES: usize = 16;

/// What came of the fetches.
#[derive(Debug, Default)]
pub(super) struct FetchCounts {
    pub good: AtomicU64,
    pub absent: AtomicU64,
    pub failed: AtomicU64,
    pub unusable: AtomicU64,
    throttle: Mutex<Throttle>,
}

#[derive(Debug)]
enum Fault {
    /// No document came.
    Failed(String),
    Unusable(String),
}

/// One source.
#[derive(Debug)]
struct Server {
    access: XcapAccess,
    client: Result<Client, String>,
    turns: Semaphore,
}

/// The core asks for each subject once at a time, which bounds the queue.
pub(super) async fn run(operations: Arc<Operations>, mut orders: mpsc::UnboundedReceiver<Fetch>) {
    let (mut known, mut servers) = (Arc::default(), Vec::new());
    while let Some(order) = orders.recv().await {
        let snapshot = operations.snapshot();
        // A reload may have changed a token or the authorities.
        if !Arc::ptr_eq(&known, &snapshot.config.source_access) {
            (known, servers) = (snapshot.config.source_access.clone(), connect(&snapshot));
        }
        let server = snapshot.config.directory.source_of(&order.subject).and_then(|number| servers.get(number));
        tokio::spawn(carry_out(operations.clone(), server.cloned(), order));
    }
}

fn connect(ConfigSnapshot { config, .. }: &ConfigSnapshot) -> Vec<Arc<Server>> {
    let server = |access: &XcapAccess| Server {
        client: fetch::client(config, &access.root),
        access: access.clone(),
        turns: Semaphore::new(MAX_FETCHES),
    };
    config.source_access.iter().map(server).map(Arc::new).collect()
}

async fn carry_out(operations: Arc<Operations>, server: Option<Arc<Server>>, order: Fetch) {
    // The turn is kept until the documents are let go.
    let (_turn, documents) = match &server {
        Some(server) => (server.turns.acquire().await.ok(), server.get_all(&order).await),
        None => (None, Err(Fault::Failed("it has no source any more".into()))),
    };
    let finish = move |operations: &Operations| {
        let (subject, counts) = (order.subject, &operations.counters.fetches);
        let adopted = documents.and_then(|documents| {
            let count = if documents.is_empty() { &counts.absent } else { &counts.good };
            operations.provisioner().adopt(&subject, documents).map_err(|refusal| Fault::Unusable(refusal.message))?;
            count.fetch_add(1, Relaxed);
            Ok(())
        });
        let outcome = adopted.map_or_else(|fault| counts.report(&subject, fault), |()| FetchOutcome::Done);
        operations.link.ask(move |driver| driver.core.handle_fetched(Instant::now(), &subject, outcome))
    };
    // It fails only as the server stops.
    let _ = operations.run(Queue::Provision, finish).await;
}

impl FetchCounts {
    fn report(&self, subject: &Subject, fault: Fault) -> FetchOutcome {
        let (count, verb, cause) = match fault {
            Fault::Failed(cause) => (&self.failed, "fetch", cause),
            Fault::Unusable(cause) => (&self.unusable, "use", cause),
        };
        count.fetch_add(1, Relaxed);
        if self.throttle.lock().unwrap_or_else(PoisonError::into_inner).allows(Instant::now()) {
            let cause: String = cause.chars().take(500).collect();
            tracing::warn!(cause, "cannot {verb} the documents of the {subject}; any older copy stays");
        }
        FetchOutcome::Failed
    }
}

impl Server {
    async fn get_all(&self, Fetch { subject, names }: &Fetch) -> Result<Vec<FetchedDocument>, Fault> {
        let (mut documents, mut room) = (Vec::new(), MAX_BYTES);
        for name in names {
            if let Some(document) = self.get(subject, name, room).await? {
                room -= document.text.len();
                documents.push(document);
            }
        }
        Ok(documents)
    }

    /// `None` if there is no such document.
    async fn get(&self, subject: &Subject, name: &str, limit: usize) -> Result<Option<FetchedDocument>, Fault> {
        let (client, mut url) = (self.client.clone().map_err(Fault::Failed)?, self.access.root.clone());
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(subject.folder()).push(name);
        }
        let mut request = client.get(url).header(ACCEPT, format!("{}, */*;q=0.5", subject.usage().media_type));
        if let Some(token) = &self.access.token {
            request = request.bearer_auth(&token.0);
        }
        let response = request.send().await.map_err(|error| Fault::Failed(fetch::cause(error)))?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_FOUND => return Ok(None),
            status => return Err(Fault::Failed(format!("the answer is {status}"))),
        }
        let field = |name| response.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let (tag, media_type) = (bare_tag(field(ETAG)), field(CONTENT_TYPE).split(';').next().unwrap_or_default());
        // Servers disagree on the names of these types, so any XML will do, and its root element decides.
        if !media_type.trim().to_ascii_lowercase().ends_with("xml") {
            return Err(Fault::Unusable(format!("its type is {media_type:?}, which is not XML")));
        }
        let body = fetch::body(response, limit).await.map_err(Fault::Unusable)?;
        let text = String::from_utf8(body).map_err(|_| Fault::Unusable("it is not UTF-8".into()))?;
        Ok(Some(FetchedDocument { name: name.into(), tag, text }))
    }
}
