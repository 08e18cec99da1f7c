//! A session that we have been asked for and have not yet answered (RFC 3261 §13.3, RFC 3262 §3).

use super::established::Established;
use super::repeat::Repeat;
use super::shared::Shared;
use super::{End, Next, Phase, SessionEvent, retry_later};
use crate::sip::dialog::Link;
use crate::sip::dialog::screen::Declined;
use crate::sip::transaction::{Incoming, ServerKey};
use crate::sip::{Content, Method, Name, Reply, StatusCode, number, sdp};
use std::time::{Duration, Instant};

#[derive(Debug)]
pub(super) struct Ringing {
    pub invite: ServerKey,
    sequence: u32,
    /// Present if the caller requires reliable provisional responses.
    reliable: Option<Reliable>,
}

#[derive(Debug)]
struct Reliable {
    next_rseq: u32,
    unacknowledged: Option<Box<Repeat>>,
    /// The latest response that had to wait for a PRACK.
    waiting: Option<Reply>,
}

impl Ringing {
    pub fn new(link: &mut Link, invite: &Incoming) -> Self {
        let reliable = invite.message.lists(Name::Require, "100rel").then(|| Reliable {
            next_rseq: link.transactions.random().within(1..1 << 30) as u32,
            unacknowledged: None,
            waiting: None,
        });
        Self { invite: invite.key, sequence: invite.message.sequence(), reliable }
    }

    /// A provisional response of ours never has SDP, so the 2xx need not wait for its PRACK.
    pub fn progress(&mut self, shared: &Shared, link: &mut Link, reply: Reply) {
        match &mut self.reliable {
            None => drop(link.transactions.respond(self.invite, &reply.header(Name::Contact, &shared.contact))),
            Some(reliable) if reliable.unacknowledged.is_some() => reliable.waiting = Some(reply),
            Some(reliable) => {
                let rseq = reliable.next_rseq;
                reliable.next_rseq = rseq.saturating_add(1);
                let reply = reply
                    .header(Name::Contact, &shared.contact)
                    .header(Name::Require, "100rel")
                    .header(Name::RSeq, rseq);
                let sent = link.transactions.respond(self.invite, &reply);
                reliable.unacknowledged = sent.map(|sent| Repeat::start(link, rseq, sent, Duration::MAX));
            }
        }
    }

    pub fn accept(&self, shared: &mut Shared, link: &mut Link, content: Content) -> Next {
        shared.local_sdp = content.find(sdp::MEDIA_TYPE).unwrap_or_default().into();
        let sent = link.transactions.respond(self.invite, &shared.success(link, content));
        let unacknowledged = sent.map(|sent| Repeat::start(link, self.sequence, sent, link.transactions.timing().t2));
        Next::Become(Phase::Established(Established::new(shared, link, unacknowledged)))
    }

    pub fn refuse(&self, link: &mut Link, reply: &Reply) -> Next {
        link.transactions.respond(self.invite, reply);
        Next::Gone
    }

    /// The caller has given up, by CANCEL or by BYE.
    pub fn on_cancel(&self, shared: &Shared, link: &mut Link) -> Next {
        shared.report(link, SessionEvent::Ended(End::Cancelled));
        self.refuse(link, &Reply::new(StatusCode::RequestTerminated))
    }

    pub fn on_request(&mut self, shared: &mut Shared, link: &mut Link, request: &Incoming) -> Result<Next, Declined> {
        match request.message.method() {
            Method::Bye => {
                link.transactions.respond(request.key, &Reply::ok());
                Ok(self.on_cancel(shared, link))
            }
            Method::Prack => self.on_prack(shared, link, request),
            Method::Update if request.message.body().is_empty() => {
                shared.dialog.refresh_target(&request.message);
                link.transactions.respond(request.key, &Reply::ok().header(Name::Contact, &shared.contact));
                Ok(Next::Stay)
            }
            _ => Err(retry_later(link)),
        }
    }

    pub fn on_timer(&mut self, shared: &Shared, link: &mut Link) -> Next {
        let repeat = self.reliable.as_mut().and_then(|reliable| reliable.unacknowledged.as_mut());
        if repeat.is_none_or(|repeat| repeat.on_timer(link).is_ok()) {
            return Next::Stay;
        }
        shared.report(link, SessionEvent::Ended(End::Lost("no PRACK came")));
        self.refuse(link, &Reply::new(StatusCode::ServerTimeOut).detail("no PRACK"))
    }

    pub fn deadline(&self) -> Option<Instant> {
        Some(self.reliable.as_ref()?.unacknowledged.as_ref()?.deadline())
    }

    fn on_prack(&mut self, shared: &Shared, link: &mut Link, request: &Incoming) -> Result<Next, Declined> {
        let mut rack =
            request.message.header(Name::RAck).unwrap_or_default().split_ascii_whitespace().map(number::<u32>);
        let named = rack.next().flatten().zip(rack.next().flatten());
        let reliable = self.reliable.as_mut().ok_or_else(Declined::no_dialog)?;
        reliable
            .unacknowledged
            .take_if(|repeat| named == Some((repeat.number, self.sequence)))
            .ok_or_else(Declined::no_dialog)?;
        link.transactions.respond(request.key, &Reply::ok());
        if let Some(reply) = reliable.waiting.take() {
            self.progress(shared, link, reply);
        }
        Ok(Next::Stay)
    }
}
