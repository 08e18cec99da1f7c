//! The routes by which administrators keep the directory.

use super::Answer;
use super::request::Request;
use crate::config::{Change, Key, Kind, LayeredConfig, Stored};
use crate::runtime::operations::Operations;
use crate::runtime::provision::Edition;
use crate::runtime::refusal::Refusal;
use crate::service::audit::Moment;
use serde_json::{Map, Value, json};
use std::time::SystemTime;

pub(super) fn reload(operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
    Ok(Answer::Json(json!({ "notes": operations.provisioner().reload(&request.caller.name())? })))
}

pub(super) fn list(operations: &Operations, request: &Request, kind: Kind) -> Result<Answer, Refusal> {
    let edition = operations.edition();
    let items = edition.catalogue.items(kind).filter(|item| request.caller.governs(item.organisation()));
    Ok(request.window()?.select(items.map(|item| (item.id(), item)), |item| item.to_json()).into())
}

pub(super) fn read(operations: &Operations, request: &Request, kind: Kind) -> Result<Answer, Refusal> {
    let edition = operations.edition();
    let key = existing(&edition.catalogue, request, kind)?;
    Ok(Answer::Json(edition.catalogue.describe(&key).into()))
}

/// With no ID from the path, it is in the body and must be new.
pub(super) fn write(
    operations: &Operations,
    request: &Request,
    kind: Kind,
    id: Option<&str>,
) -> Result<Answer, Refusal> {
    let (mut entry, mut provisioner): (Map<String, Value>, _) = (request.json()?, operations.provisioner());
    let named: Option<String> = take(&mut entry, "id")?;
    let named = named
        .map(|id| Key::new(kind, &id).map_err(|advice| Refusal::invalid(format_args!("`id`: {advice}"))))
        .transpose()?;
    let key = match (id.map(|id| Key::new(kind, id).map_err(Refusal::bad_request)).transpose()?, named) {
        (Some(key), Some(named)) if key != named => return Err(Refusal::invalid("`id` differs from that in the path")),
        (key, named) => key.or(named).ok_or_else(|| Refusal::invalid("`id` is missing"))?,
    };
    let edition = provisioner.current();
    let exists = edition.catalogue.get(&key).is_some();
    if exists && id.is_none() {
        return Err(in_use(&key));
    }
    // What is deleted stays its organisation's while the files define it, for they may still name it.
    if exists || edition.catalogue.changes.contains_key(&key) {
        request.caller.require(edition.catalogue.organisation(&key), &key)?;
    } else {
        check_domain(&edition, &key)?;
    }
    let organisation: Option<String> = take(&mut entry, "organisation")?;
    let organisation =
        organisation.map(|name| name.trim_ascii().to_owned()).or(request.caller.limit().map(String::from));
    request.caller.require(organisation.as_deref(), "that organisation")?;
    check_profiles(&edition.catalogue, request, &entry)?;
    entry.insert("organisation".into(), json!(organisation));

    let (until, alias_until) = (future(take(&mut entry, "until")?)?, future(take(&mut entry, "alias_until")?)?);
    if alias_until.is_some() && entry.get("alias").is_none_or(Value::is_null) {
        return Err(Refusal::invalid("`alias_until` needs an `alias`"));
    }
    let change = Change::new(&key, Stored { entry: Some(entry.into()), organisation, until, alias_until });
    provisioner.change(
        &key,
        Some(change.map_err(Refusal::invalid)?),
        request.act(if exists { "replace" } else { "create" }),
    )?;
    let written = provisioner.current().catalogue.describe(&key).into();
    Ok(if exists { Answer::Json(written) } else { Answer::Created(written) })
}

pub(super) fn delete(operations: &Operations, request: &Request, kind: Kind) -> Result<Answer, Refusal> {
    remove(operations, request, &existing(&operations.edition().catalogue, request, kind)?)
}

