//! What a client tells its user.

use super::dial::{CallKind, ForwardingSettings, Priority, Redirection, SessionIdentity, Urgency};
use super::settings::BODY_LIMITS;
use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::body::location::{Position, Reporting};
use crate::body::mbms::Tmgi;
use crate::body::settings::AnswerMode;
use crate::body::{Document, McpttInfo, XmlLimits};
use crate::sip::dialog::Outcome;
use crate::sip::transaction::Failure;
use crate::sip::{Message, Name, Parts, number};
use serde::Serialize;

/// Names a command, a subscription or a call of one client. They count from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Id(pub(super) u64);

impl Id {
    /// The number that events show.
    pub fn number(self) -> u64 {
        self.0
    }
}

/// Something that happened. It displays as a line of words, and serialises as its kind.
#[derive(Debug, Clone, Serialize)]
pub struct Event {
    /// What it was.
    #[serde(flatten)]
    pub kind: EventKind,
    #[serde(skip)]
    pub(super) message: Option<Box<Message>>,
}

impl Event {
    /// The SIP message that brought it, if one did and is still at hand. For a Connect on a pre-established session,
    /// it is the INVITE or the 200 that would have said the same.
    pub fn message(&self) -> Option<&Message> {
        self.message.as_deref()
    }

    /// The mcptt-info of that message; empty if there is none.
    pub fn info(&self) -> McpttInfo {
        self.message().map(info_of).unwrap_or_default()
    }
}

