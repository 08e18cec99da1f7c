//! What a session has in every phase.

use super::timer::Terms;
use super::{Purpose, SessionEvent, SessionKey};
use crate::sip::dialog::state::Dialog;
use crate::sip::dialog::{Event, Link, Usage};
use crate::sip::transaction::ClientKey;
use crate::sip::{Checked, Content, Headers, Method, Name, Parts, Reply, StatusCode, sdp};

#[derive(Debug)]
pub(super) struct Shared {
    pub key: SessionKey,
    pub dialog: Dialog,
    /// The value of our Contact.
    pub contact: Box<str>,
    pub terms: Terms,
    /// The descriptions in force (RFC 3264).
    pub local_sdp: Box<[u8]>,
    pub remote_sdp: Box<[u8]>,
    pub peer_allows_update: bool,
    /// It decides how long we wait after glare (RFC 3261 §14.1).
    pub owns_call_id: bool,
}

impl Shared {
    pub fn new(key: SessionKey, dialog: Dialog, contact: &str, link: &Link) -> Self {
        Self {
            key,
            dialog,
            contact: contact.into(),
            terms: Terms::wanted(link.settings.session_expires),
            local_sdp: Box::default(),
            remote_sdp: Box::default(),
            peer_allows_update: false,
            owns_call_id: false,
        }
    }

    /// Sends an INVITE or UPDATE. Each is also a session refresh.
    pub fn send(&mut self, link: &mut Link, method: Method, content: &Content, purpose: Purpose) -> ClientKey {
        let mut fields = Headers::with_capacity(512);
        fields.push(Name::Contact, &self.contact);
        fields.push(Name::Allow, link.settings.capabilities.allow());
        fields.push(Name::Supported, ("timer, ", link.settings.capabilities.advertised));
        self.terms.write_request(&mut fields);
        let request = self.dialog.request(method, &fields, content);
        link.transactions.send(request, Some(Usage::Session(self.key, purpose)))
    }

    /// The 2xx to an INVITE or UPDATE.
    pub fn success(&self, link: &Link, content: Content) -> Reply {
        let mut headers = Headers::with_capacity(512);
        headers.push(Name::Contact, &self.contact);
        headers.push(Name::Allow, link.settings.capabilities.allow());
        headers.push(Name::Supported, link.settings.capabilities.advertised);
        self.terms.write_response(&mut headers);
        headers.extend(&content.headers);
        Reply::with(StatusCode::OK, Content { headers, ..content })
    }

    /// Sends a request whose outcome does not matter to the session.
    pub fn tell(&mut self, link: &mut Link, method: Method, content: &Content) {
        link.transactions.send(self.dialog.request(method, &Headers::default(), content), None);
    }

    pub fn report(&self, link: &mut Link, event: SessionEvent) {
        link.events.push_back(Event::Session(self.key, event));
    }
}

/// The session description in a message, if it has a readable one.
pub(super) fn sdp_of<'a>(link: &Link, message: &'a Checked) -> Option<&'a [u8]> {
    Parts::salvage(message, link.settings.body).0.get(sdp::MEDIA_TYPE)
}

/// The RSeq of a provisional response that wants a PRACK (RFC 3262 §4).
pub(super) fn reliable_number(response: &Checked) -> Option<u32> {
    response.number(Name::RSeq).ok()?.filter(|_| response.lists(Name::Require, "100rel"))
}

pub(super) fn send_prack(link: &mut Link, dialog: &mut Dialog, response: &Checked, rseq: u32) {
    let mut fields = Headers::default();
    fields.push(Name::RAck, format_args!("{rseq} {} INVITE", response.sequence()));
    link.transactions.send(dialog.request(Method::Prack, &fields, &Content::default()), None);
}
