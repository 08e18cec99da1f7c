//! MESSAGEs that are passed on, and whose answer is the recipient's: call-back (TS 24.379 §11.1.5),
//! call transfer (§11.1.8), advice on affiliation (§9.2.1.4), alerts for a partner's group, and what
//! steers a client.

use super::actor::Actor;
use super::aliases::Aliases;
use super::base::{Context, Expiring, Party, Reach, Rejection, Relayed, Request, Sender, Warning, require};
use super::forwarding::read_target;
use crate::body::identity::McpttId;
use crate::body::{Field, McpttInfo, affiliation_command};
use crate::directory::{Right, Target};
use crate::sip::dialog::Outcome;
use crate::sip::transaction::ServerKey;
use crate::sip::{Content, Reply, StatusCode};
use crate::support::{Alarm, Map, Timers, Token, earliest};
use std::time::{Duration, Instant};

/// The standard gives a stored transfer no lifetime.
const TRANSFER_LIFETIME: Duration = Duration::from_secs(60);

/// What is passed on as it came.
const KEPT: [Field; 11] = [
    Field::CalledPartyId,
    Field::RequestType,
    Field::ResponseType,
    Field::Urgency,
    Field::TimeOfRequest,
    Field::TransferAnnounced,
    Field::ReplacesHeaderValue,
    Field::TransferOutcome,
    Field::CallToFunctionalAlias,
    Field::RemoteCallOutcome,
    Field::GroupSelectionOutcome,
];

#[derive(Debug, Default)]
pub(super) struct Relays {
    pending: Map<Token, Pending>,
    /// For each user, whom they have been asked to call.
    transfers: Expiring<McpttId>,
    /// For the requests that a partner is to answer.
    timers: Timers<Token>,
}

/// A request that awaits the recipient's answer.
#[derive(Debug)]
struct Pending {
    request: ServerKey,
    sender: McpttId,
    recipient: Party,
    /// How many of the recipient's clients have yet to answer.
    unanswered: usize,
    transfer: Option<(u64, McpttId)>,
    alarm: Alarm,
}

