//! Scripted clients. One comes into being when a test first names it.

use super::requests::*;
use super::{Draft, Msg, Net, id, impu, secs};
use mcptt::{Flow, Transport};
use std::collections::VecDeque;
use std::net::SocketAddr;

pub struct Phone {
    pub address: SocketAddr,
    pub transport: Transport,
    pub inbox: VecDeque<Msg>,
    /// Whether it answers every request with 200 and keeps nothing.
    pub obliging: bool,
    /// Whether it uses the listener for clients, two ports above the other.
    pub is_direct: bool,
    pub logged_on_at: Option<String>,
    home: usize,
}

/// A client's side of a dialog.
#[derive(Debug, Clone)]
pub struct Dialog {
    pub who: String,
    pub target: String,
    from: String,
    to: String,
    call_id: String,
    pub sequence: u32,
}

/// A private call that is up.
pub struct Call {
    pub caller: Dialog,
    pub callee: Dialog,
    pub invitation: Msg,
    pub answer: Msg,
}

impl Net {
    /// A client whose name starts with `stranger` is outside `core.trusted`.
    pub fn phone(&mut self, name: &str) -> &mut Phone {
        let ip = if name.starts_with("stranger") { [192, 0, 2, 1] } else { [127, 0, 0, 1] };
        let address = (ip, 6000 + self.phones.len() as u16).into();
        let home = self.nodes.iter().position(|node| id(name).contains(&format!("@{}.", node.system))).unwrap_or(0);
        let phone = || Phone {
            address,
            transport: Transport::Udp,
            inbox: VecDeque::new(),
            obliging: false,
            is_direct: false,
            logged_on_at: None,
            home,
        };
        self.phones.entry(name.into()).or_insert_with(phone)
    }

    pub fn flow(&mut self, who: &str) -> Flow {
        let Phone { address, transport, home, is_direct, .. } = *self.phone(who);
        let server = self.nodes[home].address;
        Flow::new(transport, (server.ip(), server.port() + if is_direct { 2 } else { 0 }).into(), address)
    }

    pub fn token(&mut self, who: &str) -> String {
        let home = self.phone(who).home;
        self.nodes[home].config.issue_token(&id(who), self.wall_time() + secs(3600)).unwrap()
    }

    /// The text of a request, with whatever header fields the draft leaves open.
    pub fn compose(&mut self, who: &str, mut draft: Draft) -> String {
        self.serial += 1;
        let (flow, serial, home) = (self.flow(who), self.serial, self.phone(who).home);
        let psi = id(&format!("mcptt@{}", self.nodes[home].system));
        draft.uri.get_or_insert(psi.clone());
        let cseq = format!("1 {}", draft.start);
        let transport = flow.transport.to_string().to_uppercase();
        draft
            .or("Via", format!("SIP/2.0/{transport} {};branch=z9hG4bK{serial}", flow.remote))
            .or("Max-Forwards", 70)
            .or("From", format!("<{}>;tag=t{serial}", impu(who)))
            .or("To", format!("<{psi}>"))
            .or("Call-ID", format!("call-{serial}-x"))
            .or("CSeq", cseq)
            .or("Contact", self.contact(who))
            .or("P-Asserted-Identity", format!("<{}>", impu(who)))
            .write()
    }

    pub fn send(&mut self, who: &str, draft: Draft) -> Msg {
        let (text, flow) = (self.compose(who, draft), self.flow(who));
        let sent = self.inject(flow, text);
        if sent.body().contains("mcptt-access-token") {
            let identity = if sent.kind() == "REGISTER" { "To" } else { "P-Asserted-Identity" };
            self.phone(who).logged_on_at = Some(sent.header(identity).into());
        }
        sent
    }

    pub fn resend(&mut self, message: &Msg) {
        self.inject(message.flow, &message.text);
    }

    /// Takes the client's next message, which must be of this [kind](Msg::kind). A 100 is passed over.
    #[track_caller]
    pub fn expect(&mut self, who: &str, kind: &str) -> Msg {
        let inbox = &mut self.phone(who).inbox;
        inbox.retain(|message| kind == "100" || message.kind() != "100");
        let Some(message) = inbox.pop_front() else { panic!("{who} expected {kind}, and got nothing") };
        assert_eq!(message.kind(), kind, "{who} got {message:?}");
        message
    }

