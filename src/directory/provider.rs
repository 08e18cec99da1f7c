//! What OpenID Connect discovery has found out about the identity provider.

use super::key_set::{self, Key};
use serde::{Deserialize, Serialize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

/// A token that names no key is tried with each, on the core's thread.
const MAX_KEYS: usize = 64;

/// The provider's word at one time. Its JSON is a record of the store.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Provider {
    pub issuer: String,
    pub authorization_endpoint: Option<String>,
    pub token_endpoint: Option<String>,
    /// The key set, as it came.
    pub jwks: String,
    /// In seconds since 1970.
    pub fetched: u64,
}

/// The last good word of one issuer. All clones of a configuration share it, so that new keys need no reload.
pub(crate) struct Discovery {
    pub issuer: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    provider: Option<Arc<Provider>>,
    keys: Arc<[Key]>,
    /// Whether a token has come that none of the keys verifies.
    is_doubted: bool,
    fetcher: Option<Waker>,
}

impl Provider {
    /// Those for authorisation and for tokens.
    pub fn endpoints(&self) -> [Option<&str>; 2] {
        [self.authorization_endpoint.as_deref(), self.token_endpoint.as_deref()]
    }
}

impl Discovery {
    pub fn new(issuer: String) -> Self {
        Self { issuer, state: Mutex::default() }
    }

    pub fn provider(&self) -> Option<Arc<Provider>> {
        self.state().provider.clone()
    }

    /// Puts it in force, and gives the number of its keys. After an error the earlier one stays.
    pub fn adopt(&self, provider: Provider) -> Result<usize, String> {
        let keys = key_set::read(&provider.jwks)?;
        if keys.len() > MAX_KEYS {
            return Err(format!("it has more than {MAX_KEYS} signing keys"));
        }
        let mut state = self.state();
        (state.provider, state.keys) = (Some(Arc::new(provider)), keys.into());
        Ok(state.keys.len())
    }

    /// The same for one from the store, unless it is another issuer's or a standby has fetched a later one.
    pub fn restore(&self, stored: Provider) -> bool {
        stored.issuer == self.issuer
            && self.provider().is_none_or(|own| own.fetched < stored.fetched)
            && self.adopt(stored).is_ok()
    }

    /// It is ready once for all the tokens that no key has verified since it last was.
    pub fn poll_doubt(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = self.state();
        state.fetcher = Some(cx.waker().clone());
        if std::mem::take(&mut state.is_doubted) { Poll::Ready(()) } else { Poll::Pending }
    }

    pub(super) fn doubt(&self) {
        let mut state = self.state();
        state.is_doubted = true;
        if let Some(fetcher) = state.fetcher.take() {
            fetcher.wake();
        }
    }

    pub(super) fn keys(&self) -> Arc<[Key]> {
        self.state().keys.clone()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
