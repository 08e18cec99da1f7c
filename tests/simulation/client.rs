//! A client that keeps the rules of SIP over UDP, and otherwise does as it pleases.

use crate::actions::{follow, next};
use crate::cast::{Name, SYSTEMS, home};
use crate::dice::Dice;
use crate::flows::*;
use crate::radio::Radio;
use mcptt::Flow;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// A request, or a 200 to an INVITE, that is sent until the other side reacts.
struct Repeated {
    message: Msg,
    due: Duration,
    interval: Duration,
    until: Duration,
}

pub struct Client {
    pub name: Name,
    pub flow: Flow,
    pub token: String,
    pub outbox: Vec<String>,
    pub radio: Radio,
    /// By Call-ID.
    pub calls: BTreeMap<String, Dialog>,
    /// Invitations that ring here.
    pub ringing: Vec<Msg>,
    /// Our INVITEs that ring elsewhere.
    pub calling: Vec<Msg>,
    /// With the event package of each.
    pub subscriptions: Vec<(Dialog, String)>,
    /// The procedures that have succeeded.
    pub achieved: BTreeSet<&'static str>,
    /// Whether it makes no more calls, and declines those that come.
    pub is_done: bool,
    repeated: BTreeMap<String, Repeated>,
    /// Our INVITEs, and whether each has had its final response.
    invites: BTreeMap<String, (Msg, bool)>,
    /// The procedure that each request is for, and the request, until its final response.
    attempts: BTreeMap<String, (&'static str, Msg)>,
    answers: BTreeMap<String, String>,
    now: Duration,
    serial: u32,
}

/// What names a transaction. An ACK goes with its INVITE.
fn transaction(message: &Msg) -> String {
    format!("{} {}", message.header("Call-ID"), message.header("CSeq").replace("ACK", "INVITE"))
}

impl Client {
    pub fn new(name: Name, flow: Flow, token: String) -> Self {
        let (outbox, calls, ringing, calling, subscriptions, achieved) = Default::default();
        let (is_done, repeated, invites, attempts, answers, now, serial) = Default::default();
        Self {
            name,
            flow,
            token,
            outbox,
            radio: Radio::new(name),
            calls,
            ringing,
            calling,
            subscriptions,
            achieved,
            is_done,
            repeated,
            invites,
            attempts,
            answers,
            now,
            serial,
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.repeated.values().map(|repeated| repeated.due).min()
    }

    pub fn advance(&mut self, now: Duration) {
        self.now = now;
        if self.repeated.is_empty() {
            return;
        }
        self.repeated.retain(|_, repeated| now < repeated.until);
        for repeated in self.repeated.values_mut().filter(|repeated| repeated.due <= now) {
            self.outbox.push(repeated.message.text.clone());
            repeated.interval = (repeated.interval * 2).min(secs(4));
            repeated.due = now + repeated.interval;
        }
    }

    pub fn send(&mut self, draft: Draft) {
        self.attempt("", draft);
    }

    pub fn attempt(&mut self, procedure: &'static str, mut draft: Draft) {
        self.serial += 1;
        let (psi, identity) = (id(&format!("mcptt@{}", SYSTEMS[home(self.name)])), impu(self.name));
        let (unique, cseq) = (format!("{}-{}", self.flow.remote.port(), self.serial), format!("1 {}", draft.start));
        draft.uri.get_or_insert(psi.clone());
        let draft = draft
            .or("Via", format!("SIP/2.0/UDP {};branch=z9hG4bK{unique}", self.flow.remote))
            .or("From", format!("<{identity}>;tag={unique}"))
            .or("To", format!("<{psi}>"))
            .or("Call-ID", unique)
            .or("CSeq", cseq)
            .or("P-Asserted-Identity", format!("<{identity}>"));
        let message = self.put(draft);
        if message.text.starts_with("ACK") {
            return;
        }
        let key = transaction(&message);
        if message.text.starts_with("INVITE") {
            self.invites.insert(key.clone(), (message.clone(), false));
        }
        self.attempts.insert(key.clone(), (procedure, message.clone()));
        self.repeat(key, message);
    }

    /// Forgets a call, and gives its BYE.
    pub fn hang_up(&mut self, call_id: &str) -> Option<Draft> {
        self.radio.ports.remove(call_id);
        Some(next(&mut self.calls.remove(call_id)?, Draft::new("BYE")))
    }

    /// The dialog that accepting this request forms, or is in.
    pub fn dialog_of(&self, request: &Msg) -> Dialog {
        let text =
            request.text.replacen(&format!("To: {}", request.header("To")), &format!("To: {}", self.to(request)), 1);
        Dialog::new(self.name, request.contact(), &Msg { text, flow: self.flow }, "To", "From")
    }

    pub fn respond(&mut self, request: &Msg, status: u16) {
        let (to, is_invite) = (self.to(request), request.text.starts_with("INVITE"));
        let accepts_call = status == 200 && is_invite;
        let draft = if accepts_call { Draft::new(200).part(SDP, sdp(self.name)) } else { Draft::new(status) };
        let copied = ["Via", "From", "Call-ID", "CSeq"].into_iter();
        let response = self.put(copied.fold(draft, |draft, name| draft.set(name, request.header(name))).set("To", to));
        self.answers.insert(transaction(request), response.text.clone());
        if accepts_call {
            let dialog = Dialog::new(self.name, request.contact(), &response, "To", "From");
            self.calls.entry(request.header("Call-ID").into()).or_insert(dialog);
            self.radio.tune(request);
        }
        if status >= 200 && is_invite {
            self.repeat(format!("answer {}", transaction(request)), response);
        }
    }

    pub fn receive(&mut self, message: &Msg, dice: &mut Dice) {
        if !message.is_request() {
            return self.on_response(message, dice);
        }
        let (key, call_id) = (transaction(message), message.header("Call-ID"));
        let is_known = self.calls.contains_key(call_id) || !message.header("To").contains(";tag=");
        match message.text.split(' ').next().unwrap() {
            "ACK" => drop(self.repeated.remove(&format!("answer {key}"))),
            _ if self.answers.contains_key(&key) => self.outbox.push(self.answers[&key].clone()),
            "INVITE" | "UPDATE" | "INFO" | "BYE" if !is_known => self.respond(message, 481),
            "INVITE" if !self.calls.contains_key(call_id) => self.on_invitation(message, dice),
            "CANCEL" => {
                let rings = self.ringing.iter().position(|invite| invite.header("Call-ID") == call_id);
                self.respond(message, 200);
                if let Some(invite) = rings.map(|index| self.ringing.remove(index)) {
                    self.respond(&invite, 487);
                }
            }
            method => {
                self.respond(message, 200);
                match method {
                    "BYE" => drop(self.hang_up(call_id)),
                    "MESSAGE" | "SUBSCRIBE" if !self.is_done => follow(self, message, dice),
                    _ => {}
                }
            }
        }
    }

    fn on_invitation(&mut self, invite: &Msg, dice: &mut Dice) {
        let status = if self.is_done { 603 } else { dice.pick(&[200, 200, 200, 200, 180, 180, 486, 603]) };
        self.respond(invite, status);
        if status == 180 {
            self.ringing.push(invite.clone());
        }
    }

    fn on_response(&mut self, response: &Msg, dice: &mut Dice) {
        let (key, call_id) = (transaction(response), response.header("Call-ID"));
        let status: u16 = response.text[8..11].parse().unwrap();
        let was_waiting = self.repeated.remove(&key).is_some();
        if let Some((procedure, request)) = (status >= 200).then(|| self.attempts.remove(&key)).flatten() {
            self.achieved.extend((status <= 300).then_some(procedure));
            if status == 300 && !self.is_done {
                follow(self, response, dice);
            } else if status == 200 && request.text.starts_with("SUBSCRIBE") && !request.header("To").contains(";tag=")
            {
                let dialog = Dialog::new(self.name, response.contact(), response, "From", "To");
                self.subscriptions.push((dialog, request.header("Event").into()));
            }
        }
        let Some((invite, is_over)) = self.invites.get_mut(&key) else { return };
        let (invite, is_first) = (invite.clone(), !std::mem::replace(is_over, *is_over || status >= 200));
        let is_initial = !invite.header("To").contains(";tag=");
        self.calling.retain(|other| status < 200 || *other != invite);
        match status {
            ..200 => self.calling.extend(Some(invite).filter(|_| was_waiting && is_initial)),
            200..300 => {
                let dialog = Dialog::new(self.name, response.contact(), response, "From", "To");
                self.send(dialog.address(Draft::new("ACK")));
                if is_first && is_initial {
                    self.calls.insert(call_id.into(), dialog);
                    self.radio.tune(response);
                }
            }
            _ => self.send(follow_up("ACK", &invite).set("To", response.header("To"))),
        }
    }

    fn to(&self, request: &Msg) -> String {
        let to = request.header("To");
        if to.contains(";tag=") { to.into() } else { format!("{to};tag={}", self.flow.remote.port()) }
    }

    fn put(&mut self, draft: Draft) -> Msg {
        let text = draft.or("Contact", format!("<sip:phone@{}>", self.flow.remote)).write();
        self.outbox.push(text.clone());
        Msg { text, flow: self.flow }
    }

    fn repeat(&mut self, key: String, message: Msg) {
        // It gives up a little early, so that the last copy finds the server's transaction alive.
        self.repeated.insert(key, Repeated { message, due: self.now + T1, interval: T1, until: self.now + secs(24) });
    }
}