    #[track_caller]
    pub fn expect_silence(&mut self) {
        self.expect_floor_silence();
        for (name, phone) in &mut self.phones {
            phone.inbox.retain(|message| message.kind() != "100");
            assert!(phone.inbox.is_empty(), "{name} expected nothing, and got {:?}", phone.inbox[0]);
        }
    }

    /// Takes all that a client has been sent.
    pub fn drain(&mut self, who: &str) -> Vec<Msg> {
        self.phone(who).inbox.drain(..).filter(|message| message.kind() != "100").collect()
    }

    /// Sends a request and expects its final response. A refusal must be logged, and is acknowledged.
    #[track_caller]
    pub fn ask(&mut self, who: &str, draft: Draft, kind: &str) -> Msg {
        let request = self.send(who, draft);
        self.conclude(who, &request, kind)
    }

    /// Expects the final response to a request that was sent earlier.
    #[track_caller]
    pub fn conclude(&mut self, who: &str, request: &Msg, kind: &str) -> Msg {
        let response = self.expect(who, kind);
        assert_eq!(response.header("Call-ID"), request.header("Call-ID"));
        // Anyone can fail to register, so that is seldom logged.
        let is_unproved = self.phone(who).is_direct && ["401", "403", "500"].contains(&kind);
        if kind >= "400" && kind != "487" && !is_unproved {
            let lines = self.log(&format!("call_id=\"{}\"", request.header("Call-ID")));
            assert!(
                lines.iter().any(|line| line.contains("refused: ") && line.contains(&format!("status={}", &kind[..3]))),
                "not logged"
            );
        }
        if kind >= "300" && request.kind() == "INVITE" {
            self.send(who, follow_up("ACK", request).set("To", response.header("To")));
        }
        response
    }

    pub(super) fn response(&mut self, who: &str, request: &Msg, mut draft: Draft) -> String {
        let to = request.header("To");
        let to = if to.contains(";tag=") { to.into() } else { format!("{to};tag={}", who.replace(['#', '@'], "-")) };
        for name in ["Via", "From", "Call-ID", "CSeq"] {
            draft = draft.or(name, request.header(name));
        }
        draft.or("To", to).or("Contact", self.contact(who)).write()
    }

    pub fn respond(&mut self, who: &str, request: &Msg, draft: Draft) -> Msg {
        let (text, flow) = (self.response(who, request, draft), request.flow);
        self.inject(flow, text)
    }

    /// Expects a request, and answers 200.
    #[track_caller]
    pub fn accept(&mut self, who: &str, method: &str) -> Msg {
        let request = self.expect(who, method);
        self.respond(who, &request, Draft::new(200));
        request
    }

    /// Refuses an INVITE, and expects the ACK.
    #[track_caller]
    pub fn refuse(&mut self, who: &str, invite: &Msg, draft: Draft) {
        self.respond(who, invite, draft);
        self.expect(who, "ACK");
    }

    /// Expects the CANCEL of an INVITE that has rung, and ends it properly.
    #[track_caller]
    pub fn expect_cancel(&mut self, who: &str, invite: &Msg) {
        assert_eq!(self.accept(who, "CANCEL").header("Via"), invite.header("Via"));
        self.refuse(who, invite, Draft::new(487));
    }

    /// Answers an INVITE, and expects the ACK.
    #[track_caller]
    pub fn answer_with(&mut self, who: &str, invite: &Msg, draft: Draft) -> Dialog {
        let ok = self.respond(who, invite, draft);
        self.expect(who, "ACK");
        Dialog::new(who, invite.contact(), &ok, "To", "From")
    }

    #[track_caller]
    pub fn answer(&mut self, who: &str, invite: &Msg) -> Dialog {
        self.answer_with(who, invite, Draft::new(200).part(SDP, sdp(who)))
    }

    /// The dialog that a 2xx has formed. That to an INVITE is acknowledged.
    pub fn confirm(&mut self, who: &str, ok: &Msg) -> Dialog {
        let dialog = Dialog::new(who, ok.contact(), ok, "From", "To");
        if ok.header("CSeq").ends_with("INVITE") {
            self.send(who, dialog.address(Draft::new("ACK")));
        }
        dialog
    }

    /// Sends the next request in a dialog.
    pub fn within(&mut self, dialog: &mut Dialog, draft: Draft) -> Msg {
        dialog.sequence += 1;
        self.send(&dialog.who, dialog.address(draft))
    }

