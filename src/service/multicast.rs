//! Multicast bearers (TS 24.379 §14.2): announcing them, who listens to each, and which call has which subchannel.
//!
//! What happens on a subchannel is up to the floor of the call that has it. None of this is stored, and whoever is
//! not known to listen is served by unicast.

use super::base::{ClientKey, Context, FloorKey, Member, Notice, Rejection, Request, Sender};
use super::group_call::{Attendance, CallView, GroupCalls};
use super::regroup::Regroup;
use crate::body::McpttInfo;
use crate::body::identity::GroupId;
use crate::body::mbms::{self, Announcement, Report, Tmgi};
use crate::media::multicast::{self, Bearer, Control, FIRST_BEARER_LINE, MAX_GROUP_ID, Subchannel};
use crate::sip::{Content, Reply, StatusCode, Uri};
use crate::support::Token;
use slotmap::{KeyData, SecondaryMap};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

#[derive(Debug, Default)]
pub(super) struct Multicast {
    /// The bearers as clients have been told of them.
    announced: Arc<[Bearer]>,
    /// The bearers whose general purpose subchannel each client listens to. No list is empty.
    listeners: SecondaryMap<ClientKey, Vec<Tmgi>>,
    /// The bearers that are not to be used, and who has said so.
    suspended: BTreeMap<Tmgi, ClientKey>,
    /// The floor that last took each speech address, and may still hold it.
    takers: BTreeMap<SocketAddr, FloorKey>,
}

impl Multicast {
    pub fn listeners(&self) -> usize {
        self.listeners.len()
    }

    /// §14.2.2. A client that is authorised again may have restarted, so it is told again.
    pub fn on_authorised(&mut self, cx: &mut Context<'_>, client: ClientKey) {
        self.announce(cx, vec![client], &[]);
    }

    /// Who listened is forgotten, and an announcement makes them say so again.
    pub fn restore(&mut self, cx: &mut Context<'_>) {
        let is_due = !cx.settings().multicast.bearers.is_empty() && !cx.settings().registrar.is_replay;
        self.announce(cx, if is_due { cx.clients().keys().collect() } else { Vec::new() }, &[]);
    }

    /// Its legs end with it.
    pub fn on_logged_off(&mut self, client: ClientKey) {
        self.listeners.remove(client);
        self.suspended.retain(|_, reporter| *reporter != client);
    }

    pub fn reconfigure(&mut self, cx: &mut Context<'_>, calls: &GroupCalls) {
        let settings = &cx.settings().multicast;
        let before = self.announced.clone();
        if before != settings.bearers {
            let has_moved =
                |old: &&Bearer| settings.bearer(old.tmgi).is_none_or(|new| new.general_purpose != old.general_purpose);
            let mut gone: Vec<Tmgi> = before.iter().filter(has_moved).map(|old| old.tmgi).collect();
            self.listeners.retain(|_, bearers| {
                bearers.retain(|tmgi| !gone.contains(tmgi));
                !bearers.is_empty()
            });
            for call in calls.keys().filter_map(|key| calls.call_view(key)) {
                self.unmap(cx, call, |on, _| gone.contains(&on.tmgi));
            }
            gone.retain(|tmgi| settings.bearer(*tmgi).is_none());
            self.suspended.retain(|tmgi, _| !gone.contains(tmgi));
            self.announce(cx, cx.clients().keys().collect(), &gone);
        }
        self.review_calls(cx, calls);
    }

    /// §14.2.3. It needs no feature tag, for the MCOP client garbles it.
    pub fn report(
        &mut self,
        cx: &mut Context<'_>,
        calls: &GroupCalls,
        request: &Request<'_>,
        sender: &Sender,
    ) -> Result<(), Rejection> {
        let document = request.bodies.document(mbms::MEDIA_TYPE)?.ok_or_else(|| Rejection::malformed("no report"))?;
        if !mbms::announced(&document)?.is_empty() {
            return Err(forbidden("only the server announces bearers"));
        }
        let report = Report::read(&document)?;
        if !matches!(report, Report::Listening { is_on: false, .. })
            && request.served_user(sender).as_ref() != Some(&sender.user.id)
        {
            return Err(forbidden("the report names another user"));
        }
        match report {
            Report::Listening { is_on: true, session, bearers } => {
                self.start_listening(cx, calls, sender.client, session.as_deref(), bearers)?
            }
            Report::Listening { session, bearers, .. } => {
                self.stop_listening(cx, calls, sender.client, session.as_deref(), bearers)
            }
            Report::Suspension { is_on, bearers } => self.suspend(cx, calls, sender, is_on, bearers),
        }
        cx.reply(request.incoming.key, &Reply::ok());
        Ok(())
    }

