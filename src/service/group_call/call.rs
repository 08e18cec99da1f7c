//! The state of one group call.

use crate::body::identity::{AliasId, GroupId, McpttId};
use crate::body::{Field, McpttInfo, UnknownElements};
use crate::directory::GroupKind;
use crate::directory::Settings;
use crate::media::{Anchor, Proposal};
use crate::service::base::{ClientKey, FloorKey, Member, Notice, Rejection};
use crate::service::call::{CallLog, Priority};
use crate::service::emergency::{PriorityState, urgent_notice};
use crate::service::groups::{Audience, GroupView};
use crate::sip::dialog::SessionKey;
use crate::sip::{Content, Name};
use crate::support::{Alarm, Index, Token};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

#[derive(Debug)]
pub(super) struct Call {
    pub group: GroupView,
    pub kind: GroupKind,
    pub identity: Token,
    /// Our Contact, with the session identity.
    pub contact: String,
    pub anchor: Anchor,
    pub floor: FloorKey,
    pub originator: Option<McpttId>,
    /// Who started it, and whether it is a broadcast, as the others are told.
    pub origin: McpttInfo,
    /// What the first INVITE had that we do not know, and whether that came from radios. It is passed to and from those.
    pub unknown: (UnknownElements, bool),
    pub state: PriorityState,
    /// Counts the changes of `state`.
    pub revision: u32,
    pub participants: BTreeMap<SessionKey, Participant>,
    /// The legs of the members whom partners serve.
    pub remote: Index<Member, SessionKey>,
    pub connected: usize,
    /// How many members may go before those who are left must be counted against `min_affiliated`.
    pub spare: usize,
    /// Until the originator has been answered.
    pub starting: Option<Box<Starting>>,
    /// If a partner owns the group.
    pub upstream: Option<Upstream>,
    pub absent: Absentees,
    /// Those who were sent no notice of the priority state, because an invitation was about to tell them.
    pub untold: BTreeSet<Member>,
    pub tasks: VecDeque<Task>,
    /// TNG3
    pub duration: Alarm,
    pub retry: Alarm,
    pub saving: Alarm,
    pub log: CallLog,
}

#[derive(Debug)]
pub(super) struct Participant {
    /// Absent on the leg to the group's owner.
    pub member: Option<Member>,
    pub user: Option<McpttId>,
    pub stage: Stage,
    /// Whether it is an interworking function, on one leg for all its radios; and the radio behind its last INVITE.
    pub is_interworking: bool,
    pub radio: Option<McpttId>,
    /// The last revision that it has been told of.
    pub revision: u32,
    pub sdp_version: u32,
    pub alias: Option<AliasId>,
    pub restricted: bool,
    /// Its offer, until that is answered.
    pub proposal: Option<Box<Proposal>>,
    /// The priority that its last INVITE asked for.
    pub claimed: Priority,
}

#[derive(Debug)]
pub(super) enum Stage {
    /// It has called, and is not yet answered.
    Calling,
    Ringing(Alarm),
    Connected,
}

/// A call whose originator waits for others to answer.
#[derive(Debug)]
pub(super) struct Starting {
    pub caller: SessionKey,
    /// Its 200.
    pub answer: Content,
    pub correction: Option<McpttInfo>,
    /// The required members who have yet to answer, and TNG1, which is `None` once it has run out.
    pub required: BTreeSet<McpttId>,
    pub tng1: Option<Alarm>,
    /// The refusal to pass on, if all fail.
    pub refusal: Option<Rejection>,
    /// An affiliation that is undone if the call fails.
    pub entrance: Option<(ClientKey, GroupId)>,
}

impl Starting {
    pub fn new(caller: SessionKey, answer: Content) -> Self {
        Self { caller, answer, correction: None, required: BTreeSet::new(), tng1: None, refusal: None, entrance: None }
    }
}

/// The leg to the partner that owns the group.
#[derive(Debug)]
pub(super) struct Upstream {
    pub leg: SessionKey,
    pub audience: Audience,
    /// Whether the owner has the call, and then its session identity there.
    pub is_up: bool,
    pub identity: String,
    /// The leg whose re-INVITE is with the owner, its 200, and any correction of ours.
    pub pending: Option<(SessionKey, Content, Option<McpttInfo>)>,
    /// The leg that the owner's INFOs are for.
    pub last_requester: Option<SessionKey>,
    /// What it asked for.
    pub asked: PriorityState,
}