impl Relays {
    pub fn request(
        &mut self,
        cx: &mut Context<'_>,
        aliases: &Aliases,
        kind: Relayed,
        request: &Request<'_>,
        sender: &Actor,
        is_in_call_with: impl Fn(&Context<'_>, &McpttId) -> bool,
    ) -> Result<(), Rejection> {
        let received = request.info();
        match kind {
            Relayed::CallBack => sender.require(Right::RequestCallBack, Warning::CallBackNotAuthorised)?,
            Relayed::CancelCallBack => sender.require(Right::CancelCallBack, Warning::CallBackCancelNotAuthorised)?,
            Relayed::Transfer => sender.require(Right::CallTransfer, Warning::TransferNotAuthorised)?,
            Relayed::Response(_) | Relayed::GroupResponse(_) => {}
        }
        let target = (kind == Relayed::Transfer).then(|| transfer_target(cx, received, sender)).transpose()?;
        request.require_feature_tags()?;
        let recipient = sender.recipient(request)?;
        cx.require_service([sender.id().as_str(), recipient.as_str()], kind.service())?;
        // A transferred call passes the callee's rules, so nobody may grant one to themselves.
        if target.is_some() && recipient == *sender.id() {
            return Err(Rejection::forbidden(Warning::NoCalledParty, "the transfer is addressed to its sender"));
        }
        let mut info = McpttInfo::new()
            .copying(received, &KEPT)
            .with_optional(
                Field::CallingGroupId,
                sender.group(request).filter(|_| matches!(kind, Relayed::GroupResponse(_))),
            )
            .with_optional(Field::FunctionalAlias, sender.speaker.alias.as_ref());
        let resolved = target
            .as_ref()
            .map(|target| aliases.resolve(cx, target, |holder| *holder == recipient || holder == sender.id()))
            .transpose()?;
        if let (Some(resolved), Some(alias)) = (&resolved, target.as_ref().and_then(|target| target.alias())) {
            info = info
                .with(Field::CalledPartyId, resolved)
                .with(Field::CallToFunctionalAlias, false)
                .with(Field::CalledFunctionalAlias, alias);
        } else if sender.is_remote() {
            info = info.copying(received, &[Field::CalledFunctionalAlias]);
        }
        let reaches = require_any(cx.reaches_anywhere(&recipient), &recipient)?;
        if target.is_some() && !is_in_call_with(cx, &recipient) {
            let reason = format!("{sender} has no call with {recipient} to transfer");
            return Err(Rejection::forbidden(Warning::TransferNotAuthorised, reason));
        }
        let label = self.pass_on(cx, request, sender.id(), &reaches, info, Content::default());
        // It is stored now, for the recipient's call may overtake their 200. A partner stores its own.
        let pending = label.and_then(|label| self.pending.get_mut(&label)).filter(|it| !it.recipient.is_remote());
        if let (Some(target), Some(pending)) = (resolved, pending) {
            pending.transfer =
                Some((self.transfers.insert(&recipient, target, cx.now() + TRANSFER_LIFETIME), recipient));
        }
        Ok(())
    }

    /// §9.2.1.4: advice to change affiliations, which the recipient's client then publishes.
    pub fn recommend(&mut self, cx: &mut Context<'_>, request: &Request<'_>, sender: &Sender) -> Result<(), Rejection> {
        require(sender, Right::RecommendAffiliation, None)?;
        request.require_feature_tags()?;
        let recipient = request.info().text(Field::RequestUri).and_then(McpttId::parse);
        let recipient =
            recipient.ok_or_else(|| Rejection::forbidden(Warning::NoCalledParty, "mcptt-request-uri names no user"))?;
        sender.require_over(cx, Right::RecommendAffiliation, [recipient.as_str()], None)?;
        let commands = request
            .bodies
            .document(affiliation_command::MEDIA_TYPE)?
            .map(|document| affiliation_command::rewrite(&document));
        let content = Content { bodies: commands.transpose()?.into_iter().collect(), ..Content::default() };
        let reaches = require_any(cx.reaches_of(&recipient), &recipient)?;
        self.pass_on(cx, request, &sender.user.id, &reaches, McpttInfo::new(), content);
        Ok(())
    }

    /// Sends a MESSAGE by each of some ways to one party, and will answer `request` as it does.
    pub fn pass_on(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        sender: &McpttId,
        reaches: &[Reach],
        info: McpttInfo,
        content: Content,
    ) -> Option<Token> {
        let messages = reaches.iter().map(|reach| (reach.clone(), info.clone())).collect();
        self.pass_on_each(cx, request, sender, messages, &content)
    }

    /// The same with an mcptt-info for each way.
    pub fn pass_on_each(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        sender: &McpttId,
        messages: Vec<(Reach, McpttInfo)>,
        content: &Content,
    ) -> Option<Token> {
        let label = self.await_answer(cx, request, sender, messages.first()?.0.party.clone(), messages.len());
        for (reach, info) in messages {
            let info = info.with(Field::RequestUri, reach.party.id()).with(Field::CallingUserId, sender);
            let mut content = content.clone();
            content.bodies.insert(0, info.to_body());
            cx.message(&reach, content, Some(label));
        }
        Some(label)
    }

    /// Gives the label for so many MESSAGEs, and will answer `request` as their recipient does.
    pub fn await_answer(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        sender: &McpttId,
        recipient: Party,
        unanswered: usize,
    ) -> Token {
        let (label, mut alarm) = (cx.token(), Alarm::default());
        if matches!(recipient, Party::RemoteUser(_)) {
            self.timers.set(label, &mut alarm, Some(cx.now() + cx.settings().service.partner_timeout));
        }
        let (request, sender) = (request.incoming.key, sender.clone());
        self.pending.insert(label, Pending { request, sender, recipient, unanswered, transfer: None, alarm });
        label
    }

    /// One client's 2xx is enough. If all refuse, the last refusal is passed on.
    pub fn on_outcome(&mut self, cx: &mut Context<'_>, label: Token, outcome: &Outcome) {
        let Some(mut pending) = self.pending.remove(&label) else { return };
        pending.unanswered -= 1;
        self.timers.set(label, &mut pending.alarm, None);
        match (outcome.code(), pending.unanswered) {
            (..300, _) => cx.reply(pending.request, &Reply::ok()),
            (_, 1..) => drop(self.pending.insert(label, pending)),
            (_, 0) => {
                if let Some((serial, user)) = &pending.transfer {
                    self.transfers.remove(user, *serial);
                }
                cx.refuse(pending.request, pending.sender.as_str(), Rejection::relayed(outcome, &pending.recipient));
            }
        }
    }

    /// The number of the stored transfer that a call claims to follow. A partner has checked its own user's.
    pub fn transfer(&self, caller: &Actor, callee: &McpttId) -> Result<Option<u64>, Rejection> {
        match self.transfers.find(caller.id(), |target| target == callee) {
            None if !caller.is_remote() => {
                let reason = format!("nobody has transferred {caller} to {callee}");
                Err(Rejection::forbidden(Warning::TransferNotAuthorised, reason))
            }
            stored => Ok(stored.map(|(serial, _)| serial)),
        }
    }

    pub fn use_transfer(&mut self, caller: &McpttId, serial: u64) {
        self.transfers.remove(caller, serial);
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        self.transfers.handle_timeout(cx.now());
        while let Some(label) = self.timers.pop_due(cx.now()) {
            if let Some(Pending { request, sender, recipient, .. }) = self.pending.remove(&label) {
                cx.refuse(request, sender.as_str(), Rejection::silent_partner(&recipient));
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.transfers.deadline(), self.timers.next()])
    }
}

fn transfer_target(cx: &Context<'_>, info: &McpttInfo, sender: &Actor) -> Result<Target, Rejection> {
    let target = info.text(Field::CalledPartyId).and_then(|text| read_target(cx, text, info));
    let target = target.ok_or_else(|| Rejection::forbidden(Warning::NoCalledParty, "the transfer names no target"))?;
    if !sender.may(|profile| profile.may_transfer_to(&target)) {
        let reason = format!("{sender}'s profile does not list {} as a transfer target", target.as_str());
        return Err(Rejection::forbidden(Warning::TransferNotAuthorised, reason));
    }
    Ok(target)
}

fn require_any(reaches: Vec<Reach>, recipient: &McpttId) -> Result<Vec<Reach>, Rejection> {
    let unbound = || Rejection::new(StatusCode::NotFound, format!("{recipient} is not logged on"));
    Some(reaches).filter(|reaches| !reaches.is_empty()).ok_or_else(unbound)
}