    /// Someone talks in a call. It takes a subchannel of each bearer that enough of its participants listen to, and
    /// leaves a bearer that none does.
    pub fn on_talking(&mut self, cx: &mut Context<'_>, calls: &GroupCalls, key: KeyData) {
        let Some(call) = calls.call_view(key).filter(|call| call.may_multicast) else { return };
        let mut audience = BTreeMap::<Tmgi, usize>::new();
        for tmgi in calls.clients_in(key).filter_map(|client| self.listeners.get(client)).flatten() {
            *audience.entry(*tmgi).or_default() += 1;
        }
        self.unmap(cx, call, |on, listeners| listeners == 0 && !audience.contains_key(&on.tmgi));
        let settings = &cx.settings().multicast;
        for bearer in settings.bearers.iter().filter(|bearer| !self.suspended.contains_key(&bearer.tmgi)) {
            let holds = |floor: FloorKey, fits: &dyn Fn(Subchannel) -> bool| {
                cx.floors().get(floor).is_some_and(|floor| floor.held_subchannels().any(fits))
            };
            let is_free = |on: &&Subchannel| {
                self.takers.get(&on.speech).is_none_or(|taker| !holds(*taker, &|held| held.speech == on.speech))
            };
            if audience.get(&bearer.tmgi).is_some_and(|count| *count >= settings.min_listeners)
                && !holds(call.floor, &|held| held.tmgi == bearer.tmgi)
                && let Some(&on) = bearer.subchannels.iter().find(is_free)
            {
                tracing::debug!(group = call.group.as_str(), tmgi = %on.tmgi, "the call goes on {}", on.speech);
                self.takers.insert(on.speech, call.floor);
                cx.floor(call.floor, |floor, now| floor.map(now, call.group.clone(), on, bearer.general_purpose));
            }
        }
    }

    /// TS 24.380 §8.5. It cannot say all that a member must know, so each is sent the usual notice as well.
    pub fn on_regroup_formed(&self, cx: &mut Context<'_>, regroup: &Regroup) {
        let (settings, directory) = (&cx.settings().multicast, cx.directory());
        let fits = |id: &GroupId| id.as_str().len() <= MAX_GROUP_ID;
        let asks = |id: &&GroupId| directory.groups.get(*id).is_some_and(|group| group.multicast);
        for group in regroup.constituents().iter().filter(asks).filter(|group| fits(group) && fits(&regroup.id)) {
            let notice = Control::Regrouped { group: group.clone(), regroup: regroup.id.clone() };
            for bearer in settings.bearers.iter().filter(|bearer| !self.suspended.contains_key(&bearer.tmgi)) {
                let bytes = notice.encode(cx.token().0 as u32);
                cx.floors_mut().multicast(bearer.general_purpose, bytes);
            }
        }
    }

    fn announce(&mut self, cx: &mut Context<'_>, clients: Vec<ClientKey>, withdrawn: &[Tmgi]) {
        let settings = &cx.settings().multicast;
        let bearers = &settings.bearers;
        self.announced = bearers.clone();
        if bearers.is_empty() && withdrawn.is_empty() {
            return;
        }
        let (simple, others): (Vec<_>, Vec<_>) =
            clients.into_iter().partition(|client| cx.clients().abilities(&[*client]).reads_one_bearer);
        let mut tell = |clients: &[ClientKey], bearers: &[Bearer], withdrawn: &[Tmgi], packs_areas: bool| {
            if !clients.is_empty() {
                let notice = announcement(bearers, withdrawn, packs_areas, settings.hops);
                cx.announce(Member::clients(clients.iter().copied()), notice);
            }
        };
        tell(&others, bearers, withdrawn, false);
        for tmgi in withdrawn.chunks(1) {
            tell(&simple, &[], tmgi, true);
        }
        for bearer in bearers.chunks(1) {
            tell(&simple, bearer, &[], true);
        }
    }

