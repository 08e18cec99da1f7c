//! How administrators keep the directory: its entries of any kind, the changes to them, and reloading.

use super::request::{Request, Search};
use super::response::{Created, Json, NoContent};
use crate::config::{Change, Key, Kind, LayeredConfig, Stored};
use crate::runtime::operations::{Operations, Queue};
use crate::runtime::provision::{Attribution, ConfigSnapshot, Provisioner};
use crate::runtime::refusal::Refusal;
use crate::service::audit::Moment;
use crate::support::{Page, Window};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::{Map, Value, json};
use std::time::SystemTime;
use utoipa::ToSchema;

#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Reload {
    /// What the operator should know of the files.
    notes: Vec<String>,
}

/// What overrides the files for one entry.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Change)]
pub(super) struct ChangeView {
    /// `user`, `profile`, `group`, `functional_alias` or `preselection`.
    kind: &'static str,
    id: String,
    deleted: bool,
    organisation: Option<String>,
    until: Option<Moment>,
}

/// Read the configuration files again
#[utoipa::path(post, path = "/v1/reload", responses((status = OK, description = "Done", body = Reload)))]
pub(super) async fn reload(request: Request) -> Result<Json<Reload>, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        Ok(Json(Reload { notes: operations.provisioner().reload(&request.caller.name())? }))
    };
    request.run(Queue::Provision, work).await
}

pub(super) fn list(operations: &Operations, request: &Request, kind: Kind) -> Result<Json<Page>, Refusal> {
    let (snapshot, search) = (operations.snapshot(), Search::of(request)?);
    let items = snapshot.layers.items(kind).filter(|item| request.caller.governs(item.organisation()));
    let items = items.filter(|item| search.finds(item.id(), item.alias()));
    Ok(Json(request.window()?.select(items.map(|item| (item.id(), item)), |item| item.to_json())))
}

pub(super) fn read(operations: &Operations, request: &Request, kind: Kind) -> Result<Json<Value>, Refusal> {
    let snapshot = operations.snapshot();
    let key = existing(&snapshot.layers, request, kind)?;
    Ok(Json(snapshot.layers.describe(&key).into()))
}

/// With no ID from the path, it is in the body and must be new.
pub(super) fn write(
    operations: &Operations,
    request: &Request,
    kind: Kind,
    id: Option<&str>,
) -> Result<Response, Refusal> {
    let (mut entry, mut provisioner): (Map<String, Value>, _) = (request.json()?, operations.provisioner());
    let named: Option<String> = take(&mut entry, "id")?;
    let named = named
        .map(|id| Key::new(kind, &id).map_err(|advice| Refusal::invalid(format_args!("`id`: {advice}"))))
        .transpose()?;
    let key = match (id.map(|id| Key::new(kind, id).map_err(Refusal::bad_request)).transpose()?, named) {
        (Some(key), Some(named)) if key != named => return Err(Refusal::invalid("`id` differs from that in the path")),
        (key, named) => key.or(named).ok_or_else(|| Refusal::invalid("`id` is missing"))?,
    };
    let snapshot = provisioner.current();
    let exists = snapshot.layers.get(&key).is_some();
    if exists && id.is_none() {
        return Err(in_use(&key));
    }
    // What is deleted stays its organisation's while the files define it, for they may still name it.
    if exists || snapshot.layers.changes.contains_key(&key) {
        request.caller.require(snapshot.layers.organisation(&key), &key)?;
    } else {
        check_domain(&snapshot, &key)?;
    }
    let organisation: Option<String> = take(&mut entry, "organisation")?;
    let organisation =
        organisation.map(|name| name.trim_ascii().to_owned()).or(request.caller.organisation().map(String::from));
    request.caller.require(organisation.as_deref(), "that organisation")?;
    check_profiles(&snapshot.layers, request, &entry)?;
    entry.insert("organisation".into(), json!(organisation));

    let (until, alias_until) =
        (require_future(take(&mut entry, "until")?)?, require_future(take(&mut entry, "alias_until")?)?);
    if alias_until.is_some() && entry.get("alias").is_none_or(Value::is_null) {
        return Err(Refusal::invalid("`alias_until` needs an `alias`"));
    }
    let change =
        Change::new(&key, Stored { entry: Some(entry.into()), organisation, until, alias_until, document: None });
    let mut change = change.map_err(Refusal::invalid)?;
    if request.caller.organisation().is_some() {
        change = snapshot.layers.confine(&key, change).map_err(Refusal::forbidden)?;
    }
    provisioner.change(&key, Some(change), request.attribution(if exists { "replace" } else { "create" }))?;
    let written = provisioner.current().layers.describe(&key);
    Ok(if exists { Json(written).into_response() } else { Created(written).into_response() })
}

pub(super) fn delete(operations: &Operations, request: &Request, kind: Kind) -> Result<NoContent, Refusal> {
    remove(operations, request, &existing(&operations.snapshot().layers, request, kind)?)
}

pub(super) fn remove(operations: &Operations, request: &Request, key: &Key) -> Result<NoContent, Refusal> {
    delete_entry(&mut operations.provisioner(), key, request.attribution("delete")).map(|()| NoContent)
}

