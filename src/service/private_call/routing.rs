//! The callee's side of a private call: whether it rings, and on which clients, or is forwarded
//! (TS 24.379 §11.1.1.3.2).

use super::Related;
use super::emergency;
use crate::body::settings::AnswerMode;
use crate::directory::User;
use crate::service::base::{Context, Reach, Rejection, Warning};
use crate::service::call::Priority;
use crate::service::forwarding::{Attempt, Forward, Forwarding, Instruction, Situation};
use crate::sip::{Name, StatusCode};

#[derive(Debug)]
pub(super) enum Route {
    Ring(Vec<Invitee>),
    Forward(Instruction),
}

#[derive(Debug)]
pub(super) struct Invitee {
    pub reach: Reach,
    pub commencement: Commencement,
}

/// How the callee is asked to answer (RFC 5373).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Commencement {
    Asked(AnswerMode),
    Forced(AnswerMode),
}

impl Commencement {
    /// Exactly these words: the MCOP client answers by itself only to `Auto`.
    pub fn header(self) -> (Name, &'static str) {
        let (name, mode) = match self {
            Self::Asked(mode) => (Name::AnswerMode, mode),
            Self::Forced(mode) => (Name::PrivAnswerMode, mode),
        };
        (name, mode.header())
    }
}

pub(super) fn route(
    cx: &Context<'_>,
    forwarding: &Forwarding,
    callee: &User,
    commencement: Option<Commencement>,
) -> Result<Route, Rejection> {
    let logged_on = !cx.clients().of_user(&callee.id).is_empty();
    let situation = if logged_on { Situation::LoggedOn } else { Situation::LoggedOff };
    match (forwarding.decide(cx, callee, situation), invitees(cx, callee, commencement)) {
        (Some(instruction), _) => Ok(Route::Forward(instruction)),
        (None, _) if !logged_on => Err(Rejection::new(StatusCode::NotFound, format!("{callee} is not logged on"))),
        (None, invitees) if invitees.is_empty() => {
            let reason = format!("{callee} has published no answer mode");
            Err(Rejection::warned(StatusCode::TemporarilyUnavailable, Warning::NoServiceSettings, reason))
        }
        (None, invitees) => Ok(Route::Ring(invitees)),
    }
}

/// Does for a client that knows nothing of forwarding what another would do by calling again: goes
/// from target to target, under the same checks, until one can be rung.
pub(super) fn follow(
    cx: &mut Context<'_>,
    related: &Related<'_>,
    mut forward: Forward,
    commencement: Option<Commencement>,
    priority: Priority,
) -> Result<(Attempt, Vec<Invitee>), Rejection> {
    loop {
        let attempt = forward.follow(cx)?;
        if priority == Priority::Emergency {
            emergency::escalate(&attempt.caller, &[&attempt.callee.id], false)?;
        }
        match route(cx, related.forwarding, &attempt.callee, commencement)? {
            Route::Ring(invitees) => return Ok((attempt, invitees)),
            Route::Forward(instruction) => forward = Forwarding::prepare(cx, related.aliases, &attempt, instruction)?,
        }
    }
}

/// The ways to a user's clients that have an answer mode, which counts unless the caller chose one.
pub(super) fn invitees(cx: &Context<'_>, user: &User, chosen: Option<Commencement>) -> Vec<Invitee> {
    let invitee = |reach: Reach| {
        let own = cx.answer_mode(&reach)?;
        Some(Invitee { reach, commencement: chosen.unwrap_or(Commencement::Asked(own)) })
    };
    cx.reaches_of(&user.id).into_iter().filter_map(invitee).collect()
}
