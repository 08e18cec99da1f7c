//! How many server transactions each sender has.

use super::wire::Wire;
use crate::sip::flow::Flow;
use crate::sip::{Address, Checked, Method, Name};
use crate::support::{Counter, Token};

#[derive(Debug, Default)]
pub(super) struct Senders(Counter<Token>);

impl Senders {
    /// Counts a request for its asserted identity (RFC 3325), and gives a digest of that. In a
    /// REGISTER it is the core's own, which speaks for everyone.
    /// A client, which may assert anything, is counted by its flow.
    pub fn add(&mut self, wire: &Wire, flow: Flow, request: &Checked) -> Option<Token> {
        let sender = if wire.settings.is_client_flow(flow) {
            wire.token_for(&flow)
        } else {
            let asserted =
                request.values(Name::PAssertedIdentity).next().filter(|_| request.method() != Method::Register)?;
            wire.token_for(&Address::parse(asserted)?.uri().base())
        };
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
