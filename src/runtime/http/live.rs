//! The routes to the live state, and to the audit trail.

use super::Answer;
use super::request::{Request, bad_cursor};
use crate::body::identity::GroupId;
use crate::runtime::audit::Search;
use crate::runtime::operations::Operations;
use crate::runtime::refusal::Refusal;
use crate::service::{Denial, Listing, Query};
use serde_json::json;

pub(super) fn probe(operations: &Operations, for_readiness: bool) -> Result<Answer, Refusal> {
    match operations.link.ask(|driver| (driver.is_draining, driver.is_standby))? {
        (true, _) if for_readiness => Err(Refusal::stopping()),
        (_, true) if for_readiness => Err(Refusal::standby()),
        _ => Ok(Answer::Json(json!({ "status": "ok" }))),
    }
}

pub(super) fn list(operations: &Operations, request: &Request, listing: Listing) -> Result<Answer, Refusal> {
    let query = Query {
        window: request.window()?,
        organisation: request.caller.limit().map(String::from),
        user: request.parameter("user")?,
        group: request.parameter("group")?,
    };
    operations.link.ask_service(move |service| service.list(listing, &query))?.map(Answer::from).ok_or_else(bad_cursor)
}

pub(super) fn end_call(operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
    let (id, limit) = (request.id().to_owned(), request.caller.limit().map(String::from));
    let outcome = operations.link.ask_service(move |service| service.end_call(&id, limit.as_deref()))?;
    let organisations = outcome.map_err(|denial| explain(denial, "call"))?;
    operations.trail.add(request.act("end").record(format_args!("call {}", request.id()), organisations, None));
    Ok(Answer::Done)
}

pub(super) fn end_regroup(operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
    let id = GroupId::try_from(request.id().to_owned()).map_err(Refusal::bad_request)?;
    let (target, limit) = (format!("regroup {id}"), request.caller.limit().map(String::from));
    let outcome = operations.link.ask(move |driver| {
        let (receipt, organisations) = driver.with_service(|service| service.end_regroup(&id, limit.as_deref()))?;
        Ok((driver.watch(receipt), organisations))
    })?;
    let (pending, organisations) = outcome.map_err(|denial| explain(denial, "regroup"))?;
    pending.wait()?;
    operations.trail.add(request.act("end").record(target, organisations, None));
    Ok(Answer::Done)
}

pub(super) fn audit(operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
    let window = request.window()?;
    let search = Search {
        after: window.after.map_or(Ok(0), |after| after.parse()).map_err(|_| bad_cursor())?,
        limit: window.limit,
        organisation: request.caller.limit().map(String::from),
        kind: request.parameter("kind")?,
        since: request.parameter("since")?,
        until: request.parameter("until")?,
    };
    match operations.trail.search(&search) {
        Some(Ok(page)) => Ok(page.into()),
        Some(Err(cause)) => Err(Refusal::storage(format_args!("cannot read the audit trail: {cause}"))),
        None => Err(Refusal::not_found("no audit trail is kept: audit.enabled is false")),
    }
}

fn explain(denial: Denial, what: &str) -> Refusal {
    match denial {
        Denial::Unknown => Refusal::not_found(format_args!("there is no such {what}")),
        Denial::OtherOrganisation => Refusal::forbidden(format_args!("the {what} is not under this token's authority")),
        Denial::OtherSystem => Refusal::conflict(format_args!("the {what} belongs to a partner system")),
        Denial::Busy => Refusal::conflict(format_args!("the {what} is already being ended")),
    }
}
