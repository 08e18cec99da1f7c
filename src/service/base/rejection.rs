//! A request that we decline, as a value. It becomes a response and a log line in one place.

use super::{Context, Sender, Warning};
use crate::body::identity::{AliasId, McpttId};
use crate::body::{BodyError, Field, McpttInfo};
use crate::directory::{Right, Subject};
use crate::media::OfferError;
use crate::sip::dialog::Outcome;
use crate::sip::transaction::clip;
use crate::sip::{Name, ParseError, Reply, StatusCode};
use crate::support::Text;
use std::fmt::Display;

#[derive(Debug, Clone)]
pub(crate) struct Rejection(Box<Details>);

#[derive(Debug, Clone)]
struct Details {
    reply: Reply,
    warning: Option<Warning>,
    /// For the operator, in words. The peer is told only the status and the warning.
    reason: String,
    /// The documents with which the request might fare better, and whether it is a priority request.
    wanted: (Vec<Subject>, bool),
    /// The same for a partner's alias, whose holders have not been fetched.
    wanted_holders: Option<AliasId>,
    /// The visitor who could log on if their primary system agreed.
    visitor: Option<McpttId>,
}

impl Rejection {
    pub fn new(status: StatusCode, reason: impl Into<String>) -> Self {
        Self::with_reply(Reply::new(status), reason.into())
    }

    fn with_reply(reply: Reply, reason: String) -> Self {
        Self(Box::new(Details {
            reply,
            warning: None,
            reason,
            wanted: (Vec::new(), false),
            wanted_holders: None,
            visitor: None,
        }))
    }

    pub fn warned(status: StatusCode, warning: Warning, reason: impl Into<String>) -> Self {
        let mut rejection = Self::new(status, reason);
        rejection.0.warning = Some(warning);
        rejection
    }

    pub fn forbidden(warning: Warning, reason: impl Into<String>) -> Self {
        Self::warned(StatusCode::Forbidden, warning, reason)
    }

    /// The one refusal whose reason the peer is told, in the reason phrase.
    pub fn malformed(reason: impl Display) -> Self {
        let reply = Reply::new(StatusCode::BadRequest).detail(&reason);
        Self::with_reply(reply, reason.to_string())
    }

    pub fn overloaded(reason: impl Into<String>) -> Self {
        Self::with_reply(Reply::overloaded(), reason.into())
    }

    /// The reason phrase names the key of `[limits]`.
    pub fn at_limit(key: &str) -> Self {
        let mut rejection = Self::overloaded(format!("limits.{key} is reached"));
        rejection.0.reply = rejection.0.reply.detail(&rejection.0.reason);
        rejection
    }

    /// For a call that an operator ends before it is answered.
    pub fn withdrawn(reason: &str) -> Self {
        Self::new(StatusCode::TemporarilyUnavailable, reason)
    }

    pub fn silent_partner(user: impl Display) -> Self {
        Self::new(StatusCode::TemporarilyUnavailable, format!("the system of {user} does not answer"))
    }

    /// The reason phrase tells it from any other overload.
    pub fn no_media_ports(reason: impl Into<String>) -> Self {
        let mut rejection = Self::overloaded(reason);
        rejection.0.reply = rejection.0.reply.detail("no media ports are free");
        rejection
    }

    pub fn not_stored() -> Self {
        Self::new(StatusCode::ServerInternalError, "the change could not be stored")
    }

    pub(in crate::service) fn lacks(sender: &Sender, right: Right, warning: Option<Warning>) -> Self {
        let beyond = if sender.is_confined(right) { " beyond their organisation" } else { "" };
        let mut rejection =
            Self::new(StatusCode::Forbidden, format!("{}'s profile lacks {right}{beyond}", sender.user));
        rejection.0.warning = warning;
        rejection
    }

    /// Passes on the refusal of another user or system, with its warnings and its indications. A
    /// status that concerns only the way there would mislead the sender, and becomes 480.
    pub fn relayed(outcome: &Outcome, by: impl Display) -> Self {
        let status = match outcome.code() {
            ..=399 | 401 | 405 | 407 | 416 | 420..=423 | 481..=483 | 487 | 491 | 494 | 503 => 480,
            other => other,
        };
        Self::relayed_as(status.into(), outcome, by)
    }