/// What can happen.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum EventKind {
    /// A command succeeded. For a subscription, the first notification follows.
    Done { id: Id },
    /// A command failed.
    Refused { id: Id, refusal: Refusal },
    /// The registration could not be renewed, so the client is logged off or soon will be.
    Unregistered { refusal: Refusal },
    /// Someone calls. It is `answered` already, or rings until it is answered or declined. If the user is
    /// `listened_to`, a handset shows nothing of the call, and sends once it is granted the floor.
    #[non_exhaustive]
    Incoming {
        call: Id,
        kind: CallKind,
        from: Option<McpttId>,
        group: Option<GroupId>,
        priority: Priority,
        broadcast: bool,
        answered: bool,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        listened_to: bool,
    },
    /// Our call rings at the other end.
    Ringing { call: Id },
    /// A call is up. A group call can be rejoined by its `session` identity.
    #[non_exhaustive]
    Connected { call: Id, session: Option<SessionIdentity> },
    /// A call became an emergency or imminent peril call, or ceased to be one.
    #[non_exhaustive]
    PriorityChanged { call: Id, priority: Priority },
    /// The server said something in a call, such as who did not answer: see [`Event::info`].
    Informed { call: Id },
    /// A call is over, or never began. No more events name it.
    Ended { call: Id, reason: EndReason },
    /// The floor of a call changed.
    Floor { call: Id, floor: FloorEvent },
    /// One packet of speech, as it came: nothing is reordered.
    #[non_exhaustive]
    Speech {
        call: Id,
        ssrc: u32,
        sequence: u16,
        timestamp: u32,
        #[serde(skip)]
        frames: Vec<super::speech::SpeechFrame>,
    },
    /// The groups that this client is affiliated to.
    #[non_exhaustive]
    Affiliations { groups: Vec<GroupId> },
    /// The user's active functional aliases.
    #[non_exhaustive]
    Aliases { aliases: Vec<AliasId> },
    /// This client's settings, as the server has them.
    #[non_exhaustive]
    Settings { answer_mode: Option<AnswerMode>, profile: Option<u32> },
    /// Who is affiliated to a group.
    #[non_exhaustive]
    Members { group: GroupId, users: Vec<McpttId> },
    /// Who has a functional alias active.
    #[non_exhaustive]
    Holders { alias: AliasId, users: Vec<McpttId> },
    /// Who is in a call.
    #[non_exhaustive]
    Roster { call: Id, participants: Vec<Participant> },
    /// The documents of a subscription: at first all, and then those that have changed. Fetch them by HTTP.
    #[non_exhaustive]
    Documents { id: Id, changes: Vec<DocumentChange> },
    /// A subscription is over, also after its refusal.
    WatchEnded { id: Id },
    /// The user is in a regroup of these groups, or of these users.
    #[non_exhaustive]
    Regrouped { regroup: GroupId, groups: Vec<GroupId>, users: Vec<McpttId> },
    /// A regroup is over.
    RegroupCancelled { regroup: GroupId },
    /// An alert, emergency or imminent peril began (`true`) or ended. A `receipt` answers our own request.
    #[non_exhaustive]
    Emergency {
        group: Option<GroupId>,
        user: Option<McpttId>,
        alert: Option<bool>,
        emergency: Option<bool>,
        imminent_peril: Option<bool>,
        receipt: bool,
    },
    /// We are asked to call someone else. `call` is the new call, if the client has made it by itself.
    Redirected { redirection: Redirection, call: Option<Id> },
    /// How the call went that we forwarded or transferred.
    #[non_exhaustive]
    RedirectionOutcome { user: McpttId, is_transfer: bool, success: bool },
    /// The forwarding settings in force, after [`Client::set_forwarding`](super::Client::set_forwarding).
    Forwarding { settings: ForwardingSettings },
    /// A user asks to be called back, or has `cancelled` that.
    #[non_exhaustive]
    CallBack { from: McpttId, urgency: Option<Urgency>, cancelled: bool },
    /// A user's client has noted our request for a call back, or that it is `cancelled`.
    #[non_exhaustive]
    CallBackConfirmed { by: McpttId, cancelled: bool },
    /// Where a user is, as we have asked. There is no `position` if their device has none.
    #[non_exhaustive]
    Location { user: McpttId, position: Option<Position>, emergency: bool },
    /// The server has asked where we are, and has been told.
    LocationRequested,
    /// When we report our position from now on, as set `by` a dispatcher or else by the profile.
    #[non_exhaustive]
    Reporting { by: Option<McpttId>, reporting: Reporting },
    /// A user advises a change of affiliations.
    #[non_exhaustive]
    AffiliationAdvice { from: Option<McpttId>, affiliate: Vec<GroupId>, deaffiliate: Vec<GroupId> },
    /// A user asks us to call a user or a group. `call` is that call, if the client has made it.
    /// Unless it is to `notify` its user, a handset shows nothing of either.
    #[non_exhaustive]
    RemoteCall { by: McpttId, callee: Option<McpttId>, group: Option<GroupId>, notify: bool, call: Option<Id> },
    /// How the call went that we asked a user for. None comes for a call to us that was answered.
    #[non_exhaustive]
    RemoteCallOutcome { user: McpttId, group: Option<GroupId>, success: bool },
    /// A user asks that the talk button use this group. If the client has `obeyed`, the application is to see to that.
    #[non_exhaustive]
    GroupSelection { by: McpttId, group: GroupId, obeyed: bool },
    /// Whether a client of a user has selected the group that we asked for.
    #[non_exhaustive]
    GroupSelectionOutcome { user: McpttId, group: Option<GroupId>, success: bool },
    /// A MESSAGE of any other kind: see [`Event::message`].
    Notice,
    /// The multicast bearers that the server has, after an announcement.
    #[non_exhaustive]
    Bearers { bearers: Vec<Tmgi> },
    /// A call is now heard by way of a bearer alone, or is no longer.
    #[non_exhaustive]
    Multicast { call: Id, bearer: Tmgi, listening: bool },
    /// A bearer says that a group of ours is in a regroup. Nothing vouches for that until [`Regrouped`](Self::Regrouped).
    #[non_exhaustive]
    RegroupNotice { group: GroupId, regroup: GroupId },
    /// There is no [pre-established session](super::Client::pre_establish) any more, so calls go by INVITE.
    PreEstablishedEnded,
}

