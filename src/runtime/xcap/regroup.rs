//! The group management operations that come by POST: GMOP (TS 24.481 §6.3.14, §6.3.16).

use super::exchange::{Exchange, Outcome, respond};
use super::groups::{Draft, GroupWriter};
use crate::body::Writer;
use crate::body::identity::GroupId;
use crate::body::tree::{ROOT, Tree};
use crate::body::xcap::{Error, Usage};
use crate::directory::documents::Withheld;
use crate::directory::{Right, User};
use crate::runtime::operations::Operations;
use crate::runtime::provision::Provisioner;
use crate::runtime::refusal::Refusal;
use axum::http::StatusCode;
use axum::response::Response;
use std::sync::Arc;
use std::time::Duration;

const MEDIA_TYPE: &str = "application/vnd.3gpp.GMOP+xml";
const NAMESPACE: &str = "urn:3gpp:ns:mcpttGMOP:1.0";

pub(super) fn post(operations: &Operations, exchange: &Exchange, body: &[u8]) -> Outcome<Response> {
    if exchange.selector.usage() != Usage::GROUP || exchange.node.is_some() {
        return Err(Refusal::forbidden("only a group's document takes a POST").into());
    }
    let text = exchange.text(body, MEDIA_TYPE)?;
    let tree = Tree::read(text).map_err(|fault| Error::not_well_formed(fault.message))?;
    let request =
        tree.find(ROOT, "request").filter(|_| (&*tree[ROOT].namespace, &*tree[ROOT].name) == (NAMESPACE, "document"));
    let request =
        request.ok_or_else(|| Error::invalid(format_args!("it must be a document with a request, in {NAMESPACE}")))?;
    if tree.find(request, "get-excluding-memberlist").is_some() {
        let settings = &operations.snapshot().config.settings();
        let text = exchange.documents(settings)?.read_without_members(&exchange.selector)?;
        return Ok(respond(StatusCode::OK, None, Some((Usage::GROUP.media_type, text))));
    }
    let Some(group) = tree.find(request, "group-regroup-creation/group") else {
        return Err(Refusal::forbidden("only group-regroup-creation and get-excluding-memberlist are served").into());
    };
    let (span, name_end) = (&tree[group].span, tree[group].name_span.end);
    let document =
        [&text[span.start..name_end], &tree.inherited_declarations(group), &text[name_end..span.end]].concat();
    form(operations, exchange, &document)?;

    let settings = operations.snapshot().config.settings();
    let tag = exchange.documents(&settings)?.read(&exchange.selector)?.tag();
    let answer = Writer::document("document", &[("xmlns", NAMESPACE)], |xml| {
        xml.element("response", &[], |xml| {
            xml.element("group-regroup-creation-response", &[], |xml| xml.value("temporary-group-document-ETag", tag));
        });
    });
    Ok(respond(StatusCode::OK, None, Some((MEDIA_TYPE, answer))))
}

/// The document is stored, and the service forms the regroup that it describes. If that fails, the document goes again.
fn form(operations: &Operations, exchange: &Exchange, document: &str) -> Outcome<()> {
    let (id, creator) = store(&mut operations.provisioner(), exchange, document)?;
    // The wait for partners has a time limit. Other changes go on meanwhile.
    loop {
        let asked = id.clone();
        match operations.link.ask_service(move |service| service.is_regroup_in_force(&asked))? {
            Some(true) => return Ok(()),
            Some(false) => std::thread::sleep(Duration::from_millis(2)),
            None => break,
        }
    }
    let provisioner = &mut *operations.provisioner();
    let settings = &provisioner.current().config.settings();
    GroupWriter { provisioner, settings, user: &creator }.remove(&id)?;
    Err(Refusal::forbidden("a constituent has been regrouped meanwhile, or its system has refused or is silent").into())
}

fn store(provisioner: &mut Provisioner, exchange: &Exchange, document: &str) -> Outcome<(GroupId, Arc<User>)> {
    let settings = &provisioner.current().config.settings();
    let mut writer = GroupWriter { provisioner, settings, user: exchange.writer(settings)? };
    writer.require(Right::Regroup)?;
    match exchange.documents(settings)?.group(&exchange.selector) {
        Ok(_) => return Err(Error::constraint("there is a document at this path already").into()),
        Err(Withheld::Absent) => {}
        Err(forbidden) => return Err(forbidden.into()),
    }
    let draft = Draft::read(document)?;
    let (id, constituents, creator) = (draft.id.clone(), draft.constituents(), writer.user.id.clone());
    if constituents.is_empty() || draft.is_regrouped() || !draft.entry["creator"].is_null() {
        return Err(Error::constraint("it needs on-network-temporary with its constituents, and no other mark").into());
    }
    let verdict =
        writer.provisioner.link.ask_service(move |service| service.check_constituents(&creator, constituents));
    verdict?.map_err(Refusal::forbidden)?;
    writer.create(exchange, draft)?;
    Ok((id, writer.user.clone()))
}
