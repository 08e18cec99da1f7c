//! A session that is up: re-INVITE and UPDATE in both directions, glare, refreshes and BYE
//! (RFC 3261 §14, §15; RFC 3311; RFC 4028 §10).

use super::repeat::Repeat;
use super::shared::{Shared, reliable_number, sdp_of, send_prack};
use super::timer::{Running, Terms, check_interval};
use super::{End, Next, Phase, Purpose, SessionEvent, retry_later};
use crate::sip::dialog::screen::Declined;
use crate::sip::dialog::{Link, Outcome};
use crate::sip::transaction::{ClientKey, Incoming, ServerKey};
use crate::sip::{Body, Checked, Content, Method, Name, Parts, Reply, StatusCode, sdp};
use crate::support::earliest;
use std::time::{Duration, Instant};

/// How often one change is sent before it counts as refused.
const MAX_ATTEMPTS: u8 = 6;
/// The wait after a refresh that was refused for some passing reason.
const REFRESH_RETRY: Duration = Duration::from_secs(30);
/// The same for one that moves our media, without which the peer hears nothing.
const MOVE_RETRY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Established {
    timer: Running,
    /// Our last 2xx to an INVITE.
    unacknowledged: Option<Box<Repeat>>,
    /// The peer's change, while the application considers it.
    received: Option<Box<Received>>,
    /// Our change, while the peer considers it.
    sent: Option<Box<Change>>,
    /// Our change, until the dialog is free for it.
    waiting: Option<Box<Change>>,
    /// The end of the wait that follows glare, or a refusal to move.
    not_before: Option<Instant>,
}

#[derive(Debug)]
struct Received {
    key: ServerKey,
    /// Its Contact and session interval count only if it is accepted.
    request: Checked,
    terms: Terms,
}

#[derive(Debug, Default)]
struct Change {
    /// What the application asked for; `None` for a plain refresh.
    content: Option<Content>,
    prefers_update: bool,
    must_offer: bool,
    attempts: u8,
    rseq: u32,
    transaction: ClientKey,
}

impl Established {
    pub fn new(shared: &Shared, link: &Link, unacknowledged: Option<Box<Repeat>>) -> Self {
        Self {
            timer: shared.terms.start(link.now()),
            unacknowledged,
            received: None,
            sent: None,
            waiting: None,
            not_before: None,
        }
    }

    pub fn awaits_ack(&self) -> bool {
        self.unacknowledged.is_some()
    }

    /// A later change replaces one that still waits.
    pub fn modify(&mut self, content: Content, prefers_update: bool) {
        let must_offer = self.waiting.as_ref().is_some_and(|waiting| waiting.must_offer);
        self.waiting =
            Some(Box::new(Change { content: Some(content), prefers_update, must_offer, ..Change::default() }));
    }

    /// Gives whether the outcome of the change is still to come. One that waits may have stood in for a refresh.
    pub fn cancel_change(&mut self, link: &mut Link) -> bool {
        if let Some(waiting) = &mut self.waiting {
            waiting.content = None;
        }
        let Some(change) = self.sent.as_mut().filter(|change| change.content.is_some()) else { return false };
        change.attempts = MAX_ATTEMPTS;
        link.transactions.cancel(change.transaction);
        true
    }

    pub fn is_considering(&self, request: ServerKey) -> bool {
        self.received.as_ref().is_some_and(|received| received.key == request)
    }

    pub fn progress(&self, link: &mut Link, reply: &Reply) {
        if let Some(received) = &self.received {
            link.transactions.respond(received.key, reply);
        }
    }

    pub fn refresh(&mut self, must_offer: bool) {
        self.waiting.get_or_insert_default().must_offer |= must_offer;
    }

    /// Without SDP in `content`, the description in force is the answer, or the offer.
    pub fn accept_change(&mut self, shared: &mut Shared, link: &mut Link, mut content: Content) {
        let Some(received) = self.received.take() else { return };
        let (request, offer) = (&received.request, sdp_of(link, &received.request));
        match content.find(sdp::MEDIA_TYPE) {
            Some(answer) => shared.local_sdp = answer.into(),
            None if offer.is_some() || request.method() == Method::Invite => {
                content.bodies.insert(0, Body::new(sdp::MEDIA_TYPE, &*shared.local_sdp));
            }
            None => {}
        }
        if let Some(offer) = offer {
            shared.remote_sdp = offer.into();
        }
        shared.dialog.refresh_target(request);
        shared.terms = received.terms;
        self.timer = shared.terms.start(link.now());
        let sent = link.transactions.respond(received.key, &shared.success(link, content));
        if request.method() == Method::Invite {
            self.unacknowledged =
                sent.map(|sent| Repeat::start(link, request.sequence(), sent, link.transactions.timing().t2));
        }
    }