pub(super) fn remove(operations: &Operations, request: &Request, key: &Key) -> Result<Answer, Refusal> {
    let mut provisioner = operations.provisioner();
    let catalogue = &provisioner.current().catalogue;
    let organisation = catalogue.organisation(key).map(String::from);
    let tombstone = catalogue.original(key).map(|_| Change::new(key, Stored { organisation, ..Stored::default() }));
    provisioner.change(key, tombstone.transpose().map_err(Refusal::invalid)?, request.act("delete"))?;
    // Whoever gets the ID next should not inherit this. The user is gone even if it fails.
    let choice = Key { kind: Kind::Preselection, id: key.id.clone() };
    if key.kind == Kind::User && catalogue.changes.contains_key(&choice) {
        let _ = provisioner.change(&choice, None, request.act("delete"));
    }
    Ok(Answer::Done)
}

pub(super) fn changes(operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
    let edition = operations.edition();
    let own = edition
        .catalogue
        .changes
        .iter()
        .filter(|(_, change)| request.caller.governs(change.stored.organisation.as_deref()));
    let page = request.window()?.select(own.map(|change| (change.0.to_string(), change)), |(key, change)| {
        let Stored { entry, organisation, until, .. } = &change.stored;
        json!({ "kind": key.kind.name(), "id": key.id, "deleted": entry.is_none(), "organisation": organisation, "until": until })
    });
    Ok(page.into())
}

pub(super) fn revert(operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
    let kind = request.ids.first().and_then(|name| Kind::from_name(name));
    let key = Key::new(kind.ok_or_else(|| Refusal::not_found("no change is of this kind"))?, request.id());
    let (key, mut provisioner) = (key.map_err(Refusal::bad_request)?, operations.provisioner());
    let catalogue = &provisioner.current().catalogue;
    if !catalogue.changes.contains_key(&key) {
        return Err(Refusal::not_found(format_args!("{key} has not been changed through the API")));
    }
    request.caller.require(catalogue.organisation(&key), &key)?;
    catalogue.original(&key).map_or(Ok(()), |original| request.caller.require(original.organisation(), &key))?;
    provisioner.change(&key, None, request.act("revert")).map(|()| Answer::Done)
}

pub(super) fn in_use(key: &Key) -> Refusal {
    Refusal::conflict(format_args!("the id {} is already in use", key.id))
}

/// An entry with such an ID would take the partner's calls.
pub(super) fn check_domain(edition: &Edition, key: &Key) -> Result<(), Refusal> {
    match edition.config.directory.home_of(&key.id).filter(|_| key.kind != Kind::Profile) {
        Some(partner) => {
            Err(Refusal::conflict(format_args!("the id is in the domain of the partner {}", partner.domain)))
        }
        None => Ok(()),
    }
}

pub(super) fn future(time: Option<Moment>) -> Result<Option<Moment>, Refusal> {
    match time {
        Some(Moment(time)) if time <= SystemTime::now() => {
            Err(Refusal::invalid("the time at which it runs out has passed"))
        }
        time => Ok(time),
    }
}

/// The entry in the path, which must be under the caller's authority.
fn existing(catalogue: &LayeredConfig, request: &Request, kind: Kind) -> Result<Key, Refusal> {
    let key = Key::new(kind, request.id()).map_err(Refusal::bad_request)?;
    let item = catalogue.get(&key).ok_or_else(|| Refusal::not_found(format_args!("there is no {key}")))?;
    request.caller.require(item.organisation(), &key).map(|()| key)
}

/// A profile of no organisation is for all to use.
fn check_profiles(catalogue: &LayeredConfig, request: &Request, entry: &Map<String, Value>) -> Result<(), Refusal> {
    let listed = entry.get("profiles").and_then(Value::as_array).into_iter().flatten();
    // More than these are refused in any case.
    for name in listed.take(256).chain(entry.get("extends")).filter_map(Value::as_str) {
        let key = Key { kind: Kind::Profile, id: name.into() };
        catalogue.organisation(&key).map_or(Ok(()), |owner| request.caller.require(Some(owner), &key))?;
    }
    Ok(())
}

fn take<T: serde::de::DeserializeOwned>(entry: &mut Map<String, Value>, name: &str) -> Result<Option<T>, Refusal> {
    serde_json::from_value(entry.remove(name).unwrap_or_default())
        .map_err(|error| Refusal::invalid(format_args!("`{name}`: {error}")))
}
