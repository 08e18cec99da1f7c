//! What the state machine of a transaction wants done.

use bytes::Bytes;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum ClientAction {
    None,
    /// Send the request again, or its ACK once there is one.
    Retransmit,
    Deliver,
    AcknowledgeAndDeliver,
    Cancel,
    TimeOut,
}

#[derive(Debug)]
pub(super) enum ServerAction {
    None,
    SendTrying,
    Resend(Bytes),
}
