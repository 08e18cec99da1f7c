//! PUT, DELETE and POST: from the request to the document that would result (RFC 4825 §8.2, §8.4).

use super::exchange::{Exchange, Failure, Outcome, respond};
use super::groups::GroupWriter;
use super::regroup;
use crate::body::tree::{NodeId, ROOT, Tree};
use crate::body::xcap::{self, Selector};
use crate::config::{Change, Key, Kind, Stored};
use crate::directory::User;
use crate::directory::documents::{View, Withheld};
use crate::runtime::operations::Operations;
use crate::runtime::provision::{Attribution, Provisioner};
use crate::runtime::refusal::Refusal;
use axum::http::header::IF_NONE_MATCH;
use axum::http::{Method, StatusCode};
use axum::response::Response;
use serde_json::json;

const PRESELECTED: &str = "Pre-selected-indication";

pub(super) fn apply(operations: &Operations, exchange: &Exchange, body: &[u8]) -> Outcome<Response> {
    if exchange.head.method == Method::POST {
        return regroup::post(operations, exchange, body);
    }
    let provisioner = &mut *operations.provisioner();
    let settings = provisioner.current().config.settings();
    let (user, documents) = (exchange.writer(&settings)?, exchange.documents(&settings)?);
    let old = match documents.read(&exchange.selector) {
        Err(Withheld::Absent) => None,
        found => Some(found?),
    };
    let group = documents.group(&exchange.selector).ok();
    match &exchange.selector {
        Selector::Profile(id, _) if *id == user.id && old.is_some() => {}
        Selector::OwnGroup(..) => {}
        Selector::LegacyGroup(_) => {
            return Err(Refusal::forbidden("the document at byGroup is not whole; write that at byGroupID").into());
        }
        _ if group.is_some_and(|(_, group)| group.owner.as_ref() == Some(&user.id)) => {}
        _ if old.is_none() && exchange.head.method == Method::DELETE => return Err(Withheld::Absent.into()),
        _ => {
            let rule =
                "a user may write only groups that they create in their own tree, and their pre-selected profile";
            return Err(Refusal::forbidden(rule).into());
        }
    }
    if group.is_some_and(|(_, group)| group.disabled && group.written.is_none()) {
        return Err(Refusal::forbidden("an administrator has disabled the group").into());
    }
    exchange.require_match(old.as_ref().map(View::tag))?;
    if exchange.lists(IF_NONE_MATCH, old.as_ref().map(View::tag)) == Some(true) {
        return Err(Failure::stale());
    }
    let old = old.map(View::into_text);
    let (new, is_created) = result(exchange, old.as_deref(), body)?;
    match (&exchange.selector, new, group) {
        (Selector::Profile(..), Some(new), _) => {
            preselect(provisioner, user, old.as_deref().unwrap_or_default(), &new)?
        }
        (_, Some(new), _) => {
            GroupWriter { provisioner, settings: &settings, user }.put(exchange, group.zip(old.as_deref()), &new)?;
        }
        (_, None, Some((id, _))) => GroupWriter { provisioner, settings: &settings, user }.delete(id)?,
        (_, None, None) => return Err(Refusal::forbidden("only an administrator removes a profile").into()),
    }
    let settings = provisioner.current().config.settings();
    let tag = exchange.documents(&settings)?.read(&exchange.selector).ok().map(|view| view.tag());
    Ok(respond(if is_created { StatusCode::CREATED } else { StatusCode::OK }, tag, None))
}

/// The new text, unless the document is deleted, and whether the request creates what it names.
fn result(exchange: &Exchange, old: Option<&str>, body: &[u8]) -> Outcome<(Option<String>, bool)> {
    Ok(match (exchange.head.method == Method::PUT, &exchange.node, old) {
        (true, None, _) => (Some(exchange.text(body, exchange.selector.usage().media_type)?.into()), old.is_none()),
        (true, Some(_), None) => return Err(xcap::Error::no_parent("there is no such document").into()),
        (true, Some(node), Some(old)) => {
            let (new, is_created) = node.put(old, exchange.text(body, node.media_type())?)?;
            (Some(new), is_created)
        }
        (false, _, None) => return Err(Withheld::Absent.into()),
        (false, Some(node), Some(old)) => (Some(node.delete(old)?.ok_or_else(Failure::no_node)?), false),
        (false, None, Some(_)) => (None, false),
    })
}

/// TS 24.484 §8.3: choosing one profile takes the indication from the others.
fn preselect(provisioner: &mut Provisioner, user: &User, old: &str, new: &str) -> Outcome<()> {
    let read = |text| Tree::read(text).map_err(|fault| xcap::Error::not_well_formed(fault.message));
    let (old, new) = (read(old)?, read(new)?);
    if !is_same_but_for_indication((&old, ROOT), (&new, ROOT)) {
        return Err(
            xcap::Error::constraint(format_args!("of a profile, its user may change only {PRESELECTED}")).into()
        );
    }
    let index = old[ROOT].attribute("user-profile-index").and_then(|index| index.parse().ok());
    match (old.find(ROOT, PRESELECTED).is_some(), new.find(ROOT, PRESELECTED).is_some()) {
        (true, false) => {
            Err(xcap::Error::constraint("one profile is always pre-selected; choose another instead").into())
        }
        (false, true) if index.and_then(|index| user.profile(index)).is_none() => {
            Err(xcap::Error::constraint("the profile is disabled").into())
        }
        (false, true) => {
            let key = Key { kind: Kind::Preselection, id: user.id.to_string() };
            let (entry, organisation) = (Some(json!({ "index": index })), user.organisation.clone());
            let change =
                Change::new(&key, Stored { entry, organisation, ..Stored::default() }).map_err(Refusal::invalid)?;
            Ok(provisioner.change(&key, Some(change), Attribution { by: user.id.as_str(), action: "replace" })?)
        }
        _ => Ok(()),
    }
}

/// A client may write prefixes and indentation as it likes. The depth is bounded.
fn is_same_but_for_indication((old, one): (&Tree, NodeId), (new, other): (&Tree, NodeId)) -> bool {
    let children = |tree: &Tree, id: NodeId| -> Vec<NodeId> {
        tree[id].children.iter().copied().filter(|child| id != ROOT || tree[*child].name != PRESELECTED).collect()
    };
    let (a, b, (these, those)) = (&old[one], &new[other], (children(old, one), children(new, other)));
    (&a.namespace, &a.name, &a.text, a.attributes.len(), these.len())
        == (&b.namespace, &b.name, &b.text, b.attributes.len(), those.len())
        && a.attributes.iter().all(|attribute| b.attribute(&attribute.name) == Some(&attribute.value))
        && these.into_iter().zip(those).all(|(one, other)| is_same_but_for_indication((old, one), (new, other)))
}
