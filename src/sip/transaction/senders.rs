//! How many server transactions each sender has.

use super::wire::Wire;
use crate::sip::{Address, Checked, Method, Name};
use crate::support::{Counter, Token};

#[derive(Debug, Default)]
pub(super) struct Senders(Counter<Token>);

impl Senders {
    /// Counts a request for its asserted identity (RFC 3325), and gives a digest of that. In a
    /// REGISTER it is the core's own, which speaks for everyone.
    pub fn add(&mut self, wire: &Wire, request: &Checked) -> Option<Token> {
        let asserted =
            request.values(Name::PAssertedIdentity).next().filter(|_| request.method() != Method::Register)?;
        let sender = wire.token_for(&Address::parse(asserted)?.uri().base());
        self.0.add(sender);
        Some(sender)
    }

    pub fn count(&self, sender: Token) -> usize {
        self.0.get(&sender)
    }

    pub fn remove(&mut self, sender: Token) {
        self.0.remove(&sender);
    }
}
