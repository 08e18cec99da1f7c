//! Literal requests. [`Peer`](super::Peer) adds the header fields that every request has.

pub const SDP: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
                       m=audio 40000 RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000/1\r\n";

const FEATURE_TAGS: &str = "Accept-Contact: *;+g.3gpp.mcptt;require;explicit\r\n\
    Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";require;explicit\r\n";

#[derive(Clone)]
pub struct Request {
    pub method: &'static str,
    /// Whole lines.
    pub fields: String,
    pub body: String,
}

impl Request {
    fn new(method: &'static str, fields: &str, parts: &[(&str, String)]) -> Self {
        let parts =
            parts.iter().map(|(kind, text)| format!("--b\r\nContent-Type: application/{kind}\r\n\r\n{text}\r\n"));
        let body = parts.chain(["--b--\r\n".into()]).collect();
        Self { method, fields: format!("{fields}Content-Type: multipart/mixed;boundary=b\r\n"), body }
    }

    pub fn bare(method: &'static str) -> Self {
        Self { method, fields: String::new(), body: String::new() }
    }

    pub fn field(mut self, name: &str, value: &str) -> Self {
        self.fields += &format!("{name}: {value}\r\n");
        self
    }
}

/// `bob` is of the lab's system, and `pat@partner` of another.
pub fn id(name: &str) -> String {
    let (name, system) = name.split_once('@').unwrap_or((name, "mcptt"));
    format!("sip:{name}@{system}.example.org")
}

fn info(params: &str) -> (&'static str, String) {
    let namespaces = r#"xmlns="urn:3gpp:ns:mcpttInfo:1.0" xmlns:x="urn:mcptt-rs:ns:ext:1.0""#;
    ("vnd.3gpp.mcptt-info+xml", format!("<mcpttinfo {namespaces}><mcptt-Params>{params}</mcptt-Params></mcpttinfo>"))
}

pub fn options() -> Request {
    Request::bare("OPTIONS")
}

pub fn client_id(user: &str) -> String {
    let node: String = format!("{user:6.6}").bytes().map(|byte| format!("{byte:02x}")).collect();
    format!("urn:uuid:00000000-0000-4000-8000-{node}")
}

pub fn log_on(user: &str, token: &str) -> Request {
    let client = client_id(user);
    let credentials = format!(
        "<mcptt-access-token type=\"Normal\"><mcpttString>{token}</mcpttString></mcptt-access-token>\
         <mcptt-client-id type=\"Normal\"><mcpttString>{client}</mcpttString></mcptt-client-id>"
    );
    let settings = format!(
        "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity id=\"{client}\">\
         <am-settings><answer-mode>automatic</answer-mode></am-settings></entity></poc-settings>"
    );
    Request::new("PUBLISH", "Event: poc-settings\r\n", &[info(&credentials), ("poc-settings+xml", settings)])
}

/// A private call whose offer has `padding` more bytes than it needs.
pub fn call(callee: &str, padding: usize) -> Request {
    let list = format!(
        r#"<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list><entry uri="{}"/></list></resource-lists>"#,
        id(callee)
    );
    let offer = format!("{SDP}a=label:1{}\r\n", "0".repeat(padding));
    let parts = [("sdp", offer), info("<session-type>private</session-type>"), ("resource-lists+xml", list)];
    Request::new("INVITE", FEATURE_TAGS, &parts).field("Answer-Mode", "Auto")
}

/// Raises or cancels an emergency alert.
pub fn alert(group: &str, on: bool) -> Request {
    let params = format!("{}<alert-ind type=\"Normal\"><mcpttBoolean>{on}</mcpttBoolean></alert-ind>", about(group));
    Request::new("MESSAGE", FEATURE_TAGS, &[info(&params)])
}

/// 45° north, 22.5° west.
pub const COORDINATES: &str = "<CurrentCoordinate><longitude type=\"Normal\"><threebytes>15728640</threebytes></longitude>\
    <latitude type=\"Normal\"><threebytes>4194304</threebytes></latitude></CurrentCoordinate>";

/// As the MCOP client sends it, with this in its `CurrentLocation`.
pub fn location_report(location: &str) -> Request {
    let body = format!(
        "<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\"><Report ReportType=\"NonEmergency\">\
         <TriggerId>t1</TriggerId><CurrentLocation>{location}</CurrentLocation></Report></location-info>"
    );
    Request { body, ..Request::bare("MESSAGE") }.field("Content-Type", "application/vnd.3gpp.mcptt-location-info+xml")
}

