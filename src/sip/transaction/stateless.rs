//! What follows from a request alone, so that it can be answered without a transaction (RFC 3261 §8.2.7).

use super::echo::Echo;
use super::wire::Wire;
use crate::sip::flow::{Flow, Transmit};
use crate::sip::{Checked, Reply};
use crate::support::Token;

/// It ends the To tag of a refusal in an overload, so that its ACK can be dropped unread.
pub(crate) const SURPLUS_MARK: &str = "-busy";

/// The very bytes that a transaction would send, but that `mark` follows our tag.
pub(super) fn response(wire: &Wire, flow: Flow, request: &Checked, reply: &Reply, mark: &str) -> Transmit {
    let tag = request.recipient_tag().is_empty().then(|| (tag(wire, request), mark));
    let echo = Echo::of(request, flow.remote, tag, &wire.settings.host);
    Transmit::new(wire.way_back(flow, request.sent_by().1), echo.write(reply))
}

/// A keyed digest, so that a repeated request and a CANCEL get the tag that the first one got.
pub(super) fn tag(wire: &Wire, request: &Checked) -> Token {
    wire.token_for(&(request.branch(), request.call_id(), request.sender_tag(), request.sequence()))
}
