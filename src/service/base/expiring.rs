//! Short-lived permissions that belong to a user, such as to make a forwarded or transferred call.

use crate::body::identity::McpttId;
use crate::support::{Alarm, Index, Timers};
use std::time::Instant;

/// Beyond this many for one user, the oldest goes.
const MAX_PER_USER: usize = 4096;

#[derive(Debug)]
pub(crate) struct Expiring<T> {
    by_user: Index<McpttId, Entry<T>>,
    timers: Timers<(u64, McpttId)>,
    last_serial: u64,
}

#[derive(Debug)]
struct Entry<T> {
    serial: u64,
    value: T,
    alarm: Alarm,
}

impl<T> Default for Expiring<T> {
    fn default() -> Self {
        Self { by_user: Index::default(), timers: Timers::default(), last_serial: 0 }
    }
}

impl<T> Expiring<T> {
    /// Gives a number by which the entry can be [removed](Self::remove).
    pub fn insert(&mut self, user: &McpttId, value: T, expires: Instant) -> u64 {
        if let entries @ [oldest, ..] = self.by_user.get(user)
            && entries.len() == MAX_PER_USER
        {
            self.remove(user, oldest.serial);
        }
        self.last_serial += 1;
        let mut entry = Entry { serial: self.last_serial, value, alarm: Alarm::default() };
        self.timers.set((entry.serial, user.clone()), &mut entry.alarm, Some(expires));
        self.by_user.insert(user.clone(), entry);
        self.last_serial
    }

    /// The oldest entry that fits, and its number.
    pub fn find(&self, user: &McpttId, fits: impl Fn(&T) -> bool) -> Option<(u64, &T)> {
        self.by_user.get(user).iter().find(|entry| fits(&entry.value)).map(|entry| (entry.serial, &entry.value))
    }

    pub fn remove(&mut self, user: &McpttId, serial: u64) {
        self.extract(user, |entry| entry.serial == serial);
    }

    pub fn remove_all(&mut self, user: &McpttId, fits: impl Fn(&T) -> bool) {
        self.take(user, fits);
    }

    /// Removes the entries that fit, and gives them.
    pub fn take(&mut self, user: &McpttId, fits: impl Fn(&T) -> bool) -> Vec<T> {
        self.extract(user, |entry| fits(&entry.value))
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some((serial, user)) = self.timers.pop_due(now) {
            self.remove(&user, serial);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    fn extract(&mut self, user: &McpttId, fits: impl Fn(&Entry<T>) -> bool) -> Vec<T> {
        let mut values = Vec::new();
        for mut entry in self.by_user.extract(user, fits) {
            self.timers.set((entry.serial, user.clone()), &mut entry.alarm, None);
            values.push(entry.value);
        }
        values
    }
}
