//! The callee's side of a private call: whether it rings, and on which clients, or is forwarded
//! (TS 24.379 §11.1.1.3.2).

use super::Related;
use super::emergency;
use crate::body::identity::McpttId;
use crate::body::settings::AnswerMode;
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
    /// Absent if it is for a partner to say.
    pub commencement: Option<Commencement>,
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
    attempt: &Attempt,
    commencement: Option<Commencement>,
) -> Result<Route, Rejection> {
    let invitees = invitees(cx, &attempt.callee, commencement);
    let Some(callee) = cx.directory().users.get(&attempt.callee) else {
        let unknown = || Rejection::new(StatusCode::NotFound, format!("there is no user {}", attempt.callee));
        return if invitees.is_empty() { Err(unknown()) } else { Ok(Route::Ring(invitees)) };
    };
    let logged_on = !cx.clients().of_user(&callee.id).is_empty();
    let situation = if logged_on { Situation::LoggedOn } else { Situation::LoggedOff };
    match (forwarding.decide(cx, attempt, situation), invitees) {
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
    forward: Forward,
    commencement: Option<Commencement>,
    priority: Priority,
) -> Result<(Attempt, Vec<Invitee>), Rejection> {
    let mut steps = vec![forward];
    let mut walk = || loop {
        let attempt = steps[steps.len() - 1].next_attempt();
        if priority == Priority::Emergency {
            emergency::escalate(&attempt.caller, &[&attempt.callee], false)?;
        }
        let commencement = match commencement {
            Some(Commencement::Forced(mode)) if !attempt.forced => Some(Commencement::Asked(mode)),
            other => other,
        };
        match route(cx, related.forwarding, &attempt, commencement)? {
            Route::Ring(invitees) => return Ok::<_, Rejection>((attempt, invitees)),
            Route::Forward(instruction) => steps.push(Forward::prepare(cx, related.aliases, &attempt, instruction)?),
        }
    };
    let outcome = walk();
    // If it must wait for the holders of an alias, it is walked again from the start.
    if !outcome.as_ref().is_err_and(|rejection| rejection.wanted_holders().is_some()) {
        for step in &steps {
            step.audit(cx);
        }
    }
    outcome
}

/// The way to a user's system, or those to their clients that have an answer mode, which counts unless the caller chose one.
pub(super) fn invitees(cx: &Context<'_>, user: &McpttId, chosen: Option<Commencement>) -> Vec<Invitee> {
    let invitee = |reach: Reach| {
        let own = if reach.party.is_remote() { None } else { Some(cx.answer_mode(&reach)?) };
        Some(Invitee { reach, commencement: chosen.or(own.map(Commencement::Asked)) })
    };
    cx.reaches_anywhere(user).into_iter().filter_map(invitee).collect()
}