pub fn located(request: Request) -> Request {
    let report = format!("<location-info><Report>{COORDINATES}</Report></location-info>");
    let part = format!("--b\r\nContent-Type: application/vnd.3gpp.mcptt-location-info+xml\r\n\r\n{report}\r\n--b--");
    Request { body: request.body.replace("--b--", &part), ..request }
}

pub fn located_alert(group: &str) -> Request {
    located(alert(group, true))
}

#[allow(dead_code, reason = "for benchmarks")]
pub fn affiliate(user: &str, groups: &[&str]) -> Request {
    let (entity, client) = (id(user), client_id(user));
    let groups: String = groups.iter().map(|group| format!("<m:affiliation group=\"{}\"/>", id(group))).collect();
    let document = format!(
        "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:m=\"urn:3gpp:ns:mcpttPresInfo:1.0\" \
         entity=\"{entity}\"><tuple id=\"{client}\"><status>{groups}</status></tuple>\
         </presence>"
    );
    let fields = "Event: presence\r\nExpires: 4294967295\r\n";
    Request::new("PUBLISH", fields, &[info(&about(user)), ("pidf+xml", document)])
}

/// About the call with this session identity, or else the bearer's general purpose subchannel.
#[allow(dead_code, reason = "for benchmarks")]
pub fn listening(status: &str, session: Option<&str>, tmgi: &str) -> Request {
    let about =
        session.map_or("<general-purpose>true</general-purpose>".into(), |it| format!("<session-id>{it}</session-id>"));
    let report = format!(
        "<mcptt-mbms-usage-info><mbms-listening-status><mbms-listening-status>{status}</mbms-listening-status>{about}\
         <TMGI>{tmgi}</TMGI></mbms-listening-status></mcptt-mbms-usage-info>"
    );
    Request::new("MESSAGE", "", &[("vnd.3gpp.mcptt-mbms-usage-info+xml", report)])
}

/// To the affiliations of a user or a group.
#[allow(dead_code, reason = "for benchmarks")]
pub fn subscribe(user: &str) -> Request {
    Request::new("SUBSCRIBE", "Event: presence\r\nExpires: 4294967295\r\n", &[info(&about(user))])
}

pub fn watch_documents(token: &str, paths: &[String]) -> Request {
    let entries: String = paths.iter().map(|path| format!("<entry uri=\"{path}\"/>")).collect();
    let list = format!(
        r#"<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>{entries}</list></resource-lists>"#
    );
    let token = format!("<mcptt-access-token type=\"Normal\"><mcpttString>{token}</mcpttString></mcptt-access-token>");
    Request::new("SUBSCRIBE", "Event: xcap-diff\r\nExpires: 3600\r\n", &[info(&token), ("resource-lists+xml", list)])
}

pub fn emergency(call: Request) -> Request {
    let indication = "<emergency-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></emergency-ind></mcptt-Params>";
    Request { body: call.body.replace("</mcptt-Params>", indication), ..call }
}

/// An interworking function affiliates a radio, or itself.
pub fn affiliate_radio(radio: &str, group: &str) -> Request {
    let document = format!(
        "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:m=\"urn:3gpp:ns:mcpttPresInfo:1.0\" entity=\"{}\">\
         <tuple id=\"{}\"><status><m:affiliation/></status></tuple></presence>",
        id(group),
        id(radio)
    );
    let caller = format!("<mcptt-calling-user-id><mcpttURI>{}</mcpttURI></mcptt-calling-user-id>", id(radio));
    let fields = "Event: presence\r\nExpires: 4294967295\r\n";
    Request::new("PUBLISH", fields, &[info(&(about(group) + &caller)), ("pidf+xml", document)])
}

/// It calls a group in a radio's name.
pub fn radio_call(radio: &str, group: &str, offer: &str) -> Request {
    let caller = format!("<mcptt-calling-user-id><mcpttURI>{}</mcpttURI></mcptt-calling-user-id>", id(radio));
    let params = format!("<session-type>prearranged</session-type>{}{caller}", about(group));
    Request::new("INVITE", FEATURE_TAGS, &[("sdp", offer.into()), info(&params)])
}

fn about(name: &str) -> String {
    format!("<mcptt-request-uri type=\"Normal\"><mcpttURI>{}</mcpttURI></mcptt-request-uri>", id(name))
}
