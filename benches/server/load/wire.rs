//! The messages of the load generator. They are those of the SIPp scenarios, and name their call by its number.

use crate::support::requests::{self, Request, SDP};
use mcptt::sip::{Message, Name};
use std::fmt::Write;
use std::net::SocketAddr;

const PSI: &str = "sip:mcptt@mcptt.example.org";
/// What stands for the callee and the call in a template, and has their width.
const CALLEE: &str = "??????";
const NUMBER: &str = "############";
const EMERGENCY: &str =
    "<emergency-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></emergency-ind></mcptt-Params>";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Ordinary,
    Emergency,
    Alert,
}

/// The user with this number.
pub fn user(number: usize) -> String {
    format!("{number:06}")
}

/// The one member of the group on which alerts are raised.
pub const IN_DANGER: usize = 0;

pub struct Wire {
    here: String,
    users: Vec<String>,
    /// For each kind: the method, and all after the common fields, cut at the number and the callee.
    templates: [(&'static str, Vec<String>); 3],
    text: String,
}

impl Wire {
    pub fn new(here: SocketAddr, users: usize) -> Self {
        let call = requests::call(CALLEE, 0);
        let emergency = Request { body: call.body.replace("</mcptt-Params>", EMERGENCY), ..call.clone() };
        let kinds = [call, emergency, requests::alert("solo", true)];
        let templates = kinds.map(|Request { method, fields, body }| {
            let body = body.replace("o=- 1 ", &format!("o=- {NUMBER} "));
            let rest = format!("{fields}Content-Length: {}\r\n\r\n{body}", body.len());
            (method, rest.split(NUMBER).flat_map(|piece| piece.split(CALLEE)).map(String::from).collect())
        });
        Self { here: here.to_string(), users: (0..users).map(user).collect(), templates, text: String::new() }
    }

    /// Callers and callees are spread over all users.
    pub fn request(&mut self, kind: Kind, number: usize) -> &[u8] {
        let caller = if kind == Kind::Alert { IN_DANGER } else { number * 7919 % self.users.len() };
        self.request_from(caller, kind, number)
    }

    pub fn request_from(&mut self, caller: usize, kind: Kind, number: usize) -> &[u8] {
        let Self { here, users, templates, text } = self;
        let callee = &users[(caller + 1 + number * 104_729 % (users.len() - 1)) % users.len()];
        let ((method, pieces), caller, number) = (&templates[kind as usize], &users[caller], format!("{number:012}"));
        text.clear();
        text.extend([*method, " ", PSI, " SIP/2.0\r\nVia: SIP/2.0/UDP ", here, ";branch=z9hG4bK", &number]);
        text.extend(["\r\nMax-Forwards: 70\r\nFrom: <sip:", caller, "@ims.example.org>;tag=", &number]);
        text.extend(["\r\nTo: <", PSI, ">\r\nCall-ID: ", &number, "\r\nCSeq: 1 ", method]);
        text.extend(["\r\nP-Asserted-Identity: <sip:", caller, "@ims.example.org>\r\nContact: <sip:", caller, "@"]);
        text.extend([here, ">;+g.3gpp.mcptt\r\n", &pieces[0]]);
        if let [_, middle, end] = &pieces[..] {
            text.extend([&number[..], middle, callee, end]);
        }
        text.as_bytes()
    }

    /// The ACK of any final response, or the BYE that follows a 200.
    pub fn follow(&mut self, method: &str, response: &Message, is_accepted: bool) -> &[u8] {
        let field = |name: Name| response.header(name).unwrap_or_default();
        let contact = response.address(Name::Contact).ok().filter(|_| is_accepted);
        let (target, text) = (contact.map_or(PSI, |contact| contact.uri().as_str()), &mut self.text);
        text.clear();
        text.extend([
            method,
            " ",
            target,
            " SIP/2.0\r\nVia: ",
            field(Name::Via),
            if is_accepted { method } else { "" },
        ]);
        for route in response.values(Name::RecordRoute) {
            text.extend(["\r\nRoute: ", route]);
        }
        text.extend(["\r\nMax-Forwards: 70\r\nFrom: ", field(Name::From), "\r\nTo: ", field(Name::To)]);
        text.extend(["\r\nCall-ID: ", field(Name::CallId), "\r\nCSeq: ", if method == "BYE" { "2 " } else { "1 " }]);
        text.extend([method, "\r\nContent-Length: 0\r\n\r\n"]);
        text.as_bytes()
    }

    pub fn ok(&mut self, request: &Message, is_invite: bool) -> &[u8] {
        let text = &mut self.text;
        text.clear();
        text.push_str("SIP/2.0 200 OK\r\n");
        for (name, value) in request.fields() {
            match name {
                "To" if !value.contains(";tag=") => text.extend(["To: ", value, ";tag=callee\r\n"]),
                "Via" | "Record-Route" | "From" | "To" | "Call-ID" | "CSeq" => text.extend([name, ": ", value, "\r\n"]),
                _ => {}
            }
        }
        let body = if is_invite { SDP } else { "" };
        if is_invite {
            text.extend(["Contact: <sip:callee@", &self.here, ">;+g.3gpp.mcptt\r\nContent-Type: application/sdp\r\n"]);
        }
        write!(text, "Content-Length: {}\r\n\r\n{body}", body.len()).unwrap();
        text.as_bytes()
    }
}

/// The call that an invitation is for, which its offer names.
pub fn number_in_offer(invite: &Message) -> Option<usize> {
    let (body, mark) = (invite.body(), b"o=- ");
    let start = body.windows(mark.len()).position(|bytes| bytes == mark)? + mark.len();
    str::from_utf8(body.get(start..start + NUMBER.len())?).ok()?.parse().ok()
}
