//! Takes what comes from the transaction layer, and each timer, to the session and the phase that it is for.

use super::{Next, Phase, Purpose, Session, SessionEvent, SessionKey, Sessions};
use crate::sip::dialog::screen::Declined;
use crate::sip::dialog::state::Dialog;
use crate::sip::dialog::{Event, Outcome};
use crate::sip::flow::Path;
use crate::sip::transaction::{Incoming, ServerKey};
use crate::sip::{Checked, Content, Headers, Method, Name, Reply, StatusCode};
use crate::support::Token;

impl Sessions<'_> {
    pub(in crate::sip) fn on_request(&mut self, tag: Token, request: &Incoming) -> Result<(), Declined> {
        let key = *self.table.by_tag.get(&tag).ok_or_else(Declined::no_dialog)?;
        let (Session { shared, phase, .. }, link) = (&mut self.table.entries[key], &mut *self.link);
        match phase {
            _ if !shared.dialog.comes_by(request.path) => return Err(Declined::no_dialog()),
            Phase::Calling(calling) if calling.has_dialog(shared, &request.message) => {}
            Phase::Calling(_) => return Err(Declined::no_dialog()),
            _ if !shared.dialog.matches(&request.message) => return Err(Declined::no_dialog()),
            _ if !shared.dialog.admit(request) => return Err(Declined::out_of_order()),
            _ => {}
        }
        link.transactions.keep(request.key);
        let mut answer = |reply: Reply, next: Next| {
            link.transactions.respond(request.key, &reply);
            next
        };
        let next = match (request.message.method(), phase) {
            (Method::Options, _) => answer(link.settings.capabilities.options_reply(), Next::Stay),
            (Method::Info, _) if request.message.header(Name::InfoPackage).is_none() => answer(Reply::ok(), Next::Stay),
            (Method::Info, Phase::Established(_))
                if request.message.lists(Name::InfoPackage, link.settings.capabilities.info_package) =>
            {
                let next = answer(Reply::ok(), Next::Stay);
                shared.report(link, SessionEvent::Informed(request.message.clone()));
                next
            }
            (Method::Info, _) => return Err(Declined::new(StatusCode::BadInfoPackage, "unknown Info Package")),
            (Method::Message | Method::Publish | Method::Register, _) => {
                return Err(Declined::new(StatusCode::Forbidden, "the method is served only outside a dialog"));
            }
            (Method::Bye, Phase::Closing { .. }) => answer(Reply::ok(), Next::Gone),
            (_, Phase::Closing { .. } | Phase::Carried(_)) => return Err(Declined::no_dialog()),
            (_, Phase::Calling(calling)) => calling.on_request(link, request)?,
            (_, Phase::Ringing(ringing)) => ringing.on_request(shared, link, request)?,
            (_, Phase::Established(established)) => established.on_request(shared, link, request)?,
        };
        self.step(key, |_, _, _| next);
        Ok(())
    }

    pub(in crate::sip) fn on_ack(&mut self, ack: &Checked) {
        let Some(&key) = Token::parse(ack.recipient_tag()).and_then(|tag| self.table.by_tag.get(&tag)) else { return };
        self.step(key, |phase, shared, link| {
            match phase {
                _ if !shared.dialog.matches(ack) => {}
                Phase::Established(established) => established.on_ack(shared, link, ack),
                Phase::Closing { unacknowledged, farewell } if unacknowledged.number == ack.sequence() => {
                    shared.tell(link, Method::Bye, farewell);
                    return Next::Gone;
                }
                Phase::Calling(_) | Phase::Ringing(_) | Phase::Closing { .. } | Phase::Carried(_) => {}
            }
            Next::Stay
        });
    }

    /// A cancelled re-INVITE is for the application to finish, for it may already have had effect (RFC 6141 §3.8).
    pub(in crate::sip) fn on_cancel(&mut self, invite: ServerKey, tag: Option<Token>) {
        match tag.and_then(|tag| self.table.by_tag.get(&tag).copied()) {
            Some(key) => self.step(key, |phase, shared, link| match phase {
                Phase::Ringing(ringing) if ringing.invite == invite => ringing.on_cancel(shared, link),
                Phase::Established(established) if established.is_considering(invite) => {
                    link.events.push_back(Event::ChangeCancelled(key));
                    Next::Stay
                }
                _ => Next::Stay,
            }),
            None => drop(self.link.transactions.respond(invite, &Reply::new(StatusCode::RequestTerminated))),
        }
    }

    pub(in crate::sip) fn on_response(
        &mut self,
        key: SessionKey,
        purpose: Purpose,
        response: Checked,
        path: Path,
        repeated: bool,
    ) {
        let wanted = self.table.entries.get(key).is_some_and(|session| match session.phase {
            Phase::Calling(_) => !repeated,
            _ => purpose == Purpose::Change || session.shared.dialog.remote_tag() == response.recipient_tag(),
        });
        match response.code() {
            300.. => self.on_refusal(key, purpose, Outcome::Response(response)),
            200..300 if !wanted => self.dismiss(purpose, &response, path, repeated),
            200..300 => self.step(key, |phase, shared, link| {
                if let Phase::Calling(calling) = phase {
                    return calling.on_answer(shared, link, response, path);
                }
                if !repeated {
                    shared.dialog.refresh_target(&response);
                }
                if response.method() == Method::Invite {
                    link.transactions.acknowledge(shared.dialog.ack(&response), &response);
                }
                if let (Phase::Established(established), Purpose::Change, false) = (phase, purpose, repeated) {
                    established.on_success(shared, link, response);
                }
                Next::Stay
            }),
            ..200 => self.step(key, |phase, shared, link| {
                match phase {
                    Phase::Calling(calling) => calling.on_progress(shared, link, response, path),
                    Phase::Established(established) => established.on_progress(shared, link, &response),
                    Phase::Ringing(_) | Phase::Closing { .. } | Phase::Carried(_) => {}
                }
                Next::Stay
            }),
        }
    }

    pub(in crate::sip) fn on_refusal(&mut self, key: SessionKey, purpose: Purpose, outcome: Outcome) {
        self.step(key, |phase, shared, link| match (phase, purpose) {
            (Phase::Calling(calling), Purpose::Invite) => calling.on_refusal(shared, link, outcome),
            (Phase::Established(established), Purpose::Change) => established.on_refusal(shared, link, outcome),
            _ => Next::Stay,
        });
    }

    pub(in crate::sip) fn handle_timeout(&mut self) {
        while let Some(key) = self.table.timers.pop_due(self.link.now()) {
            self.step(key, |phase, shared, link| match phase {
                Phase::Calling(_) | Phase::Carried(_) => Next::Stay,
                Phase::Ringing(ringing) => ringing.on_timer(shared, link),
                Phase::Established(established) => established.on_timer(shared, link),
                Phase::Closing { unacknowledged, farewell } => {
                    if unacknowledged.on_timer(link).is_ok() {
                        return Next::Stay;
                    }
                    shared.tell(link, Method::Bye, farewell);
                    Next::Gone
                }
            });
        }
    }

    /// A 2xx from a second fork, or one that outlived its session, is acknowledged, and a dialog
    /// that it forms is ended (§13.2.2.4). The response holds all that this takes.
    fn dismiss(&mut self, purpose: Purpose, answer: &Checked, path: Path, repeated: bool) {
        if answer.method() != Method::Invite {
            return;
        }
        let mut dialog = Dialog::answered(answer, path, None);
        self.link.transactions.acknowledge(dialog.ack(answer), answer);
        if purpose == Purpose::Invite && !repeated {
            // Its PRACKs have used the numbers next to that of the INVITE.
            dialog.skip_to(answer.sequence().saturating_add(1000));
            self.link.transactions.send(dialog.request(Method::Bye, &Headers::default(), &Content::default()), None);
        }
    }
}