    pub fn relayed_as(status: StatusCode, outcome: &Outcome, by: impl Display) -> Self {
        let Some(response) = outcome.response() else { return Self::new(status, format!("{by} could not be reached")) };
        if Warning::NotAuthorisedWithPartner.is_in(response) {
            return Self::warned(
                status,
                Warning::NotAuthorisedByPartner,
                format!("the system of {by} does not allow it"),
            );
        }
        let refusal = Self::new(status, format!("{by} answered {}", response.code()));
        let refusal =
            response.headers(Name::Warning).fold(refusal, |refusal, warning| refusal.header(Name::Warning, warning));
        match McpttInfo::parse(response.body())
            .map(|info| McpttInfo::new().copying(&info, &[Field::Emergency, Field::Alert, Field::ImminentPeril]))
        {
            Ok(indications) if indications != McpttInfo::new() => refusal.info(&indications),
            _ => refusal,
        }
    }

    pub fn header(mut self, name: Name, value: impl Text) -> Self {
        self.0.reply.content.headers.push(name, value);
        self
    }

    pub fn info(mut self, info: &McpttInfo) -> Self {
        self.0.reply.content.bodies.push(info.to_body());
        self
    }

    /// If a source may have these, they are fetched, and the request is served again.
    pub fn for_want_of(mut self, subjects: Vec<Subject>, is_urgent: bool) -> Self {
        self.0.wanted = (subjects, is_urgent);
        self
    }

    /// The same for a user who has proved who they are.
    pub fn for_want_of_user(self, user: &McpttId) -> Self {
        self.for_want_of(vec![Subject::User(user.clone())], false)
    }

    /// The holders are fetched from the alias's system, and the request is served again.
    pub fn for_want_of_holders(mut self, alias: &AliasId) -> Self {
        self.0.wanted_holders = Some(alias.clone());
        self
    }

    pub fn wanted_holders(&self) -> Option<&AliasId> {
        self.0.wanted_holders.as_ref()
    }

    /// The visitor's primary system is asked, and if it agrees the request is served again.
    pub fn for_want_of_consent(mut self, visitor: &McpttId) -> Self {
        self.0.visitor = Some(visitor.clone());
        self
    }

    pub fn visitor(&self) -> Option<&McpttId> {
        self.0.visitor.as_ref()
    }

    pub fn wanted(&self) -> (&[Subject], bool) {
        (&self.0.wanted.0, self.0.wanted.1)
    }

    pub fn status(&self) -> u16 {
        self.0.reply.code
    }

    pub fn warning(&self) -> Option<Warning> {
        self.0.warning
    }

    /// Whether the cause is what another has done, or has failed to do, and not what is asked.
    pub fn is_conflict(&self) -> bool {
        matches!(self.warning(), Some(Warning::GroupRegrouped | Warning::RegroupIdInUse))
            || (self.status() == 480 && self.warning().is_none())
    }

    pub fn is_overload(&self) -> bool {
        self.status() == 500 && !self.0.reply.content.headers.as_str().is_empty()
    }

    /// As it belongs in a log line.
    pub fn reason(&self) -> String {
        self.0.reason.chars().take(1000).map(|c| if c.is_control() { ' ' } else { c }).collect()
    }

    /// Logs the refusal, keeps it for those who watch, and gives its response.
    pub(in crate::service) fn report(self, cx: &mut Context<'_>, call_id: &str, user: &str) -> Reply {
        cx.note_refusal(call_id, user, &self);
        let Details { reply, warning, .. } = &*self.0;
        let (call_id, user, status) = (clip(call_id), clip(user), reply.code);
        let reason = self.reason();
        tracing::info!(
            call_id,
            user,
            status,
            warning = warning.map(|warning| warning.to_string()),
            "refused: {reason}"
        );
        self.into_reply(&cx.settings().host)
    }

    pub fn into_reply(self, host: &str) -> Reply {
        match self.0.warning {
            Some(warning) => self.0.reply.warning(warning.number(), warning.header(host)),
            None => self.0.reply,
        }
    }
}

impl From<ParseError> for Rejection {
    fn from(fault: ParseError) -> Self {
        Self::malformed(fault)
    }
}

impl From<OfferError> for Rejection {
    fn from(fault: OfferError) -> Self {
        match fault {
            OfferError::Malformed(fault) => fault.into(),
            OfferError::NotAcceptable(reason) => Self::new(StatusCode::NotAcceptableHere, reason),
        }
    }
}

impl From<BodyError> for Rejection {
    fn from(fault: BodyError) -> Self {
        match fault {
            BodyError::Encrypted => {
                Self::forbidden(Warning::CannotDecrypt, "the XML is encrypted, and the server holds no keys")
            }
            _ => Self::malformed(fault),
        }
    }
}

/// 403, with the warning if there is one, unless the sender's profile has the right.
pub(crate) fn require(sender: &Sender, right: Right, warning: impl Into<Option<Warning>>) -> Result<(), Rejection> {
    if !sender.profile.allows(right) {
        return Err(Rejection::lacks(sender, right, warning.into()));
    }
    tracing::debug!("{}'s profile has {right}", sender.user);
    Ok(())
}
