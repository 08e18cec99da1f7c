//! Who holds a partner's alias. The owner is asked each time, and whatever waits for the answer is then tried again.

use super::remote::{subscribe, users_in};
use crate::body::identity::{AliasId, McpttId};
use crate::body::presence::ACTIVATED;
use crate::service::base::Context;
use crate::sip::dialog::{WatchEvent, WatchKey};
use crate::support::Map;
use std::time::{Duration, Instant};

/// How long anything waits for an owner's answer.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct FetchedHolders {
    /// The latest question about each alias.
    asked: Map<AliasId, (WatchKey, Instant)>,
    by_watch: Map<WatchKey, AliasId>,
    known: Map<AliasId, (Vec<McpttId>, Instant)>,
}

impl FetchedHolders {
    pub fn get(&self, now: Instant, alias: &AliasId) -> Option<&[McpttId]> {
        self.known.get(alias).filter(|(_, since)| now < *since + PATIENCE).map(|(holders, _)| holders.as_slice())
    }

    pub fn seek(&mut self, cx: &mut Context<'_>, alias: &AliasId) {
        if self.asked.get(alias).is_none_or(|(_, since)| cx.now() >= *since + PATIENCE)
            && let Some(watch) = subscribe(cx, alias, &cx.own_id(), 0)
        {
            self.by_watch.insert(watch, alias.clone());
            if let Some((earlier, _)) = self.asked.insert(alias.clone(), (watch, cx.now())) {
                self.by_watch.remove(&earlier);
            }
        }
    }

    /// Gives the alias that is now known. After a refusal it has no holders.
    pub fn on_watch(&mut self, cx: &Context<'_>, watch: WatchKey, event: &WatchEvent) -> Option<AliasId> {
        let alias = self.by_watch.remove(&watch)?;
        self.asked.remove(&alias);
        let holders = if let WatchEvent::Notified(notify) = event { users_in(cx, notify, ACTIVATED) } else { None };
        self.known.insert(alias.clone(), (holders.unwrap_or_default(), cx.now()));
        Some(alias)
    }

    /// An answer is kept only while another is awaited, for one call may be forwarded to several aliases in turn.
    pub fn forget(&mut self, now: Instant) {
        self.known.retain(|_, (_, since)| !self.asked.is_empty() && now < *since + PATIENCE);
    }
}