    pub fn refuse_change(&mut self, link: &mut Link, reply: &Reply) {
        if let Some(received) = self.received.take() {
            link.transactions.respond(received.key, reply);
        }
    }

    /// §15: a callee holds its BYE back until its 2xx is acknowledged.
    pub fn hang_up(&mut self, shared: &mut Shared, link: &mut Link, farewell: Content) -> Next {
        self.refuse_change(link, &Reply::new(StatusCode::RequestTerminated));
        match self.unacknowledged.take() {
            Some(unacknowledged) => Next::Become(Phase::Closing { unacknowledged, farewell }),
            None => {
                shared.tell(link, Method::Bye, &farewell);
                Next::Gone
            }
        }
    }

    pub fn on_request(&mut self, shared: &mut Shared, link: &mut Link, request: &Incoming) -> Result<Next, Declined> {
        match request.message.method() {
            Method::Bye => {
                self.refuse_change(link, &Reply::new(StatusCode::RequestTerminated));
                link.transactions.respond(request.key, &Reply::ok());
                let farewell = Some(&request.message).filter(|bye| !bye.body().is_empty()).cloned();
                shared.report(link, SessionEvent::Ended(End::HungUp(farewell)));
                return Ok(Next::Gone);
            }
            // It is for a provisional response that our 2xx overtook (RFC 3262 §3).
            Method::Prack if !shared.owns_call_id && self.unacknowledged.is_some() => {
                link.transactions.respond(request.key, &Reply::ok());
            }
            Method::Invite | Method::Update => self.on_change(shared, link, request)?,
            _ => return Err(Declined::no_dialog()),
        }
        Ok(Next::Stay)
    }

    pub fn on_ack(&mut self, shared: &mut Shared, link: &mut Link, ack: &Checked) {
        if self.unacknowledged.take_if(|repeat| repeat.number == ack.sequence()).is_some() {
            shared.report(link, SessionEvent::Acknowledged);
            note_answer(shared, link, ack);
        }
    }

    pub fn on_progress(&mut self, shared: &mut Shared, link: &mut Link, response: &Checked) {
        if let (Some(change), Some(rseq)) = (&mut self.sent, reliable_number(response))
            && rseq > change.rseq
        {
            change.rseq = rseq;
            send_prack(link, &mut shared.dialog, response, rseq);
        }
        if response.code() > 100 && self.sent.as_ref().is_some_and(|change| change.content.is_some()) {
            shared.report(link, SessionEvent::Progress(response.clone()));
        }
    }

    pub fn on_success(&mut self, shared: &mut Shared, link: &mut Link, response: Checked) {
        let Some(change) = self.sent.take() else { return };
        shared.terms = shared.terms.accepted(&response);
        self.timer = shared.terms.start(link.now());
        let Some(content) = change.content else { return note_answer(shared, link, &response) };
        if let Some(offer) = content.find(sdp::MEDIA_TYPE) {
            shared.local_sdp = offer.into();
        }
        if let Some(answer) = sdp_of(link, &response) {
            shared.remote_sdp = answer.into();
        }
        shared.report(link, SessionEvent::ChangeEnded(Outcome::Response(response)));
    }

    pub fn on_refusal(&mut self, shared: &mut Shared, link: &mut Link, outcome: Outcome) -> Next {
        let Some(change) = self.sent.take() else { return Next::Stay };
        let raised = outcome.response().and_then(|refusal| shared.terms.raised(refusal));
        let again = change.attempts < MAX_ATTEMPTS;
        match (outcome.code(), &outcome) {
            // §12.2.1.2
            (408 | 481, _) | (_, Outcome::Failed(_)) => {
                return self.lose(shared, link, "the peer did not answer a request in the call");
            }
            (491, _) if again => {
                let wait = if shared.owns_call_id { 2100..4000 } else { 0..2000 };
                self.not_before = Some(link.now() + link.transactions.random().delay(wait));
            }
            (422, _) if again && raised.is_some() => shared.terms = raised.unwrap_or(shared.terms),
            (405 | 501, _) if change.method(shared) == Method::Update => shared.peer_allows_update = false,
            _ if change.must_offer && change.content.is_none() => match again {
                true => self.not_before = Some(link.now() + MOVE_RETRY),
                false => return self.lose(shared, link, "the peer refused to move its media"),
            },
            _ => {
                if change.must_offer {
                    self.refresh(true);
                }
                match change.content {
                    Some(_) => shared.report(link, SessionEvent::ChangeEnded(outcome)),
                    None => self.timer.refresh_at = Some(link.now() + REFRESH_RETRY),
                }
                return Next::Stay;
            }
        }
        // A refresh that has fallen due meanwhile gives way, for any change refreshes too.
        let must_offer = change.must_offer || self.waiting.as_ref().is_some_and(|later| later.must_offer);
        self.waiting = self.waiting.take().filter(|later| later.content.is_some()).or(Some(change));
        self.refresh(must_offer);
        Next::Stay
    }

