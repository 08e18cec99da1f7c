//! A client's side of a pre-established session.

use super::{
    Dialog, Draft, FloorMessage, INFO, LIST, Msg, Net, SDP, acknowledgement, id, media_address, port_in, sdp, ssrc,
    tagged,
};

#[derive(Debug, Clone)]
pub struct Session {
    pub dialog: Dialog,
    pub answer: Msg,
    /// The server's speech port.
    pub port: u16,
}

/// The INVITE that sets one up.
pub fn pre_establish(who: &str) -> Draft {
    let system = who.split('#').next().unwrap().split_once('@').map_or("mcptt", |(_, system)| system);
    let draft = tagged("INVITE", who).without_part(INFO).uri(&id(&format!("mcptt-pre@{system}")));
    draft.set("Supported", "timer").part(SDP, sdp(who))
}

pub fn escape(text: &str) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_./:".contains(byte);
    text.bytes().map(|byte| if is_plain(&byte) { char::from(byte).into() } else { format!("%{byte:02X}") }).collect()
}

impl Session {
    pub fn new(dialog: Dialog, answer: Msg) -> Self {
        Self { dialog, port: port_in(answer.part(SDP), "audio"), answer }
    }

    pub fn who(&self) -> &str {
        &self.dialog.who
    }

    /// The Call-ID, the client's tag and the server's.
    pub fn names(&self) -> [&str; 3] {
        let tag = |name| self.answer.header(name).split_once(";tag=").unwrap().1;
        [self.answer.header("Call-ID"), tag("From"), tag("To")]
    }

    /// A REFER outside the dialog, with no target yet.
    pub fn bare_refer(&self) -> Draft {
        let [call_id, ours, theirs] = self.names();
        Draft::new("REFER")
            .uri(&self.dialog.target)
            .set("Target-Dialog", format!("{call_id};local-tag={theirs};remote-tag={ours}"))
            .set("Refer-Sub", "false")
            .set("Supported", "norefersub")
    }

    /// A REFER with these entries, which are not yet escaped for XML.
    pub fn refer_to(&self, entries: &[String]) -> Draft {
        let entries: String =
            entries.iter().map(|uri| format!("<entry uri=\"{}\"/>", uri.replace('&', "&amp;"))).collect();
        let list = format!(
            "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{entries}</list></resource-lists>"
        );
        let draft = self.bare_refer().set("Require", "multiple-refer").set("Refer-To", "<cid:l1@ue.example.org>");
        draft.set("Content-ID", "<l1@ue.example.org>").part(LIST, list)
    }

    /// The REFER that asks for the same call as an INVITE. Its SDP goes along only if it is not the session's.
    pub fn refer(&self, mut invite: Draft) -> Draft {
        let part = |wanted: &str| invite.parts.iter().find(|(kind, _)| kind == wanted).map(|(_, text)| text.clone());
        let listed = part(LIST)
            .map(|list| list.split("uri=\"").skip(1).map(|it| it.split('"').next().unwrap().into()).collect());
        let group = || part(INFO).unwrap().split("<mcpttURI>").nth(1).unwrap().split('<').next().unwrap().to_owned();
        let targets: Vec<String> = invite.uri.clone().map(|uri| vec![uri]).or(listed).unwrap_or_else(|| vec![group()]);
        invite.parts.retain(|(kind, text)| kind != LIST && *text != sdp(self.who()));
        let priority = invite.headers.iter().find(|(name, _)| name == "Resource-Priority").cloned();
        invite.headers.retain(|(name, _)| name.ends_with("Answer-Mode"));
        let written = invite.write();
        let (head, body) = written.split_once("\r\n\r\n").unwrap();
        let fields =
            head.lines().skip(1).filter_map(|line| line.split_once(": ")).filter(|(name, _)| *name != "Content-Length");
        let headers: Vec<String> =
            fields.chain([("body", body)]).map(|(name, value)| format!("{name}={}", escape(value))).collect();
        let entries: Vec<String> = targets.iter().map(|target| format!("{target}?{}", headers.join("&"))).collect();
        priority.into_iter().fold(self.refer_to(&entries), |draft, (name, value)| draft.set(&name, value))
    }

    pub fn leave(&self, call: &str) -> Draft {
        self.bare_refer().set("Refer-To", format!("<{call};method=BYE>"))
    }
}

impl Net {
    #[track_caller]
    pub fn set_up(&mut self, who: &str) -> Session {
        self.set_up_with(who, pre_establish(who))
    }

    #[track_caller]
    pub fn set_up_with(&mut self, who: &str, draft: Draft) -> Session {
        let answer = self.ask(who, draft, "200");
        Session::new(self.confirm(who, &answer), answer)
    }

    /// Sends the REFER for a call, and expects its response.
    #[track_caller]
    pub fn refer(&mut self, session: &Session, invite: Draft, kind: &str) -> Msg {
        self.ask(session.who(), session.refer(invite), kind)
    }

    pub fn send_to_session(&mut self, session: &Session, bytes: &[u8]) {
        let from = (media_address(session.who()), 40002).into();
        self.nodes[0].core.handle_floor(self.now, session.port, from, bytes);
        self.settle();
    }

    pub fn acknowledge(&mut self, session: &Session, code: u8) {
        self.send_to_session(session, &acknowledgement(ssrc(session.who()), code));
    }

    /// Expects a packet, which must come from the session's own port.
    #[track_caller]
    pub fn hear_on(&mut self, session: &Session, kind: &str) -> FloorMessage {
        let message = self.hear(&[session.who()], kind);
        assert_eq!(self.air.last_ports[&(media_address(session.who()), 40002).into()], session.port);
        message
    }

    /// Expects a Connect or a Disconnect, and acknowledges it.
    #[track_caller]
    pub fn obey(&mut self, session: &Session, kind: &str) -> FloorMessage {
        let message = self.hear_on(session, kind);
        self.acknowledge(session, 0);
        message
    }
}
