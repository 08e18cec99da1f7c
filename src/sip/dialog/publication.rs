//! Entity tags and lifetimes of published state (RFC 3903 §6).

use crate::support::{Alarm, Map, Timers, Token};
use std::hash::Hash;
use std::time::Instant;

/// At most one publication for each `K`. The state itself stays with the application.
#[derive(Debug)]
pub(crate) struct Publications<K> {
    by_owner: Map<K, Publication>,
    by_tag: Map<Token, K>,
    timers: Timers<K>,
}

#[derive(Debug)]
struct Publication {
    tag: Token,
    expiry: Alarm,
}

impl<K> Default for Publications<K> {
    fn default() -> Self {
        Self { by_owner: Map::default(), by_tag: Map::default(), timers: Timers::default() }
    }
}

impl<K: Copy + Ord + Hash> Publications<K> {
    /// Whose publication a `SIP-If-Match` names. With none, the answer is 412 (step 3).
    pub fn owner(&self, entity_tag: &str) -> Option<K> {
        self.by_tag.get(&Token::parse(entity_tag)?).copied()
    }

    pub fn get(&self, owner: K) -> Option<(Token, Instant)> {
        self.by_owner.get(&owner).and_then(|publication| Some((publication.tag, publication.expiry.time()?)))
    }

    /// Creates, changes or refreshes a publication. The previous entity tag dies (step 6).
    pub fn put(&mut self, owner: K, tag: Token, expires: Instant) {
        self.remove(owner);
        let mut expiry = Alarm::default();
        self.timers.set(owner, &mut expiry, Some(expires));
        self.by_owner.insert(owner, Publication { tag, expiry });
        self.by_tag.insert(tag, owner);
    }

    pub fn remove(&mut self, owner: K) {
        if let Some(mut publication) = self.by_owner.remove(&owner) {
            self.timers.set(owner, &mut publication.expiry, None);
            self.by_tag.remove(&publication.tag);
        }
    }

    /// Removes a publication whose time is up, and says whose it was.
    pub fn pop_expired(&mut self, now: Instant) -> Option<K> {
        let owner = self.timers.pop_due(now)?;
        self.remove(owner);
        Some(owner)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }
}