    pub fn on_timer(&mut self, shared: &mut Shared, link: &mut Link) -> Next {
        let now = link.now();
        if self.unacknowledged.as_mut().is_some_and(|repeat| repeat.on_timer(link).is_err()) {
            return self.lose(shared, link, "no ACK came");
        }
        if now >= self.timer.expires {
            return self.lose(shared, link, "the session was not refreshed");
        }
        if self.timer.refresh_at.take_if(|at| now >= *at).is_some() {
            self.waiting.get_or_insert_default();
        }
        self.not_before.take_if(|at| now >= *at);
        Next::Stay
    }

    /// Sends the waiting change, if nothing else is in progress (§14.1).
    pub fn proceed(&mut self, shared: &mut Shared, link: &mut Link) {
        let busy = self.unacknowledged.is_some()
            || self.received.is_some()
            || self.sent.is_some()
            || self.not_before.is_some();
        let Some(mut change) = self.waiting.take_if(|_| !busy) else { return };
        (change.attempts, change.rseq) = (change.attempts + 1, 0);
        let mut content = change.content.clone().unwrap_or_default();
        let method = change.method(shared);
        if method == Method::Invite && content.find(sdp::MEDIA_TYPE).is_none() {
            content.bodies.insert(0, Body::new(sdp::MEDIA_TYPE, &*shared.local_sdp));
        }
        change.transaction = shared.send(link, method, &content, Purpose::Change);
        self.sent = Some(change);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let repeat = self.unacknowledged.as_ref().map(|repeat| repeat.deadline());
        earliest([repeat, self.not_before, self.timer.refresh_at, Some(self.timer.expires)])
    }

    /// §14.2 and RFC 3311 §5.2. A request that changes nothing is a refresh, and ends here.
    fn on_change(&mut self, shared: &mut Shared, link: &mut Link, request: &Incoming) -> Result<(), Declined> {
        let message = &request.message;
        // Whether a flaw in the parts is cause for refusal is for the application to say.
        let (parts, framing) = Parts::salvage(message, link.settings.body);
        let offer = parts.get(sdp::MEDIA_TYPE);
        let negotiates = offer.is_some() || message.method() == Method::Invite;
        if negotiates && self.sent.as_ref().is_some_and(|change| change.method(shared) == Method::Invite) {
            return Err(Declined::new(StatusCode::RequestPending, "it crossed a re-INVITE of ours"));
        }
        if self.received.is_some() {
            return Err(retry_later(link));
        }
        check_interval(message)?;
        shared.peer_allows_update |= message.lists(Name::Allow, "UPDATE");
        self.received = Some(Box::new(Received {
            key: request.key,
            request: message.clone(),
            terms: shared.terms.answer(message),
        }));
        let unchanged = offer.is_none_or(|offer| sdp::same(offer, &shared.remote_sdp));
        if unchanged && framing.is_ok() && parts.len() == usize::from(offer.is_some()) {
            self.accept_change(shared, link, Content::default());
        } else {
            shared.report(link, SessionEvent::ChangeRequested(message.clone()));
        }
        Ok(())
    }

    fn lose(&mut self, shared: &mut Shared, link: &mut Link, why: &'static str) -> Next {
        self.unacknowledged = None;
        shared.report(link, SessionEvent::Ended(End::Lost(why)));
        self.hang_up(shared, link, Content::default())
    }
}

impl Change {
    fn method(&self, shared: &Shared) -> Method {
        let may_update = self.content.is_none() || self.prefers_update;
        if may_update && !self.must_offer && shared.peer_allows_update { Method::Update } else { Method::Invite }
    }
}

/// Takes an answer to an offer that the application did not make.
fn note_answer(shared: &mut Shared, link: &mut Link, message: &Checked) {
    if let Some(answer) = sdp_of(link, message).filter(|answer| !sdp::same(answer, &shared.remote_sdp)) {
        shared.remote_sdp = answer.into();
        shared.report(link, SessionEvent::MediaMoved);
    }
}
