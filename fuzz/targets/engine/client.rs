//! A client. It remembers what has passed, so that its next message has the right tags and branch.

use crate::draft::Draft;
use crate::requests;
use mcptt::Transport;
use mcptt::sip::{Message, Method, Name};
use std::net::{IpAddr, SocketAddr};

pub struct Client {
    pub name: &'static str,
    pub token: &'static str,
    pub address: SocketAddr,
    pub transport: Transport,
    /// Whether it leaves all answers and ACKs to the script.
    pub is_manual: bool,
    pub is_gone: bool,
    /// The last that it has set up.
    pub pre_established: Option<PreEstablished>,
    sent: Vec<Draft>,
    requests: Vec<Message>,
    responses: Vec<Message>,
    dialogs: Vec<Dialog>,
}

pub struct PreEstablished {
    pub uri: String,
    /// The server's speech port.
    pub port: u16,
    target_dialog: String,
}

struct Dialog {
    target: String,
    /// From, To and Call-ID as the client sends them, and Event.
    fields: Draft,
    is_call: bool,
}

impl Client {
    pub fn new(name: &'static str, token: &'static str, address: SocketAddr) -> Self {
        let (is_manual, is_gone, pre_established, sent, requests, responses, dialogs) = Default::default();
        let transport = Transport::Udp;
        Self {
            name,
            token,
            address,
            transport,
            is_manual,
            is_gone,
            pre_established,
            sent,
            requests,
            responses,
            dialogs,
        }
    }

    pub fn id(&self) -> String {
        format!("urn:uuid:{}", self.address.port())
    }

    pub fn identity(&self) -> String {
        format!("sip:{}@ims.example.org", self.address.port())
    }

    pub fn media_address(&self) -> IpAddr {
        [192, 0, 2, self.address.port() as u8].into()
    }

    /// The session identity of its last call.
    pub fn session(&self) -> &str {
        self.dialogs.iter().rfind(|dialog| dialog.is_call).map_or("sip:none", |dialog| &dialog.target)
    }

    /// A REFER on its pre-established session, with no target yet.
    pub fn refer(&self) -> Option<Draft> {
        let PreEstablished { uri, target_dialog, .. } = self.pre_established.as_ref()?;
        Some(Draft::new(format!("REFER {uri} SIP/2.0")).add("Target-Dialog", target_dialog).add("Refer-Sub", "false"))
    }

    /// The message that a step asks for, with its edits.
    pub fn act(&mut self, verb: &str, arguments: &[&str], edits: &str) -> Option<Draft> {
        let nth = arguments.first().and_then(|nth| nth.parse().ok()).unwrap_or(0);
        let draft = match (verb, arguments) {
            ("answer", [_, code]) => self.response(self.requests.iter().nth_back(nth)?, code),
            ("within", [_, method]) => self.complete(self.within(self.dialogs.iter().nth_back(nth)?, method)),
            ("ack", _) => self.responses.iter().filter_map(|response| self.ack(response)).nth_back(nth)?,
            ("cancel", _) => follow_up("CANCEL", self.invites().nth_back(nth)?),
            ("repeat", _) => self.sent.iter().nth_back(nth)?.clone(),
            _ => self.complete(requests::initial(self, verb, arguments)?),
        };
        let etag = self.responses.iter().rev().find_map(|response| response.header(Name::SipETag));
        let draft = draft.edit(&edits.replace("%etag", etag.unwrap_or_default()));
        self.sent.push(draft.clone());
        Some(draft)
    }

    /// Takes a message from the server, and gives what a willing client would send back.
    pub fn receive(&mut self, message: Message) -> Option<Draft> {
        self.note_dialog(&message);
        self.pre_established = pre_established_by(&message).or(self.pre_established.take());
        let (reply, kept) = match message.method() {
            Some(Method::Ack) => return None,
            Some(_) => ((!self.is_manual).then(|| self.response(&message, "200")), &mut self.requests),
            None => (self.ack(&message).filter(|_| !self.is_manual), &mut self.responses),
        };
        kept.push(message);
        reply
    }

    /// Adds the fields that every request has.
    pub fn complete(&self, request: Draft) -> Draft {
        let (serial, identity) = (self.sent.len() + 100, self.identity());
        let cseq = format!("{serial} {}", request.start.split(' ').next().unwrap_or_default());
        request
            .or("Via", format!("SIP/2.0/{} {};branch=z9hG4bK{serial}", self.transport, self.address))
            .or("Max-Forwards", "70")
            .or("From", format!("<{identity}>;tag={serial}"))
            .or("To", "<sip:mcptt@example.org>")
            .or("Call-ID", format!("{serial}@{}", self.address))
            .or("CSeq", cseq)
            .or("Contact", self.contact())
            .or("P-Asserted-Identity", format!("<{identity}>"))
    }

