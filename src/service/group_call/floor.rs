//! A group call's dealings with its floor: who has joined, what each may do, and when silence ends it.

use super::call::Call;
use super::{CallKey, GroupCalls, Related};
use crate::body::identity::{AliasId, GroupId, McpttId, domain};
use crate::body::{Field, McpttInfo};
use crate::directory::{Group, GroupKind, Settings};
use crate::media::call_control::Cause;
use crate::media::floor::{self, Event, Mode, Packet, RESTRICTED, Rank, Requester, Role};
use crate::media::recording::Encoding;
use crate::media::{Offer, Proposal, with_terms};
use crate::service::base::{Change, Context, FloorEvent, Member, Rejection};
use crate::service::call::requester;
use crate::sip::dialog::SessionKey;
use crate::sip::{Content, StatusCode, sdp};
use slotmap::Key;

/// Members wait in a chat call, so it has no hang timer unless its group sets one.
pub(super) fn settings(settings: &Settings, group: &Group, kind: GroupKind) -> floor::Settings {
    let default = settings.service.group_hang_time.filter(|_| kind == GroupKind::Prearranged);
    let t4 = group.hang_time.unwrap_or(default);
    floor::Settings { policy: group.floor_policy, t4, multicast: group.multicast, ..settings.floor }
}

impl Call {
    fn mode(&self) -> Mode {
        Mode {
            rank: self.state.priority.into(),
            broadcast: self.is_broadcast(),
            regroup: self.group.is_regroup,
            ..Mode::default()
        }
    }

    /// The highest floor priority to offer on a leg. A partner's constituent may hold any member, and the leg of
    /// an interworking function any radio.
    pub fn entitlement(&self, cx: &Context<'_>, member: Option<&Member>, user: Option<&McpttId>) -> Option<u8> {
        let config = &self.group.config;
        let is_shared = user.is_some_and(|user| cx.directory().is_interworking_id(user));
        if user.is_some_and(|user| cx.is_listed(&config.receive_only, user)) {
            Some(0)
        } else if is_shared || matches!(member, Some(Member::Constituent(_))) {
            config.floor_priorities.as_ref()?.values().copied().max()
        } else {
            config.floor_priority(user.into_iter().flat_map(|user| cx.listed_ids(user)))
        }
    }

    /// Starts to record a new call, if that is set for its group, a constituent, or whom we have the call `for_whom`.
    pub fn record_if_wanted(&mut self, cx: &mut Context<'_>, for_whom: &str, offer: &Offer<'_>) {
        let groups = [&self.group.id].into_iter().chain(&self.group.constituents).map(GroupId::as_str);
        let mut is_wanted = false;
        for id in groups.chain([for_whom]).filter(|id| cx.settings().records(id)) {
            self.log.involve(cx, id);
            is_wanted = true;
        }
        if is_wanted {
            self.anchor.mark_recorded();
            self.log.record(cx, self.floor, Encoding::of_group(cx.media(), &self.anchor, offer));
        }
    }

    pub fn role(&self, leg: SessionKey) -> Option<Role> {
        let participant = self.participants.get(&leg)?;
        Some(match participant.member {
            _ if participant.is_interworking => Role::Interworking,
            Some(Member::Client(_)) => Role::Client,
            Some(Member::RemoteUser(_)) => Role::RemoteUser,
            Some(Member::Constituent(_)) => Role::Constituent,
            None => Role::Owner,
        })
    }
}

impl GroupCalls {
    pub fn on_floor(
        &mut self,
        cx: &mut Context<'_>,
        related: &mut Related<'_>,
        key: slotmap::KeyData,
        news: FloorEvent,
    ) {
        let key = CallKey::from(key);
        let Some(call) = self.calls.get(key) else { return };
        let group = call.group.id.as_str();
        match news {
            FloorEvent::Floor(Event::Request(leg, request)) => {
                if let Some(requester) = self.requester(cx, related, key, leg, Some(&request)) {
                    cx.floor(call.floor, |floor, now| floor.request(now, leg, requester, &request));
                }
            }
            FloorEvent::Floor(Event::Burst(burst)) => self.calls[key].log.talk(cx, burst),
            FloorEvent::Floor(Event::Reception(leg, report)) => self.calls[key].log.note_reception(leg, report),
            FloorEvent::Floor(Event::Talking) => cx.report(Change::Talking(key.data())),
            FloorEvent::Recording(event) => self.calls[key].log.on_recording(cx, event),
            FloorEvent::Floor(Event::Inactive) => {
                tracing::info!(group, "ended a call in which nobody talked for its hang time");
                self.end_for(cx, related, key, Cause::INACTIVITY);
            }
            FloorEvent::Floor(Event::BroadcastOver) => self.end(cx, related, key),
            FloorEvent::Floor(Event::IgnoresRevoke(leg)) => {
                let user = self.legs.get(leg).map(|leg| leg.party.id());
                tracing::warn!(group, user, "ended a leg that kept sending speech without the floor");
                self.dismiss(cx, related, leg, None);
            }
            FloorEvent::Displaced => {
                tracing::warn!(group, "ended a call to give its media ports to one of higher priority");
                self.fail(
                    cx,
                    related,
                    key,
                    Rejection::no_media_ports("a call of higher priority took its media ports"),
                );
            }
        }
    }