    fn start_listening(
        &mut self,
        cx: &mut Context<'_>,
        calls: &GroupCalls,
        client: ClientKey,
        session: Option<&str>,
        mut bearers: Vec<Tmgi>,
    ) -> Result<(), Rejection> {
        if let Some(unknown) = bearers.iter().find(|tmgi| cx.settings().multicast.bearer(**tmgi).is_none()) {
            return Err(forbidden(format!("no bearer {unknown} has been announced")));
        }
        let Some(session) = session else {
            bearers.extend(self.listeners.remove(client).into_iter().flatten());
            bearers.sort_unstable();
            bearers.dedup();
            self.listeners.insert(client, bearers);
            return Ok(());
        };
        let Attendance { floor, leg, .. } = calls
            .attendances(client)
            .find(|it| Some(it.identity) == identity(session))
            .ok_or_else(|| forbidden("the client is not in the call that it listens to"))?;
        let carries =
            |tmgi: &Tmgi| cx.floors().get(floor).is_some_and(|it| it.subchannels().any(|(on, _)| on.tmgi == *tmgi));
        if let Some(other) = bearers.iter().find(|tmgi| !carries(tmgi)) {
            return Err(forbidden(format!("the call has no subchannel on {other}")));
        }
        for tmgi in bearers {
            cx.floor(floor, |floor, now| floor.set_listening(now, leg, tmgi, true));
        }
        Ok(())
    }

    /// A report that names no bearer is taken to be about all, for unicast is never wrong.
    fn stop_listening(
        &mut self,
        cx: &mut Context<'_>,
        calls: &GroupCalls,
        client: ClientKey,
        session: Option<&str>,
        mut bearers: Vec<Tmgi>,
    ) {
        if bearers.is_empty() {
            bearers.extend(cx.settings().multicast.bearers.iter().map(|bearer| bearer.tmgi));
        }
        if let Some(mut rest) = session.is_none().then(|| self.listeners.remove(client)).flatten() {
            rest.retain(|tmgi| !bearers.contains(tmgi));
            if !rest.is_empty() {
                self.listeners.insert(client, rest);
            }
        }
        let is_meant = |it: &Attendance| session.is_none_or(|session| identity(session) == Some(it.identity));
        for Attendance { floor, leg, .. } in calls.attendances(client).filter(is_meant) {
            for tmgi in &bearers {
                cx.floor(floor, |floor, now| floor.set_listening(now, leg, *tmgi, false));
            }
        }
    }

    fn suspend(&mut self, cx: &mut Context<'_>, calls: &GroupCalls, sender: &Sender, is_on: bool, bearers: Vec<Tmgi>) {
        let (settings, by) = (&cx.settings().multicast, sender.user.id.as_str());
        for tmgi in bearers.into_iter().filter(|tmgi| settings.bearer(*tmgi).is_some()) {
            if is_on && self.suspended.insert(tmgi, sender.client).is_none() {
                tracing::info!(%tmgi, by, "a bearer is suspended, and its calls go by unicast");
                self.review_calls(cx, calls);
            } else if !is_on && self.suspended.remove(&tmgi).is_some() {
                tracing::info!(%tmgi, by, "a bearer is no longer suspended");
            }
        }
    }

    /// Takes calls off the subchannels that they may no longer have.
    fn review_calls(&mut self, cx: &mut Context<'_>, calls: &GroupCalls) {
        self.takers.retain(|_, floor| cx.floors().get(*floor).is_some());
        if self.takers.is_empty() {
            return;
        }
        let settings = &cx.settings().multicast;
        for call in calls.keys().filter_map(|key| calls.call_view(key)) {
            self.unmap(cx, call, |on, _| {
                let exists = settings.bearer(on.tmgi).is_some_and(|bearer| bearer.subchannels.contains(&on));
                !call.may_multicast || !exists || self.suspended.contains_key(&on.tmgi)
            });
        }
    }

    /// `fits` is given each subchannel of the call, and how many listen to it.
    fn unmap(&self, cx: &mut Context<'_>, call: CallView<'_>, fits: impl Fn(Subchannel, usize) -> bool) {
        let mapped = cx.floors().get(call.floor).into_iter().flat_map(|floor| floor.subchannels());
        for (on, _) in mapped.filter(|(on, listeners)| fits(*on, *listeners)).collect::<Vec<_>>() {
            cx.floor(call.floor, |floor, now| floor.unmap(now, on.tmgi));
        }
    }
}

fn announcement(bearers: &[Bearer], withdrawn: &[Tmgi], packs_areas: bool, hops: u8) -> Notice {
    let announced: Vec<_> = (bearers.iter().zip(FIRST_BEARER_LINE..))
        .map(|(it, line)| Announcement { tmgi: it.tmgi, qci: it.qci, service_areas: &it.service_areas, line })
        .collect();
    let content = Content::default().body(mbms::announce(&announced, withdrawn, packs_areas));
    Notice::new(McpttInfo::new(), content.body(multicast::describe(bearers, hops)))
}

/// What tells a session identity of ours from the others.
fn identity(session: &str) -> Option<Token> {
    Token::parse(Uri::parse(session.trim_matches(['<', '>'])).ok()?.param("gr")?)
}

fn forbidden(reason: impl Into<String>) -> Rejection {
    Rejection::new(StatusCode::Forbidden, reason)
}