    fn contact(&self) -> String {
        format!("<sip:{};transport={}>", self.address, self.transport)
    }

    fn invites(&self) -> impl DoubleEndedIterator<Item = &Draft> {
        self.sent.iter().filter(|sent| sent.start.starts_with("INVITE "))
    }

    fn response(&self, request: &Message, code: &str) -> Draft {
        let response = Draft::new(format!("SIP/2.0 {code} Text"))
            .copy(&Draft::of(request), &["Via", "From", "Call-ID", "CSeq", "Expires"])
            .add("To", own_side(request))
            .add("Contact", self.contact());
        let answers =
            matches!(request.method(), Some(Method::Invite | Method::Update)) && matches!(code, "183" | "200");
        if answers { response.parts(&[requests::sdp(self)]) } else { response }
    }

    fn within(&self, dialog: &Dialog, method: &str) -> Draft {
        let mut request = dialog.fields.clone();
        request.start = format!("{method} {} SIP/2.0", dialog.target);
        let reliable =
            self.responses.iter().rev().find_map(|last| last.header(Name::RSeq).zip(last.header(Name::CSeq)));
        match reliable.filter(|_| method == "PRACK") {
            Some((rseq, cseq)) => request.add("RAck", format!("{rseq} {cseq}")),
            None => requests::within(self, method, request),
        }
    }

    /// `None` unless the response is the final one to an INVITE.
    fn ack(&self, response: &Message) -> Option<Draft> {
        let code = response.status()?.code();
        response.cseq().ok().filter(|cseq| cseq.method() == Method::Invite && code >= 200)?;
        let response = Draft::of(response);
        let invite = self.invites().rfind(|invite| invite.get("CSeq") == response.get("CSeq"))?;
        let ack = follow_up("ACK", invite).copy(&response, &["To"]);
        Some(if code < 300 { ack.set("Via", format!("{}.ack", invite.get("Via"))) } else { ack })
    }

    fn note_dialog(&mut self, message: &Message) {
        let header = |name: Name| message.header(name).unwrap_or_default();
        let (Ok(contact), Ok(cseq)) = (message.address(Name::Contact), message.cseq()) else { return };
        let is_known = |dialog: &Dialog| dialog.fields.get("Call-ID") == header(Name::CallId);
        if !matches!(cseq.method(), Method::Invite | Method::Subscribe) || self.dialogs.iter().any(is_known) {
            return;
        }
        let (from, to) = match message.method() {
            Some(_) => (own_side(message), header(Name::From)),
            None => (header(Name::From).into(), header(Name::To)),
        };
        let asked = self.sent.iter().rfind(|sent| sent.get("Call-ID") == header(Name::CallId));
        let fields = Draft::new(String::new())
            .add("From", from)
            .add("To", to)
            .add("Call-ID", header(Name::CallId))
            .add("Event", asked.map_or(header(Name::Event), |asked| asked.get("Event")));
        self.dialogs.push(Dialog {
            target: contact.uri().to_string(),
            fields,
            is_call: cseq.method() == Method::Invite,
        });
    }
}

fn pre_established_by(answer: &Message) -> Option<PreEstablished> {
    let uri = answer.address(Name::Contact).ok().filter(|_| answer.method().is_none())?.uri().to_string();
    let body = String::from_utf8_lossy(answer.body());
    let port =
        body.split_once("m=audio ").filter(|_| uri.starts_with("sip:pre@"))?.1.split(' ').next()?.parse().ok()?;
    let [ours, theirs] = [Name::From, Name::To].map(|name| answer.address(name).ok()?.tag());
    let target_dialog = format!("{};local-tag={};remote-tag={}", answer.header(Name::CallId)?, theirs?, ours?);
    Some(PreEstablished { uri, port, target_dialog })
}

/// The To of a request, with the client's tag.
fn own_side(request: &Message) -> String {
    let to = request.header(Name::To).unwrap_or_default();
    if to.contains(";tag=") { to.into() } else { format!("{to};tag=client") }
}

fn follow_up(method: &str, invite: &Draft) -> Draft {
    Draft::new(invite.start.replacen("INVITE", method, 1))
        .copy(invite, &["Via", "From", "To", "Call-ID"])
        .add("CSeq", invite.get("CSeq").replace("INVITE", method))
}
