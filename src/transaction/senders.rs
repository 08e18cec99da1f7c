//! How many server transactions each sender has.

use super::wire::Wire;
use crate::sip::{Address, Checked, Method, Name};
use crate::support::{Map, Token};
use std::collections::hash_map::Entry;

#[derive(Debug, Default)]
pub(super) struct Senders(Map<Token, usize>);

impl Senders {
    /// Counts a request for its asserted identity (RFC 3325), and gives a digest of that. In a
    /// REGISTER it is the core's own, which speaks for everyone.
    pub fn add(&mut self, wire: &Wire, request: &Checked) -> Option<Token> {
        let asserted =
            request.values(Name::PAssertedIdentity).next().filter(|_| request.method() != Method::Register)?;
        let sender = wire.token_for(&Address::parse(asserted)?.uri().base());
        *self.0.entry(sender).or_default() += 1;
        Some(sender)
    }

    pub fn count(&self, sender: Token) -> usize {
        self.0.get(&sender).copied().unwrap_or(0)
    }

    pub fn remove(&mut self, sender: Token) {
        match self.0.entry(sender) {
            Entry::Occupied(mut count) if *count.get() > 1 => *count.get_mut() -= 1,
            Entry::Occupied(count) => drop(count.remove()),
            Entry::Vacant(_) => {}
        }
    }
}
