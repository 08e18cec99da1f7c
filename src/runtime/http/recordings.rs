//! The route to recorded speech, which leads through the audit record that names it.

use super::request::Request;
use super::response::text;
use crate::runtime::operations::{Operations, Queue};
use crate::runtime::recording::path_of;
use crate::runtime::refusal::Refusal;
use crate::service::audit::{AuditRecord, Moment, Subject};
use axum::http::StatusCode;
use axum::http::header::CONTENT_DISPOSITION;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use std::collections::BTreeSet;
use std::io;
use std::time::SystemTime;

/// As much of the record of a call as it takes.
#[derive(Deserialize)]
struct RecordedCall {
    call: String,
    organisations: BTreeSet<String>,
    recordings: Vec<Named>,
}

#[derive(Deserialize)]
struct Named {
    file: Option<String>,
    organisations: BTreeSet<String>,
}

/// A file of speech that the audit record of a call names. The reading is audited
#[utoipa::path(
    get, path = "/v1/audit/{id}/recordings/{file}",
    responses((status = OK, description = "Done", content((String = "audio/AMR-WB"), (String = "application/vnd.tcpdump.pcap"))))
)]
pub(super) async fn recording(request: Request) -> Result<Response, Refusal> {
    request.run(Queue::Download, read).await
}

fn read(operations: &Operations, request: &Request) -> Result<Response, Refusal> {
    let (name, snapshot) = (request.id(), operations.snapshot());
    let record = request.ids.first().and_then(|id| id.parse().ok()).map(|id| operations.trail.get(id)).transpose();
    let record = record.map_err(|cause| Refusal::storage(format_args!("cannot read the audit trail: {cause}")))?;
    let call = record.flatten().and_then(|record| serde_json::from_str::<RecordedCall>(&record).ok());
    // An agency does not learn whether another has such a record.
    if let Some(own) = request.caller.organisation()
        && !call.as_ref().is_some_and(|call| call.organisations.contains(own))
    {
        return Err(Refusal::forbidden("no recorded call with this number is under this token's authority"));
    }
    let speech = call.iter().flat_map(|call| &call.recordings).find(|speech| speech.file.as_deref() == Some(name));
    if speech.zip(request.caller.organisation()).is_some_and(|(speech, own)| !speech.organisations.contains(own)) {
        return Err(Refusal::forbidden("no user under this token's authority was in the call for this speech"));
    }
    let is_named = speech.is_some();
    let call = call.filter(|_| is_named);
    let call = call.ok_or_else(|| Refusal::not_found("no audit record with this number names this file"))?;
    let path = snapshot.config.recording.folder().and_then(|folder| path_of(folder, name));
    let bytes =
        path.ok_or(io::ErrorKind::NotFound.into()).and_then(std::fs::read).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => Refusal::not_found("the file is no longer in recording.folder"),
            _ => Refusal::storage(format_args!("cannot read the file: {error}")),
        })?;
    let subject = Subject::RecordingRead { by: request.caller.name(), call: call.call, file: name.into() };
    operations.trail.add(AuditRecord { time: Moment(SystemTime::now()), organisations: call.organisations, subject });
    let media_type = if name.ends_with(".awb") { "audio/AMR-WB" } else { "application/vnd.tcpdump.pcap" };
    let disposition = [(CONTENT_DISPOSITION, format!("attachment; filename=\"{name}\""))];
    Ok((disposition, text(StatusCode::OK, media_type, bytes)).into_response())
}
