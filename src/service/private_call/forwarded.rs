//! A ringing call that is forwarded: by hand, for want of an answer, or by the callee's system.

use super::emergency::Escalation;
use super::{Call, CallKey, Inviting, PrivateCalls, Related, State};
use crate::body::identity::McpttId;
use crate::service::actor::Actor;
use crate::service::aliases;
use crate::service::base::{Change, Context, Party, Rejection, Request, Sender, Warning};
use crate::service::forwarding::{self, Attempt, Forward, Instruction, Situation};
use crate::sip::dialog::SessionKey;
use crate::sip::{Reply, StatusCode};
use crate::support::Token;
use std::time::Duration;

/// A partner's request to forward follows its 480 at once, or after one retransmission.
const REQUEST_DELAY: Duration = Duration::from_secs(1);

/// What a forwarding waits for, and what the caller gets if that does not come.
#[derive(Debug)]
pub(super) enum Wait {
    /// Those of a partner's alias. With no instruction, a request to forward waits too, and is served again.
    Holders(Option<Instruction>, Rejection),
    /// That of the partner which has ended the call as forwarded.
    Request(Rejection),
}

impl PrivateCalls {
    /// §11.1.9.3: a ringing user forwards the call. After a refusal here it goes on ringing.
    pub fn forward_by_hand(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        request: &Request<'_>,
        forwarder: &Sender,
    ) -> Result<(), Rejection> {
        request.require_feature_tags()?;
        let (caller, user) = (request.bodies.recipient()?, &forwarder.user);
        let is_meant = |inviting: &Inviting, attempt: &Attempt| {
            let is_named = inviting.escalation.as_ref().is_some_and(Escalation::is_raised);
            let shown = if is_named { attempt.caller.id().as_str() } else { attempt.caller.shown_id() };
            inviting.manual && shown == caller.as_str() && attempt.callee == user.id
        };
        let found = self.attempts_of(cx, &user.id).find(|(_, inviting, attempt)| is_meant(inviting, attempt));
        let (key, attempt) = found
            .map(|(key, _, attempt)| (key, attempt.clone()))
            .ok_or_else(|| forwarding::refusal(format!("no call from {caller} is ringing for {user}")))?;
        let instruction = related.forwarding.manual_input(cx, request.info(), forwarder, &attempt)?;
        let instruction = instruction.ok_or_else(|| {
            Rejection::forbidden(Warning::NoCalledParty, format!("{user} gave no target to forward to"))
        });
        let forward = instruction.clone().and_then(|it| Forward::prepare(cx, related.aliases, &attempt, it));
        let forward = forward.inspect_err(|rejection| self.fail_or_defer(cx, key, None, rejection.clone()))?;
        // The last checks are those of the caller's system.
        let label = match attempt.caller.party() {
            party @ Party::RemoteUser(_) => Some(related.relays.await_answer(cx, request, &user.id, party, 1)),
            Party::User(_) | Party::Group(_) => {
                cx.reply(request.incoming.key, &Reply::ok());
                None
            }
        };
        self.carry_out(cx, related, key, (instruction?, forward), label);
        Ok(())
    }

    /// §11.1.9.4: the callee's system forwards the call of one of our users. Its request may overtake its 480.
    pub fn forward_for_partner(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        request: &Request<'_>,
        forwarder: &Actor,
    ) -> Result<(), Rejection> {
        let (caller, instruction) = (forwarder.recipient(request)?, Instruction::of_partner(cx, request.info())?);
        let calls = self.attempts_of(cx, &caller).filter(|(.., attempt)| attempt.callee == *forwarder.id());
        let held = calls.min_by_key(|(_, inviting, _)| inviting.wait.is_none()).map(|(key, _, it)| (key, it.clone()));
        if let Some((key, attempt)) = held {
            let forward = Forward::prepare(cx, related.aliases, &attempt, instruction.clone());
            let forward = forward.inspect_err(|rejection| self.fail_or_defer(cx, key, None, rejection.clone()))?;
            cx.reply(request.incoming.key, &Reply::ok());
            self.carry_out(cx, related, key, (instruction, forward), None);
            return Ok(());
        }
        let expected = related.forwarding.expected(&caller, forwarder.id());
        let (serial, attempt) =
            expected.ok_or_else(|| forwarding::refusal(format!("{caller} has not just called {forwarder}")))?;
        let forward = Forward::prepare(cx, related.aliases, attempt, instruction);
        // A request that waits for the holders of an alias is served again.
        if !forward.as_ref().is_err_and(|rejection| rejection.wanted_holders().is_some()) {
            related.forwarding.expect_no_more(&caller, serial);
        }
        let forward = forward?;
        cx.reply(request.incoming.key, &Reply::ok());
        related.forwarding.carry_out(cx, forward, None);
        Ok(())
    }

