//! What the demo's clients send, as an MCPTT client would.

use crate::body::settings::{self, AnswerMode, Settings};
use crate::body::{Field, McpttInfo, RegroupAction, RegroupDocument, presence, resource_lists};
use crate::sip::{Body, Content, Name};

pub(super) fn id(name: &str) -> String {
    format!("sip:{name}@mcptt.example.org")
}

fn client_id(name: &str) -> String {
    let digits = name.bytes().take(6).fold(0_u64, |digits, byte| digits << 8 | u64::from(byte));
    format!("urn:uuid:00000000-0000-4000-8000-{digits:012x}")
}

fn info(who: &str) -> McpttInfo {
    McpttInfo::new().with(Field::ClientId, client_id(who))
}

fn publication(event: &str) -> Content {
    Content::default().header(Name::Event, event).header(Name::Expires, u32::MAX)
}

fn with_feature_tags() -> Content {
    Content::default().header(Name::AcceptContact, "*;+g.3gpp.mcptt;require;explicit").header(
        Name::AcceptContact,
        "*;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";require;explicit",
    )
}

fn recipient(name: &str) -> Body {
    let list = format!(
        r#"<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list><entry uri="{}"/></list></resource-lists>"#,
        id(name)
    );
    Body::new(resource_lists::MEDIA_TYPE, list)
}

pub(super) fn log_on(who: &str, token: &str) -> Content {
    let settings = Settings { answer_mode: Some(AnswerMode::Automatic), profile_index: Some(1) };
    publication("poc-settings")
        .body(info(who).with(Field::AccessToken, token).to_body())
        .body(settings::write([(&*client_id(who), settings)].into_iter()))
}

pub(super) fn affiliate(who: &str, group: &str) -> Content {
    let (user, client, group) = (id(who), client_id(who), id(group));
    let pidf = format!(
        r#"<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:mcpttPI10="urn:3gpp:ns:mcpttPresInfo:1.0" entity="{user}"><tuple id="{client}"><status><mcpttPI10:affiliation group="{group}"/></status></tuple></presence>"#
    );
    publication("presence")
        .body(info(who).with(Field::RequestUri, user).to_body())
        .body(Body::new(presence::MEDIA_TYPE, pidf))
}

pub(super) fn watch_affiliations(who: &str) -> Content {
    publication("presence")
        .header(Name::Accept, presence::MEDIA_TYPE)
        .body(info(who).with(Field::RequestUri, id(who)).to_body())
}

/// With no groups, it cancels the regroup.
pub(super) fn regroup(who: &str, regroup: &str, groups: &[&str]) -> Content {
    let action = if groups.is_empty() { RegroupAction::Remove } else { RegroupAction::Create };
    let mut document = RegroupDocument::new(action, &id(regroup), &id("template"));
    document.groups = (!groups.is_empty()).then(|| groups.iter().map(|group| id(group)).collect());
    with_feature_tags().body(info(who).to_body()).body(document.to_body())
}

pub(super) fn group_call(who: &str, group: &str, offer: Body) -> Content {
    let info = info(who).with(Field::SessionType, "prearranged").with(Field::RequestUri, id(group));
    with_feature_tags().body(offer).body(info.to_body())
}

pub(super) fn private_call(who: &str, callee: &str, forwarded: bool, offer: Body) -> Content {
    let info =
        info(who).with(Field::SessionType, "private").with_optional(Field::CallForwarding, forwarded.then_some(true));
    with_feature_tags().header(Name::AnswerMode, "Manual").body(offer).body(info.to_body()).body(recipient(callee))
}

pub(super) fn forwarding_outcome(who: &str, forwarder: &str, target: &str) -> Content {
    let info =
        info(who).with(Field::CalledPartyId, id(target)).with(Field::ResponseType, "forward-private-call-response");
    with_feature_tags().body(info.with(Field::ForwardingOutcome, "success").to_body()).body(recipient(forwarder))
}
