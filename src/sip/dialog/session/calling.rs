//! A session that we have asked for (RFC 3261 §13.2), with its early dialogs and PRACK (RFC 3262 §4).

use super::established::Established;
use super::shared::{Shared, reliable_number, sdp_of, send_prack};
use super::{End, Next, Phase, Purpose, SessionEvent};
use crate::sip::dialog::screen::Declined;
use crate::sip::dialog::state::Dialog;
use crate::sip::dialog::{Link, Outcome};
use crate::sip::flow::Path;
use crate::sip::transaction::{ClientKey, Incoming};
use crate::sip::{Checked, Content, Method, Name, Reply, StatusCode};

const MAX_EARLY_DIALOGS: usize = 16;
/// How many INVITEs a session sends, in answer to 422, before it gives up.
const MAX_ATTEMPTS: u8 = 3;

#[derive(Debug)]
pub(super) struct Calling {
    invite: ClientKey,
    intent: Intent,
    early: Vec<Early>,
    attempts: u8,
}

#[derive(Debug)]
enum Intent {
    /// The content of the INVITE, in case it must be sent again.
    Call(Content),
    /// It was cancelled. This goes in the BYE if an answer crosses the CANCEL.
    Abandon(Content),
}

/// One fork that has sent a provisional response.
#[derive(Debug)]
struct Early {
    tag: Box<str>,
    rseq: Option<u32>,
    /// Its answer, which its 2xx then need not repeat.
    sdp: Option<Box<[u8]>>,
}

impl Calling {
    pub fn start(shared: &mut Shared, link: &mut Link, content: Content) -> Self {
        let invite = shared.send(link, Method::Invite, &content, Purpose::Invite);
        Self { invite, intent: Intent::Call(content), early: Vec::new(), attempts: 1 }
    }

    pub fn abandon(&mut self, link: &mut Link, farewell: Content) {
        self.intent = Intent::Abandon(farewell);
        link.transactions.cancel(self.invite);
    }

    pub fn is_unheard(&self, link: &Link) -> bool {
        link.transactions.is_unheard(self.invite)
    }

    pub fn on_progress(&mut self, shared: &mut Shared, link: &mut Link, response: Checked, path: Path) {
        let known = self.early.iter().position(|early| *early.tag == *response.recipient_tag());
        if known.is_none() && self.early.len() == MAX_EARLY_DIALOGS {
            return;
        }
        let index = known.unwrap_or_else(|| {
            self.early.push(Early { tag: response.recipient_tag().into(), rseq: None, sdp: None });
            self.early.len() - 1
        });
        let early = &mut self.early[index];
        if let Some(rseq) = reliable_number(&response) {
            if early.rseq.is_some_and(|last| last.checked_add(1) != Some(rseq)) {
                return; // repeated, or ahead of one that we have yet to see
            }
            early.rseq = Some(rseq);
            // The forks share one CSeq counter, so whichever answers goes on above all its PRACKs.
            let mut dialog = Dialog::answered(&response, path, Some(&shared.dialog));
            send_prack(link, &mut dialog, &response, rseq);
            shared.dialog.skip_to(dialog.sequence());
        }
        early.sdp = early.sdp.take().or_else(|| sdp_of(link, &response).map(Box::from));
        if let Intent::Call(_) = self.intent {
            shared.report(link, SessionEvent::Progress(response));
        }
    }

    pub fn on_answer(&mut self, shared: &mut Shared, link: &mut Link, response: Checked, path: Path) -> Next {
        let dialog = Dialog::answered(&response, path, Some(&shared.dialog));
        if dialog.local_tag() != shared.dialog.local_tag() {
            return self.on_refusal(shared, link, Outcome::Failed(crate::sip::transaction::Failure::Unreachable));
        }
        shared.dialog = dialog;
        link.transactions.acknowledge(shared.dialog.ack(&response), &response);
        if let Intent::Abandon(farewell) = &self.intent {
            shared.tell(link, Method::Bye, farewell);
            return Next::Gone;
        }
        let early = self.early.iter_mut().find(|early| *early.tag == *response.recipient_tag());
        shared.remote_sdp = sdp_of(link, &response).map(Box::from).or_else(|| early?.sdp.take()).unwrap_or_default();
        shared.terms = shared.terms.accepted(&response);
        shared.peer_allows_update = response.lists(Name::Allow, "UPDATE");
        shared.report(link, SessionEvent::Answered(response));
        Next::Become(Phase::Established(Established::new(shared, link, None)))
    }

    pub fn on_refusal(&mut self, shared: &mut Shared, link: &mut Link, outcome: Outcome) -> Next {
        let Intent::Call(content) = &self.intent else { return Next::Gone };
        if let Some(terms) = outcome.response().and_then(|refusal| shared.terms.raised(refusal))
            && self.attempts < MAX_ATTEMPTS
        {
            shared.terms = terms;
            self.invite = shared.send(link, Method::Invite, content, Purpose::Invite);
            self.attempts += 1;
            self.early.clear();
            return Next::Stay;
        }
        shared.report(link, SessionEvent::Ended(End::Refused(outcome)));
        Next::Gone
    }

    /// Whether a request belongs to one of the early dialogs.
    pub fn has_dialog(&self, shared: &Shared, request: &Checked) -> bool {
        shared.dialog.call_id() == request.call_id()
            && self.early.iter().any(|early| *early.tag == *request.sender_tag())
    }

    /// The callee may do little before it answers. A new offer must wait for the answer to ours.
    pub fn on_request(&self, link: &mut Link, request: &Incoming) -> Result<Next, Declined> {
        match request.message.method() {
            Method::Update if request.message.body().is_empty() => {
                link.transactions.respond(request.key, &Reply::ok());
                Ok(Next::Stay)
            }
            Method::Update | Method::Invite => {
                Err(Declined::new(StatusCode::RequestPending, "our INVITE is not yet answered"))
            }
            _ => Err(Declined::no_dialog()),
        }
    }
}
