//! What clients send, written out as TS 24.379 gives it.

use super::{Draft, Msg, client_id, id, impu};

pub const SDP: &str = "application/sdp";
pub const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
pub const LIST: &str = "application/resource-lists+xml";
pub const PIDF: &str = "application/pidf+xml";
pub const SETTINGS: &str = "application/poc-settings+xml";
pub const REGROUP: &str = "application/vnd.3gpp.mcptt-regroup+xml";
pub const LOCATION: &str = "application/vnd.3gpp.mcptt-location-info+xml";
pub const ICSI_TAG: &str = "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";
pub const FOR_EVER: u32 = 4_294_967_295;

pub const REPORT: &str = "<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\"><Report ReportType=\"Emergency\"><CurrentLocation>\
    <CurrentCoordinate><longitude type=\"Normal\"><threebytes>4660</threebytes></longitude><latitude type=\"Normal\"><threebytes>4801234\
    </threebytes></latitude></CurrentCoordinate></CurrentLocation></Report></location-info>";

pub fn plain(element: &str, value: impl ToString) -> String {
    format!("<{element}>{}</{element}>", value.to_string())
}

/// A wrapped element that holds the ID of `name`.
pub fn uri(element: &str, name: &str) -> String {
    format!("<{element} type=\"Normal\"><mcpttURI>{}</mcpttURI></{element}>", id(name))
}

pub fn flag(element: &str, value: bool) -> String {
    format!("<{element} type=\"Normal\"><mcpttBoolean>{value}</mcpttBoolean></{element}>")
}

fn string(element: &str, value: &str) -> String {
    format!("<{element} type=\"Normal\"><mcpttString>{value}</mcpttString></{element}>")
}

pub fn client(who: &str) -> String {
    string("mcptt-client-id", &client_id(who))
}

pub fn info(params: &str) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\" xmlns:x=\"urn:mcptt-rs:ns:ext:1.0\">\
         <mcptt-Params>{params}<anyExt></anyExt></mcptt-Params></mcpttinfo>"
    )
}

pub fn list(names: &[&str]) -> String {
    let entries: String = names.iter().map(|name| format!("<entry uri=\"{}\"/>", id(name))).collect();
    format!("<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{entries}</list></resource-lists>")
}

pub fn sdp(who: &str) -> String {
    let address = super::media_address(who);
    format!(
        "v=0\r\no={who} 1 1 IN IP4 {address}\r\ns={who}\r\nc=IN IP4 {address}\r\nt=0 0\r\nm=audio 40000 RTP/AVP 97\r\ni=speech\r\n\
         a=rtpmap:97 AMR-WB/16000/1\r\nm=application 40002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5\r\n"
    )
}

/// The same without floor control, with which the media of a private call go end to end.
pub fn direct_sdp(who: &str) -> String {
    sdp(who).split("m=application").next().unwrap().into()
}

/// A request with both feature tags and an mcptt-info that names the client.
pub fn tagged(method: &str, who: &str) -> Draft {
    Draft::new(method)
        .and("Accept-Contact", "*;+g.3gpp.mcptt;require;explicit")
        .and("Accept-Contact", format!("*;{ICSI_TAG};require;explicit"))
        .part(INFO, info(&client(who)))
}

fn event(method: &str, who: &str, event: &str, about: &str) -> Draft {
    Draft::new(method)
        .set("Event", event)
        .set("Expires", FOR_EVER)
        .part(INFO, info(&(uri("mcptt-request-uri", about) + &client(who))))
}

pub fn subscribe(who: &str, package: &str, about: &str) -> Draft {
    event("SUBSCRIBE", who, package, about)
}

pub fn filter(includes: &[&str]) -> String {
    let includes: String = includes.iter().map(|include| plain("include", include)).collect();
    format!(
        "<filter-set xmlns=\"urn:ietf:params:xml:ns:simple-filter\"><filter id=\"f\"><what>{includes}</what></filter></filter-set>"
    )
}

/// A settings-only PUBLISH.
pub fn settings(who: &str, answer_mode: &str, index: impl ToString) -> Draft {
    let document = format!(
        "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\" xmlns:m=\"urn:3gpp:mcsSettings:1.0\"><entity id=\"{}\">\
         <am-settings><answer-mode>{answer_mode}</answer-mode></am-settings><m:selected-user-profile-index><m:user-profile-index>{}\
         </m:user-profile-index></m:selected-user-profile-index></entity></poc-settings>",
        client_id(who),
        index.to_string()
    );
    event("PUBLISH", who, "poc-settings", who).part(SETTINGS, document)
}

