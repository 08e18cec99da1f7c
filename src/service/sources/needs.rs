//! Which documents a request cannot be judged without.

use crate::body::identity::{GroupId, McpttId};
use crate::body::presence::{self, Publication};
use crate::body::{Field, RegroupDocument};
use crate::directory::{Source, Subject};
use crate::service::base::{Context, MessageKind, Request, Steering, asserted_identities};
use crate::sip::Method;

/// One request makes no more searches than this.
pub(super) const MAX_NEEDED: usize = 256;

/// The groups that it names, with their constituents, or the user that it calls. Whoever logs on is
/// found missing only once they have proved who they are.
pub(crate) fn needed_by(cx: &Context<'_>, request: &Request<'_>, event: Option<&str>) -> Vec<Subject> {
    let (bodies, info) = (&request.bodies, request.info());
    let named: Vec<String> = match (request.message.method(), event) {
        (Method::Invite, _) if matches!(info.text(Field::SessionType), Some("private" | "first-to-answer")) => {
            let callee = bodies.recipient().ok().or_else(|| McpttId::parse(info.text(Field::RequestUri)?));
            let callee = callee.filter(|_| !info.is_set(Field::CallToFunctionalAlias));
            return callee.map(Subject::User).into_iter().collect();
        }
        (Method::Message, _) if bodies.message_kind() == MessageKind::Regroup => {
            let document = bodies.parts.get(RegroupDocument::MEDIA_TYPE).map(RegroupDocument::parse);
            let creation = document.and_then(Result::ok).filter(|it| it.action == crate::body::RegroupAction::Create);
            creation.into_iter().flat_map(|it| it.groups.into_iter().flatten().chain(it.preconfigured_group)).collect()
        }
        (Method::Message, _) if bodies.message_kind() == MessageKind::AliasBinding => {
            bodies.recipients().ok().flatten().unwrap_or_default()
        }
        (Method::Message, _)
            if !matches!(
                bodies.message_kind(),
                MessageKind::Indications | MessageKind::Steer(Steering::GroupSelection)
            ) =>
        {
            Vec::new()
        }
        (Method::Publish, Some("presence")) if cx.partner_behind(request.incoming).is_none() => {
            let document = bodies.document(presence::MEDIA_TYPE).ok().flatten();
            let publication = document.and_then(|document| Publication::read(&document).ok());
            publication.filter(|it| !it.about_aliases).map(|it| it.wanted).unwrap_or_default()
        }
        (Method::Invite | Method::Message, _) | (_, Some("presence")) => {
            info.text(Field::RequestUri).map(String::from).into_iter().collect()
        }
        _ => Vec::new(),
    };
    let groups = named.iter().filter_map(|id| GroupId::parse(id)).flat_map(|id| {
        let constituents = cx.directory().groups.get(&id).into_iter().flat_map(|group| &group.constituents);
        constituents.cloned().chain([id])
    });
    groups.take(MAX_NEEDED).map(Subject::Group).collect()
}

/// The source that sent a request about one of its groups. A trusted address must assert its PSI.
pub(crate) fn source_behind<'a>(cx: &Context<'a>, request: &Request<'_>) -> Option<&'a Source> {
    let (directory, path) = (cx.directory(), request.incoming.path);
    let source = &directory.sources[directory.source_of(&Subject::Group(request.group()?))?];
    let is_believed = !path.is_pinned() && cx.flows().is_from_core(cx.settings(), path.flow);
    (is_believed && asserted_identities(request.message).any(|identity| identity == source.psi)).then_some(source)
}