pub(in crate::runtime) fn delete_entry(
    provisioner: &mut Provisioner,
    key: &Key,
    attribution: Attribution<'_>,
) -> Result<(), Refusal> {
    let layers = &provisioner.current().layers;
    let organisation = layers.organisation(key).map(String::from);
    let tombstone = layers.original(key).map(|_| Change::new(key, Stored { organisation, ..Stored::default() }));
    provisioner.change(key, tombstone.transpose().map_err(Refusal::invalid)?, attribution)?;
    // Whoever gets the ID next should not inherit this. The user is gone even if it fails.
    let choice = Key { kind: Kind::Preselection, id: key.id.clone() };
    if key.kind == Kind::User && layers.changes.contains_key(&choice) {
        let _ = provisioner.change(&choice, None, attribution);
    }
    Ok(())
}

/// Whether a file or a change has the entry, even if it is deleted.
pub(in crate::runtime) fn is_defined(snapshot: &ConfigSnapshot, key: &Key) -> bool {
    snapshot.layers.original(key).is_some() || snapshot.layers.changes.contains_key(key)
}

/// What overrides the files
#[utoipa::path(
    get, path = "/v1/changes", params(Window),
    responses((status = OK, description = "Done", body = Page<ChangeView>))
)]
pub(super) async fn changes(request: Request) -> Result<Json<Page<ChangeView>>, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let snapshot = operations.snapshot();
        let own = snapshot
            .layers
            .changes
            .iter()
            .filter(|(_, change)| request.caller.governs(change.stored.organisation.as_deref()));
        let page = request.window()?.select(own.map(|change| (change.0.to_string(), change)), |(key, change)| {
            let Stored { entry, organisation, until, .. } = &change.stored;
            ChangeView {
                kind: key.kind.name(),
                id: key.id.clone(),
                deleted: entry.is_none(),
                organisation: organisation.clone(),
                until: *until,
            }
        });
        Ok(Json(page))
    };
    request.run_if_active(Queue::Read, work).await
}

/// Drop a change, so that the files hold again
#[utoipa::path(delete, path = "/v1/changes/{kind}/{id}", responses((status = NO_CONTENT, description = "Done")))]
pub(super) async fn revert(request: Request) -> Result<NoContent, Refusal> {
    let work = |operations: &Operations, request: &Request| {
        let kind = request.ids.first().and_then(|name| Kind::from_name(name));
        let key = Key::new(kind.ok_or_else(|| Refusal::not_found("no change is of this kind"))?, request.id());
        let (key, mut provisioner) = (key.map_err(Refusal::bad_request)?, operations.provisioner());
        let layers = &provisioner.current().layers;
        if !layers.changes.contains_key(&key) {
            return Err(Refusal::not_found(format_args!("{key} has not been changed through the API")));
        }
        request.caller.require(layers.organisation(&key), &key)?;
        if let Some(original) = layers.original(&key) {
            request.caller.require(original.organisation(), &key)?;
        }
        provisioner.change(&key, None, request.attribution("revert"))?;
        Ok(NoContent)
    };
    request.run_if_active(Queue::Provision, work).await
}

pub(super) fn in_use(key: &Key) -> Refusal {
    Refusal::conflict(format_args!("the id {} is already in use", key.id))
}

/// An entry with such an ID would take the partner's calls.
pub(super) fn check_domain(snapshot: &ConfigSnapshot, key: &Key) -> Result<(), Refusal> {
    match snapshot.config.directory.home_of(&key.id).filter(|_| key.kind != Kind::Profile) {
        Some(partner) => {
            Err(Refusal::conflict(format_args!("the id is in the domain of the partner {}", partner.domain)))
        }
        None => Ok(()),
    }
}

pub(super) fn require_future(time: Option<Moment>) -> Result<Option<Moment>, Refusal> {
    match time {
        Some(Moment(time)) if time <= SystemTime::now() => {
            Err(Refusal::invalid("the time at which it runs out has passed"))
        }
        time => Ok(time),
    }
}

/// The entry in the path, which must be under the caller's authority.
fn existing(layers: &LayeredConfig, request: &Request, kind: Kind) -> Result<Key, Refusal> {
    let key = Key::new(kind, request.id()).map_err(Refusal::bad_request)?;
    let item = layers.get(&key).ok_or_else(|| Refusal::not_found(format_args!("there is no {key}")))?;
    request.caller.require(item.organisation(), &key)?;
    Ok(key)
}

/// A profile of no organisation is for all to use.
fn check_profiles(layers: &LayeredConfig, request: &Request, entry: &Map<String, Value>) -> Result<(), Refusal> {
    let listed = entry.get("profiles").and_then(Value::as_array).into_iter().flatten();
    // More than these are refused in any case.
    for name in listed.take(256).chain(entry.get("extends")).filter_map(Value::as_str) {
        let key = Key { kind: Kind::Profile, id: name.into() };
        if let Some(owner) = layers.organisation(&key) {
            request.caller.require(Some(owner), &key)?;
        }
    }
    Ok(())
}

fn take<T: serde::de::DeserializeOwned>(entry: &mut Map<String, Value>, name: &str) -> Result<Option<T>, Refusal> {
    serde_json::from_value(entry.remove(name).unwrap_or_default())
        .map_err(|error| Refusal::invalid(format_args!("`{name}`: {error}")))
}