    /// As [`ask`](Self::ask), in a dialog. A 200 to a re-INVITE is acknowledged.
    #[track_caller]
    pub fn ask_within(&mut self, dialog: &mut Dialog, draft: Draft, kind: &str) -> Msg {
        let request = self.within(dialog, draft);
        let response = self.conclude(&dialog.who, &request, kind);
        if kind.starts_with("200") {
            self.confirm(&dialog.who, &response);
        }
        response
    }

    #[track_caller]
    pub fn hang_up(&mut self, dialog: &mut Dialog) {
        self.ask_within(dialog, Draft::new("BYE"), "200");
    }

    /// Logs clients on, with automatic answer and their first profile.
    #[track_caller]
    pub fn log_on(&mut self, clients: &[&str]) -> Msg {
        let mut response = None;
        for who in clients {
            let token = self.token(who);
            response = Some(self.ask(who, log_on(who, &token), "200"));
        }
        response.unwrap()
    }

    /// Logs clients on, and affiliates them to a group.
    #[track_caller]
    pub fn join(&mut self, clients: &[&str], group: &str) {
        for who in clients {
            self.log_on(&[who]);
            self.ask(who, affiliate(who, &[group]), "200");
        }
    }

    /// Subscribes, and gives the dialog and the first NOTIFY.
    #[track_caller]
    pub fn subscribe(&mut self, who: &str, draft: Draft) -> (Dialog, Msg) {
        let ok = self.ask(who, draft, "200");
        (self.confirm(who, &ok), self.accept(who, "NOTIFY"))
    }

    /// Fetches the groups that a user's clients are affiliated to.
    #[track_caller]
    pub fn groups_of(&mut self, who: &str) -> Vec<String> {
        self.subscribe(who, subscribe(who, "presence", who).set("Expires", 0)).1.groups()
    }

    /// Starts a private call, and lets it ring. Gives the INVITE of each side.
    #[track_caller]
    pub fn ring(&mut self, caller: &str, callee: &str, draft: Draft) -> (Msg, Msg) {
        let invite = self.send(caller, draft.or("Answer-Mode", "Manual"));
        let invitation = self.expect(callee, "INVITE");
        self.respond(callee, &invitation, Draft::new(180));
        self.expect(caller, "180");
        (invite, invitation)
    }

    #[track_caller]
    pub fn call(&mut self, caller: &str, callee: &str) -> Call {
        self.call_with(caller, callee, private_call(caller, callee))
    }

    #[track_caller]
    pub fn call_with(&mut self, caller: &str, callee: &str, draft: Draft) -> Call {
        self.send(caller, draft);
        let invitation = self.expect(callee, "INVITE");
        self.pick_up(caller, callee, invitation)
    }

    #[track_caller]
    pub fn pick_up(&mut self, caller: &str, callee: &str, invitation: Msg) -> Call {
        let callee = self.answer(callee, &invitation);
        let answer = self.expect(caller, "200");
        Call { caller: self.confirm(caller, &answer), callee, invitation, answer }
    }

    /// The caller hangs up. Gives the INVITE that the callee had.
    #[track_caller]
    pub fn end(&mut self, mut call: Call) -> Msg {
        self.hang_up(&mut call.caller);
        self.accept(&call.callee.who, "BYE");
        call.invitation
    }

    /// A whole call. Gives the INVITE that the callee had.
    #[track_caller]
    pub fn talk(&mut self, caller: &str, callee: &str, draft: Draft) -> Msg {
        let call = self.call_with(caller, callee, draft);
        self.end(call)
    }

    fn contact(&mut self, who: &str) -> String {
        let flow = self.flow(who);
        format!("<sip:phone@{}{}>", flow.remote, if flow.transport == Transport::Tcp { ";transport=tcp" } else { "" })
    }
}

impl Dialog {
    pub fn new(who: &str, target: &str, message: &Msg, from: &str, to: &str) -> Self {
        let [from, to, call_id, cseq] = [from, to, "Call-ID", "CSeq"].map(|name| message.header(name).to_owned());
        Self {
            who: who.into(),
            target: target.into(),
            from,
            to,
            call_id,
            sequence: cseq.split(' ').next().unwrap().parse().unwrap(),
        }
    }

    pub fn address(&self, draft: Draft) -> Draft {
        let cseq = format!("{} {}", self.sequence, draft.start);
        draft.uri(&self.target).or("From", &self.from).or("To", &self.to).or("Call-ID", &self.call_id).or("CSeq", cseq)
    }
}