pub fn with_token(draft: Draft, token: &str) -> Draft {
    draft.param(&string("mcptt-access-token", token))
}

pub fn log_on(who: &str, token: &str) -> Draft {
    with_token(settings(who, "automatic", 1), token)
}

pub fn log_off(who: &str) -> Draft {
    event("PUBLISH", who, "poc-settings", who).set("Expires", 0)
}

/// The REGISTER that a client sends the core, with a token if it is to log on by it.
pub fn own_register(who: &str, token: Option<&str>) -> Draft {
    let draft = Draft::new("REGISTER")
        .uri("sip:ims.example.org")
        .set("Via", "SIP/2.0/UDP 192.0.2.10;branch=z9hG4bKown")
        .set("To", format!("<{}>", impu(who)))
        .set("Contact", format!("<sip:{}@192.0.2.10>;+g.3gpp.mcptt;{ICSI_TAG}", who.replace(['#', '@'], "-")));
    token.map_or(draft.clone(), |token| with_token(draft.part(INFO, info(&client(who))), token))
}

/// The core's REGISTER about `who`. Whoever sends it plays the S-CSCF.
pub fn third_party_register(who: &str, enclosed: Option<Draft>) -> Draft {
    let draft = Draft::new("REGISTER")
        .uri("sip:as.mcptt.example.org")
        .set("To", format!("<{}>", impu(who)))
        .set("Expires", 3600);
    enclosed.into_iter().fold(draft.without("P-Asserted-Identity"), |draft, own| draft.part("message/sip", own.write()))
}

fn presence(who: &str, namespace: &str, status: &str, id_element: &str) -> Draft {
    let document = format!(
        "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:p=\"{namespace}\" entity=\"{}\"><tuple id=\"{}\"><status>{status}</status></tuple>{}</presence>",
        id(who),
        client_id(who),
        plain(id_element, "publication-1")
    );
    event("PUBLISH", who, "presence", who).part(PIDF, document)
}

pub fn affiliate(who: &str, groups: &[&str]) -> Draft {
    let status: String = groups.iter().map(|group| format!("<p:affiliation group=\"{}\"/>", id(group))).collect();
    presence(who, "urn:3gpp:ns:mcpttPresInfo:1.0", &status, "p:p-id")
}

pub fn activate(who: &str, aliases: &[&str]) -> Draft {
    let status: String =
        aliases.iter().map(|alias| format!("<p:functionalAlias functionalAliasID=\"{}\"/>", id(alias))).collect();
    presence(who, "urn:3gpp:ns:mcpttPresInfoFA:1.0", &status, "p:p-id-fa")
}

pub fn invite(who: &str, session_type: &str) -> Draft {
    tagged("INVITE", who).set("Supported", "timer").param(&plain("session-type", session_type)).part(SDP, sdp(who))
}

pub fn private_call(who: &str, callee: &str) -> Draft {
    invite(who, "private").part(LIST, list(&[callee]))
}

pub fn direct_call(who: &str, callee: &str) -> Draft {
    private_call(who, callee).replace(&sdp(who), &direct_sdp(who))
}

pub fn forwarded_call(who: &str, target: &str) -> Draft {
    private_call(who, target).extension(&plain("call-forwarding-ind", true))
}

/// A re-INVITE that repeats the client's media, with these indications.
pub fn indicate(who: &str, indications: &str) -> Draft {
    Draft::new("INVITE").set("Supported", "timer").part(SDP, sdp(who)).part(INFO, info(indications))
}

/// A MESSAGE for another user, with `element` as its `request-type` or `response-type`.
pub fn message_to(who: &str, recipient: &str, element: &str, kind: &str) -> Draft {
    tagged("MESSAGE", who).extension(&plain(element, kind)).part(LIST, list(&[recipient]))
}

pub fn forward_by_hand(who: &str, caller: &str, target: &str) -> Draft {
    message_to(who, caller, "request-type", "forward-private-call-request")
        .extension(&plain("forwarding-target-orig-id", id(target)))
}

/// `changes` names elements less their prefix; `@carol` stands for her ID.
pub fn forwarding_settings(who: &str, changes: &[(&str, &str)]) -> Draft {
    let element = |(name, value): &(&str, &str)| {
        plain(&format!("x:{name}"), value.strip_prefix('@').map_or(value.to_string(), id))
    };
    let request = format!(
        "<x:forwarding-settings-request id=\"7\">{}</x:forwarding-settings-request>",
        changes.iter().map(element).collect::<String>()
    );
    tagged("MESSAGE", who).extension(&(plain("request-type", "forward-private-call-settings-request") + &request))
}

