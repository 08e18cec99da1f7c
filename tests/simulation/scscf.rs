//! What an IMS core says about one client, from that client's address. It says each thing once.

use crate::cast::{Name, SYSTEMS, home};
use crate::dice::Dice;
use crate::flows::{Dialog, Draft, Msg, id, impu};
use mcptt::Flow;

/// What its own Call-IDs begin with.
const MARK: &str = "scscf-";

pub struct Scscf {
    pub outbox: Vec<Msg>,
    name: Name,
    flow: Flow,
    serial: u32,
}

impl Scscf {
    pub fn new(name: Name, flow: Flow) -> Self {
        Self { outbox: Vec::new(), name, flow, serial: 0 }
    }

    pub fn send(&mut self, mut draft: Draft) {
        self.serial += 1;
        let (psi, identity) = (id(&format!("mcptt@{}", SYSTEMS[home(self.name)])), impu(self.name));
        let (unique, cseq) =
            (format!("{MARK}{}-{}", self.flow.local.port(), self.serial), format!("1 {}", draft.start));
        let transport = self.flow.transport.to_string().to_uppercase();
        draft.uri.get_or_insert(psi.clone());
        self.put(
            draft
                .or("Via", format!("SIP/2.0/{transport} {};branch=z9hG4bK{unique}", self.flow.local))
                .or("From", format!("<{identity}>;tag={unique}"))
                .or("To", format!("<{psi}>"))
                .or("Call-ID", unique)
                .or("CSeq", cseq)
                .or("P-Asserted-Identity", format!("<{identity}>")),
        );
    }

    /// Gives whether the message was for the core, and not for the client.
    pub fn take(&mut self, message: &Msg, dice: &mut Dice) -> bool {
        let is_subscription = message.text.starts_with("SUBSCRIBE");
        if is_subscription {
            self.notify(message, dice.pick(&["active", "active", "terminated"]));
        }
        is_subscription || message.header("Via").contains(MARK)
    }

    /// Accepts a subscription to the reg event, and tells the state.
    fn notify(&mut self, request: &Msg, state: &str) {
        let to = request.header("To");
        let to = if to.contains(";tag=") { to.into() } else { format!("{to};tag={}", self.flow.local.port()) };
        let copied = ["Via", "From", "Call-ID", "CSeq"].into_iter();
        self.put(copied.fold(Draft::new(200), |draft, name| draft.set(name, request.header(name))).set("To", to));
        let mut dialog = Dialog::new(self.name, request.contact(), self.outbox.last().unwrap(), "To", "From");
        dialog.sequence = self.serial + 1;
        let document = format!(
            "<reginfo xmlns=\"urn:ietf:params:xml:ns:reginfo\" version=\"0\" state=\"full\">\
             <registration aor=\"{}\" id=\"a\" state=\"{state}\"><contact id=\"1\" state=\"{state}\">\
             <uri>sip:{}@192.0.2.10</uri></contact></registration></reginfo>",
            impu(self.name),
            self.name.replace('#', "-")
        );
        let notify = Draft::new("NOTIFY").set("Event", "reg").set("Subscription-State", state);
        self.send(dialog.address(notify.part("application/reginfo+xml", document)));
    }

    fn put(&mut self, draft: Draft) {
        let text =
            draft.or("Contact", format!("<sip:phone@{};transport={}>", self.flow.local, self.flow.transport)).write();
        self.outbox.push(Msg { text, flow: self.flow });
    }
}