    /// TS 24.379 §10.1.1.4.7: nobody cancels an emergency while another who raised it is talking.
    pub fn check_cancellation(&self, cx: &Context<'_>, group: &GroupId, user: &McpttId) -> Result<(), Rejection> {
        let floors = self.by_group.get(group).iter().filter_map(|key| cx.floors().get(self.calls[*key].floor));
        let mut talkers = floors.flat_map(|floor| floor.talkers());
        if !talkers.any(|talker| talker.rank == Rank::Emergency && talker.user.as_ref() != Some(user)) {
            return Ok(());
        }
        let refusal = Rejection::new(StatusCode::Forbidden, "another initiator of the emergency is talking");
        Err(refusal.info(&McpttInfo::new().with(Field::Emergency, true)))
    }

    /// Brings the floor up to date with the call's priority, and with who has raised that.
    pub(super) fn review_floor(&self, cx: &mut Context<'_>, related: &Related<'_>, key: CallKey) {
        let call = &self.calls[key];
        let rank = |user: &McpttId| related.emergencies.rank(&call.group.id, user).into();
        cx.floor(call.floor, |floor, now| floor.review(now, call.mode(), rank));
    }

    /// Adds a leg whose offer we are about to answer, and puts what is agreed in that answer.
    pub(super) fn agree(
        &mut self,
        cx: &mut Context<'_>,
        related: &Related<'_>,
        key: CallKey,
        leg: SessionKey,
        mut answer: Content,
    ) -> Content {
        let proposal = self.calls[key].participants.get_mut(&leg).and_then(|participant| participant.proposal.take());
        let call = &self.calls[key];
        if cx.floors().get(call.floor).is_some_and(|floor| floor.mode() != call.mode()) {
            self.review_floor(cx, related, key);
        }
        let Some((proposal, role)) = proposal.zip(call.role(leg)) else { return answer };
        let requester = self.requester(cx, related, key, leg, None).unwrap_or_default();
        let peer = self.legs.peer(cx, leg, role);
        let terms = cx.floor(call.floor, |floor, now| {
            proposal.join(floor, now, leg, peer, Some(&call.anchor.speech));
            proposal.answer(floor, now, leg, requester)
        });
        if let Some(description) = answer.bodies.iter_mut().find(|body| body.media_type == sdp::MEDIA_TYPE) {
            *description = with_terms(description, terms.unwrap_or_default());
        }
        answer
    }

    /// Adds a leg that has answered an offer of ours. Until the originator has been answered only
    /// the owner has joined, so that nobody takes the floor ahead of an implicit request.
    pub(super) fn join_answerer(&self, cx: &mut Context<'_>, key: CallKey, leg: SessionKey) {
        let call = &self.calls[key];
        let Some(role) = call.role(leg).filter(|role| call.starting.is_none() || *role == Role::Owner) else { return };
        let (proposal, peer) = (Proposal::read(cx.media(), cx.remote_sdp(leg)), self.legs.peer(cx, leg, role));
        cx.floor(call.floor, |floor, now| {
            proposal.join(floor, now, leg, peer, Some(&call.anchor.speech));
            floor.greet(now, leg);
        });
    }

    /// A partner has seen to its user's profile, and may speak for the users of its own domain.
    fn requester(
        &self,
        cx: &Context<'_>,
        related: &Related<'_>,
        key: CallKey,
        leg: SessionKey,
        request: Option<&Packet>,
    ) -> Option<Requester> {
        let (call, participant) = (&self.calls[key], self.participant(leg)?);
        let requester = match &participant.member {
            Some(Member::Client(_)) => {
                let sender = self.legs.sender(cx, leg)?;
                let alias = related.aliases.shown_on(&sender.user.id, &call.group.id, participant.alias.as_ref());
                requester(related.aliases, &sender, alias, request)
            }
            Some(Member::RemoteUser(_) | Member::Constituent(_)) => {
                let home = domain(self.legs.get(leg)?.party.id());
                let named = request.and_then(Packet::user_id).and_then(|user| McpttId::parse(user));
                let named = named.filter(|user| domain(user.as_str()) == home);
                let user = match (participant.is_interworking, request) {
                    (true, Some(_)) => named.or(participant.user.clone()),
                    (true, None) => participant.radio.clone().or(participant.user.clone()),
                    (false, _) => participant.user.clone().or(named),
                };
                let is_credible = |alias: &AliasId| {
                    cx.is_foreign(alias.as_str()) || user.as_ref().is_some_and(|it| related.aliases.is_held(it, alias))
                };
                let alias = request.and_then(Packet::alias).and_then(|alias| AliasId::parse(alias)).filter(is_credible);
                Requester {
                    alias: alias
                        .or(participant
                            .alias
                            .clone()
                            .filter(|_| participant.radio.is_none() || participant.radio == user))
                        .filter(|_| user.is_some()),
                    user,
                    restricted: participant.restricted
                        || request.and_then(Packet::track).is_some_and(|track| track.role == RESTRICTED),
                    shares_location: true,
                    ..Requester::default()
                }
            }
            None => return Some(Requester { max_priority: u8::MAX, ..Requester::default() }),
        };
        let (user, group) = (requester.user.as_ref(), &call.group.config);
        let only_listens = call.is_broadcast() && call.group.owner.is_none() && user != call.originator.as_ref();
        Some(Requester {
            rank: user.map_or(Rank::Normal, |user| related.emergencies.rank(&call.group.id, user).into()),
            receive_only: only_listens || user.is_some_and(|user| cx.is_listed(&group.receive_only, user)),
            may_share: user.is_some_and(|user| cx.is_listed(&group.multi_talker_allowed, user)),
            max_priority: group
                .floor_priority(user.into_iter().flat_map(|user| cx.listed_ids(user)))
                .unwrap_or(u8::MAX),
            ..requester
        })
    }
}