impl Upstream {
    /// It has an `identity` once the owner has the call.
    pub fn new(leg: SessionKey, audience: Audience, identity: Option<String>) -> Self {
        let (is_up, identity) = (identity.is_some(), identity.unwrap_or_default());
        Self { leg, audience, is_up, identity, pending: None, last_requester: None, asked: PriorityState::default() }
    }

    /// The user, if the leg is for just one.
    pub fn user(&self) -> Option<&McpttId> {
        match &self.audience {
            Audience::User(user) => Some(user),
            Audience::Constituent(_) => None,
        }
    }
}

/// Work that may be for thousands, and so is done in slices.
#[derive(Debug, Clone)]
pub(super) enum Task {
    Invite(Member),
    /// Tell a participant of the present priority state.
    Update(SessionKey),
    /// Write a leg to the store.
    Save(SessionKey),
}

/// Why a member who should be in the call has no leg.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Absence {
    /// Its invitation is about to be sent.
    Queued,
    /// It was unreachable or busy, or there was no room. It will be invited again.
    Missed,
}

#[derive(Debug, Default)]
pub(super) struct Absentees {
    members: BTreeMap<Member, Absence>,
    queued: usize,
}

impl Absentees {
    pub fn get(&self, member: &Member) -> Option<Absence> {
        self.members.get(member).copied()
    }

    /// `None` is for a member who has a leg, or has declined or left.
    pub fn set(&mut self, member: &Member, absence: Option<Absence>) {
        let before = match absence {
            Some(absence) => self.members.insert(member.clone(), absence),
            None => self.members.remove(member),
        };
        self.queued =
            self.queued + usize::from(absence == Some(Absence::Queued)) - usize::from(before == Some(Absence::Queued));
    }

    pub fn queued(&self) -> usize {
        self.queued
    }

    pub fn all(&self) -> impl Iterator<Item = (&Member, Absence)> {
        self.members.iter().map(|(member, absence)| (member, *absence))
    }
}

impl Participant {
    pub fn new(member: Option<Member>, user: Option<McpttId>, stage: Stage, revision: u32) -> Self {
        Self {
            member,
            user,
            stage,
            is_interworking: false,
            radio: None,
            revision,
            sdp_version: 1,
            alias: None,
            restricted: false,
            proposal: None,
            claimed: Priority::Normal,
        }
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.stage, Stage::Connected)
    }
}

impl Call {
    pub fn is_broadcast(&self) -> bool {
        self.origin.is_set(Field::Broadcast)
    }

    /// Whether members are invited to it. To a chat call they are only in an emergency or in peril.
    pub fn invites(&self) -> bool {
        self.kind == GroupKind::Prearranged || self.state.priority > Priority::Normal
    }

    /// What a newcomer learns: the group, any priority and who raised it, or else the originator.
    pub fn introduction(&self) -> McpttInfo {
        self.describe(if self.state.priority > Priority::Normal { &self.state.info } else { &self.origin })
    }

    /// The priority state, for those outside the call.
    pub fn notice(&self) -> Notice {
        let PriorityState { info, location, .. } = self.state.clone();
        urgent_notice(info.with(Field::CallingGroupId, &self.group.id), location)
    }

    pub fn describe(&self, info: &McpttInfo) -> McpttInfo {
        let info = info.clone().copying(&self.origin, &[Field::Broadcast]);
        info.with(Field::SessionType, self.kind.session_type()).with(Field::CallingGroupId, &self.group.id)
    }

    /// An INVITE or re-INVITE for `recipient`, less its SDP.
    pub fn request(&self, settings: &Settings, info: McpttInfo, recipient: &str, with_priority: bool) -> Content {
        let mut content = Content::default().body(info.with(Field::RequestUri, recipient).to_body());
        content.bodies.extend(self.state.location.clone());
        if with_priority {
            content.headers.push(Name::ResourcePriority, self.state.priority.header(settings));
        }
        content
    }

    /// How many have been invited, or are about to be, and have not answered.
    pub fn outstanding(&self) -> usize {
        self.participants.len() - self.connected - usize::from(self.starting.is_some()) + self.absent.queued()
    }

    /// Whether too few are left for a call. Behind a partner's constituent, or an interworking function, there may be many.
    pub fn is_deserted(&self) -> bool {
        let mut present = self.participants.values().filter(|participant| participant.is_connected());
        let is_crowd = |it: &Participant| it.is_interworking || matches!(it.member, Some(Member::Constituent(_)));
        self.connected <= 1 && !present.any(is_crowd)
    }
}
