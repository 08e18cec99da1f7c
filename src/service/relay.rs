//! MESSAGEs that are passed on, and whose answer is the recipient's: call-back (TS 24.379 §11.1.5),
//! call transfer (§11.1.8), advice on affiliation (§9.2.1.4), alerts for a partner's group, and what
//! steers a client.

use super::aliases::Aliases;
use super::base::{Context, Expiring, Party, Reach, Rejection, Relayed, Request, Sender, Warning, require};
use super::forwarding::read_target;
use crate::body::identity::McpttId;
use crate::body::{Field, McpttInfo, affiliation_command};
use crate::directory::Right;
use crate::sip::dialog::Outcome;
use crate::sip::transaction::ServerKey;
use crate::sip::{Content, Reply, StatusCode};
use crate::support::{Map, Token};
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
}

impl Relays {
    pub fn request(
        &mut self,
        cx: &mut Context<'_>,
        aliases: &Aliases,
        kind: Relayed,
        request: &Request<'_>,
        sender: &Sender,
    ) -> Result<(), Rejection> {
        let received = request.info();
        let target = match kind {
            Relayed::CallBack => {
                require(sender, Right::RequestCallBack, Warning::CallBackNotAuthorised).map(|()| None)?
            }
            Relayed::CancelCallBack => {
                require(sender, Right::CancelCallBack, Warning::CallBackCancelNotAuthorised).map(|()| None)?
            }
            Relayed::Response | Relayed::GroupResponse => None,
            Relayed::Transfer => {
                require(sender, Right::CallTransfer, Warning::TransferNotAuthorised)?;
                let target = received.text(Field::CalledPartyId).and_then(|text| read_target(cx, text, received));
                let target = target
                    .ok_or_else(|| Rejection::forbidden(Warning::NoCalledParty, "the transfer names no target"))?;
                if !sender.profile.may_transfer_to(&target) {
                    let reason =
                        format!("{}'s profile does not list {} as a transfer target", sender.user, target.as_str());
                    return Err(Rejection::forbidden(Warning::TransferNotAuthorised, reason));
                }
                Some(target)
            }
        };
        request.require_feature_tags()?;
        let recipient = request.bodies.recipient()?;
        // A transferred call passes the callee's rules, so nobody may grant one to themselves.
        if target.is_some() && recipient == sender.user.id {
            return Err(Rejection::forbidden(Warning::NoCalledParty, "the transfer is addressed to its sender"));
        }
        let mut info = McpttInfo::new()
            .copying(received, &KEPT)
            .with_optional(Field::CallingGroupId, request.group().filter(|_| kind == Relayed::GroupResponse))
            .with_optional(Field::FunctionalAlias, aliases.claimed(&sender.user.id, received, Field::FunctionalAlias));
        let resolved = target
            .as_ref()
            .map(|target| aliases.resolve(target, |holder| *holder == recipient || *holder == sender.user.id))
            .transpose()?;
        if let (Some(resolved), Some(alias)) = (&resolved, target.as_ref().and_then(|target| target.alias())) {
            info = info
                .with(Field::CalledPartyId, resolved)
                .with(Field::CallToFunctionalAlias, false)
                .with(Field::CalledFunctionalAlias, alias);
        }
        let label = self.deliver(cx, request, sender, &recipient, info, Content::default())?;
        // It is stored now, for the recipient's call may overtake their 200.
        if let (Some(target), Some(pending)) = (resolved, self.pending.get_mut(&label)) {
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
        let commands = request
            .bodies
            .document(affiliation_command::MEDIA_TYPE)?
            .map(|document| affiliation_command::rewrite(&document));
        let content = Content { bodies: commands.transpose()?.into_iter().collect(), ..Content::default() };
        self.deliver(cx, request, sender, &recipient, McpttInfo::new(), content).map(drop)
    }

    /// Sends a MESSAGE by each of some ways to one party, and will answer `request` as it does.
    pub fn pass_on(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        sender: &Sender,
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
        sender: &Sender,
        messages: Vec<(Reach, McpttInfo)>,
        content: &Content,
    ) -> Option<Token> {
        let (recipient, unanswered) = (messages.first()?.0.party.clone(), messages.len());
        let (label, sender) = (cx.token(), sender.user.id.clone());
        for (reach, info) in messages {
            let info = info.with(Field::RequestUri, recipient.id()).with(Field::CallingUserId, &sender);
            let mut content = content.clone();
            content.bodies.insert(0, info.to_body());
            cx.message(&reach, content, Some(label));
        }
        self.pending
            .insert(label, Pending { request: request.incoming.key, sender, recipient, unanswered, transfer: None });
        Some(label)
    }

    fn deliver(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        sender: &Sender,
        recipient: &McpttId,
        info: McpttInfo,
        content: Content,
    ) -> Result<Token, Rejection> {
        let reaches = cx.reaches_of(recipient);
        self.pass_on(cx, request, sender, &reaches, info, content)
            .ok_or_else(|| Rejection::new(StatusCode::NotFound, format!("{recipient} is not logged on")))
    }

    /// One client's 2xx is enough. If all refuse, the last refusal is passed on.
    pub fn on_outcome(&mut self, cx: &mut Context<'_>, label: Token, outcome: &Outcome) {
        let Some(mut pending) = self.pending.remove(&label) else { return };
        pending.unanswered -= 1;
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

    /// The number of the stored transfer that a call claims to follow.
    pub fn transfer(&self, caller: &Sender, callee: &McpttId) -> Result<u64, Rejection> {
        let stored = self.transfers.find(&caller.user.id, |target| target == callee).map(|(serial, _)| serial);
        stored.ok_or_else(|| {
            Rejection::forbidden(
                Warning::TransferNotAuthorised,
                format!("nobody has transferred {} to {callee}", caller.user),
            )
        })
    }

    pub fn use_transfer(&mut self, caller: &McpttId, serial: u64) {
        self.transfers.remove(caller, serial);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.transfers.handle_timeout(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.transfers.deadline()
    }
}
