//! The requests of a client, and their bodies (TS 24.379).

use crate::client::Client;
use crate::draft::Draft;
use crate::node::DOMAINS;

const FEATURES: &str = "+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";
const FOR_EVER: &str = "4294967295";

type Part = (&'static str, String);

/// `bob` and his second client `bob#2` are in the first system, and `bob@partner` is in the second.
pub fn id(name: &str) -> String {
    format!("sip:{}@{}", name.split(['#', '@']).next().unwrap_or_default(), DOMAINS[system(name)])
}

pub fn system(name: &str) -> usize {
    usize::from(name.contains('@'))
}

/// A request outside a dialog, less the fields that every request has.
pub fn initial(client: &Client, verb: &str, arguments: &[&str]) -> Option<Draft> {
    let (me, own) = (id(client.name), client.id());
    let request = |method: &str| Draft::new(format!("{method} sip:mcptt@{} SIP/2.0", DOMAINS[system(client.name)]));
    let tagged = |method: &str| request(method).add("Accept-Contact", format!("*;{FEATURES};require;explicit"));
    let event = |method: &str, event: &str| request(method).add("Event", event).add("Expires", FOR_EVER);
    let invite = || tagged("INVITE").add("Supported", "timer");
    let about = |name: &str, more: &str| info(client, &(element("mcptt-request-uri", &id(name)) + more));
    let token = element("mcptt-access-token", client.token);
    let presence = |namespace: &str, item: &str, names: &[&str]| {
        let items: String = names.iter().map(|name| format!("<p:{item}=\"{}\"/>", id(name))).collect();
        let document = format!(
            "<presence xmlns:p=\"urn:3gpp:ns:{namespace}:1.0\" entity=\"{me}\"><tuple id=\"{own}\">\
             <status>{items}</status></tuple><p:p-id>1</p:p-id><p:p-id-fa>1</p:p-id-fa></presence>"
        );
        event("PUBLISH", "presence").parts(&[about(client.name, ""), ("pidf+xml", document)])
    };
    Some(match (verb, arguments) {
        ("log-on" | "settings", [mode, profile]) => {
            let settings = element("answer-mode", mode) + &element("selected-user-profile-index", profile);
            let document = format!("<poc-settings><entity id=\"{own}\">{settings}</entity></poc-settings>");
            let info = about(client.name, if verb == "log-on" { &token } else { "" });
            event("PUBLISH", "poc-settings").parts(&[info, ("poc-settings+xml", document)])
        }
        ("log-off", []) => event("PUBLISH", "poc-settings").set("Expires", "0").parts(&[about(client.name, "")]),
        ("register", []) => {
            let register = request("REGISTER").add("To", format!("<{}>", client.identity())).add("Expires", "600");
            let enclosed = register.clone().add("Contact", format!("<sip:{}>;{FEATURES}", client.address));
            register.body("message/sip", client.complete(enclosed.parts(&[info(client, &token)])).write())
        }
        ("affiliate", groups) => presence("mcpttPresInfo", "affiliation group", groups),
        ("activate", aliases) => presence("mcpttPresInfoFA", "functionalAlias functionalAliasID", aliases),
        ("subscribe", [package, name]) => {
            let filter = ("simple-filter+xml", element("filter-set", &element("what", "")));
            let mut subscribe = event("SUBSCRIBE", package).parts(&[about(name, ""), filter]);
            if *package == "conference" {
                subscribe.start = format!("SUBSCRIBE {} SIP/2.0", client.session());
            }
            subscribe
        }
        ("call", callees) => {
            let kind = if callees.len() > 1 { "first-to-answer" } else { "private" };
            invite().parts(&[sdp(client), info(client, &element("session-type", kind)), list(callees)])
        }
        ("group", [group, kind]) => invite().parts(&[sdp(client), about(group, &element("session-type", kind))]),
        ("rejoin", [group]) => {
            let mut invite = invite().parts(&[sdp(client), about(group, "")]);
            invite.start = format!("INVITE {} SIP/2.0", client.session());
            invite
        }
        ("pre-establish", []) => {
            let mut invite = invite().parts(&[sdp(client)]);
            invite.start = format!("INVITE sip:pre@{} SIP/2.0", DOMAINS[system(client.name)]);
            invite
        }
        ("refer", [kind, targets @ ..]) => {
            let (_, body) = info(client, &element("session-type", kind));
            let body = body.replace('<', "%3C").replace('>', "%3E");
            let headers = format!("?Content-Type=application/vnd.3gpp.mcptt-info%2Bxml&amp;body={body}\"/>");
            let (media_type, entries) = list(targets);
            let refer = client.refer()?.add("Refer-To", "<cid:list>").add("Content-ID", "<list>");
            refer.parts(&[(media_type, entries.replace("\"/>", &headers))])
        }
        ("leave", []) => {
            client.refer()?.add("Refer-To", format!("<{};method=BYE>", client.pre_established.as_ref()?.uri))
        }
        ("signal", [group, indication, value]) => {
            let place = "<location-info><Report ReportType=\"Emergency\"><CurrentCoordinate><longitude>4660\
                         </longitude><latitude>4801234</latitude></CurrentCoordinate></Report></location-info>";
            let location = ("vnd.3gpp.mcptt-location-info+xml", place.into());
            tagged("MESSAGE").parts(&[about(group, &element(indication, value)), location])
        }
        ("regroup", [name, kind, members @ ..]) => {
            let members: String = members.iter().map(|member| element(kind, &id(member))).collect();
            let template = element("preconfig-group-id", &format!("sip:template@{}", DOMAINS[system(client.name)]));
            let more = template + &element(&format!("{kind}s-for-regroup"), &members);
            tagged("MESSAGE").parts(&[info(client, ""), regroup(name, "create", &more)])
        }
        ("ungroup", [name]) => tagged("MESSAGE").parts(&[info(client, ""), regroup(name, "remove", "")]),
        ("forward", [condition, value, target]) => {
            let change = element(condition, value) + &element("target-mcptt-id", &id(target));
            tagged("MESSAGE").parts(&[info(client, &element("forwarding-settings-request", &change))])
        }
        ("ask", [recipient, kind, target]) => {
            let targets = ["forwarding-target-orig-id", "mcptt-called-party-id"].map(|name| element(name, &id(target)));
            let params = element("request-type", kind) + &targets.concat();
            tagged("MESSAGE").parts(&[info(client, &params), list(&[recipient])])
        }
        ("tell", [recipient, kind]) => {
            let outcomes = ["forwarding-call-outcome", "transfer-call-outcome"].map(|name| element(name, "success"));
            let params = element("response-type", kind) + &outcomes.concat();
            tagged("MESSAGE").parts(&[info(client, &params), list(&[recipient])])
        }
        ("advise", [recipient, command, group]) => {
            let commands = element("command-list", &element(command, &element("group", &id(group))));
            let commands = ("vnd.3gpp.mcptt-affiliation-command+xml", commands);
            tagged("MESSAGE").parts(&[about(recipient, ""), commands, list(&[recipient])])
        }
        ("bearer", [status, about]) => {
            let name = if status.ends_with("listening") { "mbms-listening-status" } else { "mbms-suspension-status" };
            let about = element(about, if *about == "session-id" { client.session() } else { "true" });
            let bearers = ["TMGI", "suspended-TMGI"].map(|name| element(name, "00000100f110")).concat();
            let report = element("mcptt-mbms-usage-info", &element(name, &(element(name, status) + &about + &bearers)));
            request("MESSAGE").parts(&[info(client, ""), ("vnd.3gpp.mcptt-mbms-usage-info+xml", report)])
        }
        ("options", []) => request("OPTIONS"),
        _ => return None,
    })
}

/// Adds what a request of this method has in a dialog.
pub fn within(client: &Client, method: &str, request: Draft) -> Draft {
    match method {
        "INVITE" | "UPDATE" => request.add("Supported", "timer").parts(&[sdp(client), info(client, "")]),
        "INFO" => request.add("Info-Package", "g.3gpp.mcptt-info").parts(&[info(client, "")]),
        "SUBSCRIBE" => request.add("Expires", "60"),
        "NOTIFY" => {
            let contact = format!("<contact state=\"active\"><uri>sip:{}</uri></contact>", client.address);
            let state =
                format!("<registration aor=\"{}\" state=\"active\">{contact}</registration>", client.identity());
            request.add("Subscription-State", "active;expires=60").parts(&[("reginfo+xml", element("reginfo", &state))])
        }
        _ => request,
    }
}

pub fn sdp(client: &Client) -> Part {
    let address = client.media_address();
    let description = format!(
        "v=0\r\no=- 1 1 IN IP4 {address}\r\ns=-\r\nc=IN IP4 {address}\r\nt=0 0\r\nm=audio 40000 RTP/AVP 97\r\n\
         i=speech\r\na=rtpmap:97 AMR-WB/16000\r\nm=application 40002 udp MCPTT\r\n\
         a=fmtp:MCPTT mc_queueing;mc_priority=9\r\n"
    );
    ("sdp", description)
}

fn element(name: &str, content: &str) -> String {
    format!("<{name}>{content}</{name}>")
}

fn info(client: &Client, params: &str) -> Part {
    let params = element("mcptt-client-id", &client.id()) + params;
    ("vnd.3gpp.mcptt-info+xml", element("mcpttinfo", &element("mcptt-Params", &params)))
}

fn list(names: &[&str]) -> Part {
    let entries: String = names.iter().map(|name| format!("<entry uri=\"{}\"/>", id(name))).collect();
    ("resource-lists+xml", element("resource-lists", &element("list", &entries)))
}

fn regroup(name: &str, action: &str, more: &str) -> Part {
    let params = element("mcptt-regroup-uri", &id(name)) + &element("regroup-action", action) + more;
    ("vnd.3gpp.mcptt-regroup+xml", element("mcpttregroup", &element("mcpttregroup-Params", &params)))
}
