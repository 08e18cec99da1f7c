//! Who waits for the outcome of something that takes a while.

use super::{Context, Rejection};
use crate::sip::Reply;
use crate::sip::transaction::ServerKey;
use std::sync::mpsc::{Receiver, Sender, channel};

/// Where an administrator learns the outcome of an order.
pub(crate) type Verdict = Receiver<Result<(), Rejection>>;

#[derive(Debug, Clone)]
pub(crate) enum Asker {
    Request(ServerKey),
    Administrator(Sender<Result<(), Rejection>>),
    /// The server acts by itself.
    Nobody,
}

impl Asker {
    pub fn administrator() -> (Self, Verdict) {
        let (sender, verdict) = channel();
        (Self::Administrator(sender), verdict)
    }

    /// `user` is for the log.
    pub fn answer(&self, cx: &mut Context<'_>, user: &str, outcome: Result<(), Rejection>) {
        match (self, outcome) {
            (Self::Request(request), Ok(())) => cx.reply(*request, &Reply::ok()),
            (Self::Request(request), Err(rejection)) => cx.refuse(*request, user, rejection),
            (Self::Administrator(sender), outcome) => drop(sender.send(outcome)),
            (Self::Nobody, Ok(())) => {}
            (Self::Nobody, Err(rejection)) => tracing::warn!(user, "gave up: {}", rejection.reason()),
        }
    }
}