fn regroup_message(who: &str, regroup: &str, preconfigured: &str, list: &str, action: &str) -> Draft {
    let document = format!(
        "<mcpttregroup xmlns=\"urn:3gpp:ns:preconfiguredRegroup:1.0\"><mcpttregroup-Params><preconfig-group-id>{preconfigured}</preconfig-group-id>\
         <mcptt-regroup-uri>{}</mcptt-regroup-uri>{list}<regroup-action>{action}</regroup-action></mcpttregroup-Params></mcpttregroup>",
        plain("mcptt-regroup-uri", id(regroup))
    );
    tagged("MESSAGE", who).part(REGROUP, document)
}

pub fn members(kind: &str, names: &[&str]) -> String {
    plain(&format!("{kind}s-for-regroup"), names.iter().map(|name| plain(kind, id(name))).collect::<String>())
}

pub fn regroup(who: &str, regroup: &str, groups: &[&str]) -> Draft {
    regroup_message(who, regroup, &plain("preconfigured-group", id("template")), &members("group", groups), "create")
}

pub fn regroup_users(who: &str, regroup: &str, users: &[&str]) -> Draft {
    regroup_message(who, regroup, &plain("preconfigured-group", id("template")), &members("user", users), "create")
}

pub fn cancel_regroup(who: &str, regroup: &str) -> Draft {
    regroup_message(who, regroup, "", "", "remove")
}

/// The CANCEL of an INVITE, or the ACK of its refusal.
pub fn follow_up(method: &str, invite: &Msg) -> Draft {
    let cseq = invite.header("CSeq").replace("INVITE", method);
    ["Via", "From", "To", "Call-ID"]
        .iter()
        .fold(Draft::new(method).uri(invite.uri()).set("CSeq", cseq), |draft, name| {
            draft.set(name, invite.header(name))
        })
}

pub fn group_call(who: &str, group: &str) -> Draft {
    invite(who, "prearranged").param(&uri("mcptt-request-uri", group))
}

pub fn chat(who: &str, group: &str) -> Draft {
    invite(who, "chat").param(&uri("mcptt-request-uri", group))
}

pub fn emergency(on: bool) -> String {
    flag("emergency-ind", on)
}

pub fn peril(on: bool) -> String {
    flag("imminentperil-ind", on)
}

pub fn alert(on: bool) -> String {
    flag("alert-ind", on)
}

/// A MESSAGE about a group, with these indications.
pub fn signal(who: &str, group: &str, indications: &str) -> Draft {
    tagged("MESSAGE", who).param(&(uri("mcptt-request-uri", group) + indications))
}

/// `kind` is `remote-init`, in which the caller listens, or `local-init`.
pub fn ambient_call(who: &str, callee: &str, kind: &str) -> Draft {
    let direction = if kind == "local-init" { "a=sendonly" } else { "a=recvonly" };
    invite(who, "ambient-listening")
        .part(LIST, list(&[callee]))
        .set("Priv-Answer-Mode", "Auto")
        .extension(&plain("ambient-listening-type", kind))
        .replace("m=application", &format!("{direction}\r\nm=application"))
        .replace("mc_priority=5", "mc_granted;mc_implicit_request")
}

/// Asks `user` to call `target`, which is of the `kind` `private` or `group`.
pub fn remote_call(who: &str, user: &str, kind: &str, target: &str) -> Draft {
    message_to(who, user, "request-type", &format!("remotely-initiated-{kind}-call-request"))
        .param(&uri(if kind == "group" { "mcptt-request-uri" } else { "mcptt-called-party-id" }, target))
}

/// The type is where the text of §10.1.4 puts it, outside `anyExt`.
pub fn select_group(who: &str, user: &str, group: &str) -> Draft {
    let params = uri("mcptt-request-uri", group) + &plain("request-type", "group-selection-change-request");
    tagged("MESSAGE", who).param(&params).part(LIST, list(&[user]))
}

pub fn bind_alias(who: &str, binds: bool, alias: &str, groups: &[&str]) -> Draft {
    let alias = plain(if binds { "binding-fa-uri" } else { "unbinding-fa-uri" }, id(alias));
    let elements = plain("request-type", "fa-group-binding-req") + &plain("binding-ind", binds) + &alias;
    tagged("MESSAGE", who).extension(&elements).part(LIST, list(groups))
}