/// What happens to the floor (TS 24.380 §6.2.4). A message that the server repeats is reported once.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "state", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum FloorEvent {
    /// We may talk, for so many seconds.
    #[non_exhaustive]
    Granted { seconds: Option<u16> },
    /// Another talks.
    #[non_exhaustive]
    Taken { by: Option<McpttId>, alias: Option<AliasId> },
    /// Nobody talks.
    Idle,
    /// Our request is refused, with a cause of §8.2.6.2.
    Denied { cause: u16 },
    /// We must stop talking, with a cause of §8.2.10.2. The client releases the floor.
    Revoked { cause: u16 },
    /// Our request waits, at this position if the server tells it.
    Queued { position: Option<u8> },
    /// The server did not answer our request.
    Unanswered,
    /// These talk at once, under multi-talker control. If we were talking we may go on.
    #[non_exhaustive]
    Shared { talkers: Vec<McpttId> },
    /// Another talks over the talker, on a dual floor. If that is us we may go on.
    #[non_exhaustive]
    Overridden { by: Option<McpttId> },
    /// One of several talkers has finished, and the rest go on. On a dual floor it is the overriding one, unnamed.
    #[non_exhaustive]
    Finished { by: Option<McpttId> },
}

/// Why a call ended.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EndReason {
    /// This client hung up, cancelled or declined.
    Local,
    /// The other side hung up.
    Remote,
    /// The caller gave up, or another answered.
    Cancelled,
    /// Our call was refused. With warning 175, or 191 for a callee who has migrated, a [`Redirected`](EventKind::Redirected) comes too.
    Refused(Refusal),
    /// It broke down, for this reason.
    Lost(&'static str),
}

/// One user in a call.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Participant {
    /// Who it is; an anonymous ID for one who is hidden.
    pub user: McpttId,
    /// The name to show.
    pub display_name: Option<String>,
    /// The functional alias that they joined under.
    pub alias: Option<AliasId>,
}

/// The present state of one document (RFC 5874).
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct DocumentChange {
    /// Where it is, under the XCAP root.
    pub path: String,
    /// There is none if it is deleted, or no longer the user's to read.
    pub etag: Option<String>,
}

/// Why a request failed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Refusal {
    /// The SIP status: 408 if no answer came, and 503 if the server could not be reached.
    pub status: u16,
    /// The number of the MCPTT warning (TS 24.379 §4.4.2).
    pub warning: Option<u16>,
    /// The text of the warning, or else the reason phrase.
    pub text: String,
}

impl Refusal {
    pub(super) fn of(outcome: &Outcome) -> Self {
        let (warning, text) = match outcome {
            Outcome::Failed(Failure::Timeout) => (None, "the server did not answer"),
            Outcome::Failed(Failure::Unreachable) => (None, "the server cannot be reached"),
            Outcome::Response(response) => {
                let warning = response.values(Name::Warning).find_map(|value| {
                    let (code, text) = value.split_once('"')?.1.trim_end_matches('"').split_once(' ')?;
                    Some((Some(number(code)?), text))
                });
                warning.unwrap_or((None, response.start_line().splitn(3, ' ').nth(2).unwrap_or_default()))
            }
        };
        Self { status: outcome.code(), warning, text: text.into() }
    }
}

pub(super) fn part<'a>(message: &'a Message, media_type: &str) -> Option<&'a [u8]> {
    Parts::salvage(message, BODY_LIMITS).0.get(media_type)
}

pub(super) fn document<'a>(message: &'a Message, media_type: &str) -> Option<Document<'a>> {
    Document::parse(part(message, media_type)?, XmlLimits::default()).ok()
}

pub(super) fn info_of(message: &Message) -> McpttInfo {
    part(message, McpttInfo::MEDIA_TYPE).and_then(|bytes| McpttInfo::parse(bytes).ok()).unwrap_or_default()
}