    /// Holds the caller's INVITE a little, so that it can be told if the forwarding is refused.
    pub(super) fn await_request(&mut self, cx: &mut Context<'_>, key: CallKey, refusal: Rejection) {
        let Call { state: State::Inviting(inviting), alarm, .. } = &mut self.calls[key] else { return };
        let can_follow = inviting.attempt.as_ref().is_some_and(|attempt| attempt.is_left_to_caller(cx));
        let patience = if can_follow { REQUEST_DELAY } else { cx.settings().service.partner_timeout };
        inviting.wait = Some(Box::new(Wait::Request(refusal)));
        self.timers.set(key, alarm, Some(cx.now() + patience));
    }

    /// The timer of a call that is not yet answered.
    pub(super) fn on_no_answer(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>, key: CallKey) {
        let Call { state: State::Inviting(inviting), alarm, .. } = &mut self.calls[key] else { return };
        if let Some(wait) = inviting.wait.take() {
            if let (Wait::Request(_), Some(attempt)) = (&*wait, inviting.attempt.take()) {
                related.forwarding.expect_request(cx.now(), attempt);
            }
            let (Wait::Holders(_, rejection) | Wait::Request(rejection)) = *wait;
            return self.fail(cx, key, rejection);
        }
        let party = |leg: &SessionKey| self.legs.get(*leg).map(|leg| &leg.party);
        if let Some(callee) = inviting.invited.first().and_then(party)
            && inviting
                .invited
                .iter()
                .all(|leg| party(leg).is_some_and(Party::is_remote) && cx.sessions().is_unheard(*leg))
        {
            return self.fail(cx, key, Rejection::silent_partner(callee));
        }
        let attempt = inviting.attempt.as_ref().filter(|_| inviting.manual);
        match attempt.and_then(|attempt| related.forwarding.decide(cx, attempt, Situation::Silent)) {
            Some(instruction) => self.forward(cx, related, key, instruction),
            // The partner is there, or forwarding was turned off while the call rang.
            None if cx.now() < inviting.give_up => self.timers.set(key, alarm, Some(inviting.give_up)),
            None => self.fail(cx, key, Rejection::new(StatusCode::RequestTimeout, "nobody answered in time")),
        }
    }

    /// The holders of some alias have been fetched.
    pub fn resume_forwardings(&mut self, cx: &mut Context<'_>, related: &mut Related<'_>) {
        for key in std::mem::take(&mut self.deferred) {
            if let Some(State::Inviting(inviting)) = self.calls.get(key).map(|call| &call.state)
                && let Some(Wait::Holders(Some(instruction), _)) = inviting.wait.as_deref()
            {
                self.forward(cx, related, key, instruction.clone());
            }
        }
    }

    pub(super) fn forward(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        key: CallKey,
        instruction: Instruction,
    ) {
        let State::Inviting(inviting) = &self.calls[key].state else { return };
        match inviting
            .attempt
            .as_ref()
            .map(|attempt| Forward::prepare(cx, related.aliases, attempt, instruction.clone()))
        {
            Some(Ok(forward)) => self.carry_out(cx, related, key, (instruction, forward), None),
            Some(Err(rejection)) => self.fail_or_defer(cx, key, Some(instruction), rejection),
            None => {}
        }
    }

    fn carry_out(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        key: CallKey,
        (instruction, forward): (Instruction, Forward),
        label: Option<Token>,
    ) {
        if forward.next_attempt().is_left_to_caller(cx) {
            self.fail(cx, key, forward.rejection());
            related.forwarding.carry_out(cx, forward, label);
        } else if let Err(rejection) = self.redirect(cx, related, key, forward) {
            self.fail_or_defer(cx, key, Some(instruction), rejection);
        }
    }

    /// A forwarding that fails ends the call for the caller too (TS 23.379 §10.7.5.2.3).
    fn fail_or_defer(
        &mut self,
        cx: &mut Context<'_>,
        key: CallKey,
        instruction: Option<Instruction>,
        rejection: Rejection,
    ) {
        let Some(alias) = rejection.wanted_holders().cloned() else { return self.fail(cx, key, rejection) };
        let Call { state: State::Inviting(inviting), alarm, .. } = &mut self.calls[key] else { return };
        let earlier = inviting.wait.replace(Box::new(Wait::Holders(instruction, rejection)));
        if !matches!(earlier.as_deref(), Some(Wait::Holders(..))) {
            self.timers.set(key, alarm, Some(cx.now() + aliases::PATIENCE));
        }
        self.deferred.insert(key);
        cx.report(Change::HoldersWanted(alias));
    }

    /// The calls that could be forwarded, of those in which a user of ours has a leg.
    fn attempts_of<'a>(
        &'a self,
        cx: &'a Context<'_>,
        user: &McpttId,
    ) -> impl Iterator<Item = (CallKey, &'a Inviting, &'a Attempt)> + use<'a> {
        self.calls_of(cx, user).filter_map(|key| match &self.calls[key].state {
            State::Inviting(inviting) => Some((key, &**inviting, inviting.attempt.as_ref()?)),
            State::Connected(_) => None,
        })
    }
}
