//! The legs of calls: each is one SIP session with one user, or with a partner. A user's may be carried by a
//! pre-established session.

use super::carried::{self, Way};
use crate::body::McpttInfo;
use crate::directory::ClientType;
use crate::media::floor::{Peer, Role};
use crate::service::base::{ClientKey, Context, Party, Reach, Rejection, Request, Sender, Warning};
use crate::sip::dialog::SessionKey;
use crate::sip::flow::Flow;
use crate::sip::{Checked, Content, Name, Reply, StatusCode, sdp};
use crate::support::Map;
use std::collections::BTreeSet;

pub(crate) const INFO_PACKAGE: &str = "g.3gpp.mcptt-info";

const MAX_PROMISED: usize = 8;

/// `C` names the call that a leg is part of.
#[derive(Debug)]
pub(crate) struct Legs<C> {
    by_session: Map<SessionKey, Leg<C>>,
    /// `None` sorts first, and starts a client's range.
    by_client: BTreeSet<(ClientKey, Option<SessionKey>)>,
}

#[derive(Debug)]
pub(crate) struct Leg<C> {
    pub call: C,
    pub party: Party,
    /// More than one if the core forks the leg and the answer does not say which client took it.
    pub clients: Vec<ClientKey>,
    /// The INFOs that wait for the ACK of our 200. `None` while no ACK is awaited.
    promised: Option<Vec<McpttInfo>>,
}

impl<C> Default for Legs<C> {
    fn default() -> Self {
        Self { by_session: Map::default(), by_client: BTreeSet::new() }
    }
}

impl<C: Copy> Legs<C> {
    pub fn get(&self, session: SessionKey) -> Option<&Leg<C>> {
        self.by_session.get(&session)
    }

    pub fn of_client(&self, client: ClientKey) -> impl Iterator<Item = SessionKey> + use<'_, C> {
        self.by_client
            .range((client, None)..)
            .take_while(move |(owner, _)| *owner == client)
            .filter_map(|(_, session)| *session)
    }

    /// Who speaks on a leg, under the profile that is active now.
    pub fn sender(&self, cx: &Context<'_>, session: SessionKey) -> Option<Sender> {
        self.get(session)?.clients.iter().find_map(|key| Some(cx.clients().get(*key)?.as_sender(*key)))
    }

    /// What floor control must know of whoever is on a leg.
    pub fn peer(&self, cx: &Context<'_>, session: SessionKey, role: Role) -> Peer {
        let clients = self.get(session).map_or(&[][..], |leg| &leg.clients);
        let dialect = &cx.clients().abilities_given(clients, ClientType::of_sdp(cx.remote_sdp(session))).floor;
        let flow = clients.iter().find_map(|key| cx.clients().get(*key)?.binding.own_flow());
        let hears_overridden = self.sender(cx, session).is_some_and(|it| it.profile.max_transmissions > Some(1));
        let carrier = cx.sip().carrier_of(session).and_then(|key| cx.carriers().get(key));
        let session = carrier.map(|carrier| carrier.media.ports());
        Peer { role, dialect, flow_ip: flow.map(|flow| flow.remote.ip()), hears_overridden, session }
    }

    /// Refuses a new call if the server holds as many legs as it may. Urgent calls have a reserve.
    pub fn check_capacity(cx: &Context<'_>, urgent: bool) -> Result<(), Rejection> {
        let limit = cx.settings().limits.call_legs;
        if cx.sip().counts().1 < if urgent { limit + limit / 4 + 16 } else { limit } {
            return Ok(());
        }
        Err(Rejection::at_limit("call_legs"))
    }

    /// Takes an INVITE as a leg. `contact` holds the call's session identity.
    pub fn open(
        &mut self,
        cx: &mut Context<'_>,
        call: C,
        request: &Request<'_>,
        (party, client): (Party, Option<ClientKey>),
        contact: &str,
    ) -> SessionKey {
        let offer = request.bodies.parts.get(sdp::MEDIA_TYPE).unwrap_or_default();
        let session = carried::open(cx, request, offer, contact)
            .unwrap_or_else(|| cx.sessions().open(request.incoming, offer, contact));
        self.insert(session, call, party, client.into_iter().collect())
    }

    /// Invites a user (TS 24.379 §6.3.2.2.3).
    pub fn invite(
        &mut self,
        cx: &mut Context<'_>,
        call: C,
        reach: Reach,
        contact: &str,
        mut content: Content,
    ) -> SessionKey {
        let replaced = match carried::way_to(cx, &reach, contact, &content) {
            Way::Carried(carrier, booking) => {
                let client = cx.carriers().get(carrier).map(|carrier| carrier.client);
                let session = carried::invite(cx, carrier, booking, content);
                return self.insert(session, call, reach.party, client.into_iter().collect());
            }
            Way::Replacing(carrier) => Some(carrier),
            Way::Ordinary => None,
        };
        if let Some(dialog) = replaced.and_then(|carrier| cx.sip().dialog(carrier)) {
            content.headers.push(Name::Replaces, dialog.as_replaced());
        }
        let content = cx.initial(content);
        let addressing = reach.addressing(cx.settings());
        let session = cx.sessions().invite(addressing, contact, content);
        if let Some(carrier) = replaced.and_then(|carrier| cx.carriers_mut().get_mut(carrier)) {
            carrier.replacement = Some(session);
        }
        self.insert(session, call, reach.party, reach.clients)
    }

    pub fn progress(cx: &mut Context<'_>, session: SessionKey, status: StatusCode, content: Content) {
        let content = asserted(cx, content);
        cx.sessions().progress(session, Reply::with(status, content));
    }

    /// Answers the leg's INVITE or re-INVITE. `correction` says what part of it was not granted,
    /// and follows in an INFO (§6.3.3.1.18).
    pub fn accept(
        &mut self,
        cx: &mut Context<'_>,
        session: SessionKey,
        mut content: Content,
        correction: Option<McpttInfo>,
    ) {
        if correction.is_some() {
            content.headers.push(Name::Warning, Warning::InfoPending.header(&cx.settings().host));
        }
        let content = asserted(cx, content);
        let awaits_ack = cx.sessions().accept(session, content);
        if let Some(leg) = self.by_session.get_mut(&session).filter(|_| awaits_ack) {
            leg.promised.get_or_insert_default();
        }
        if let Some(correction) = correction {
            self.inform(cx, session, correction);
        }
    }

    pub fn on_acknowledged(&mut self, cx: &mut Context<'_>, session: SessionKey) {
        let promised = self.by_session.get_mut(&session).and_then(|leg| leg.promised.take());
        for info in promised.into_iter().flatten() {
            self.inform(cx, session, info);
        }
    }

    /// Sends an INFO, once our last 200 has been acknowledged.
    pub fn inform(&mut self, cx: &mut Context<'_>, session: SessionKey, info: McpttInfo) {
        match self.by_session.get_mut(&session).and_then(|leg| leg.promised.as_mut()) {
            Some(promised) if promised.len() < MAX_PROMISED => promised.push(info),
            Some(_) => {}
            None => {
                let content = Content::default()
                    .header(Name::InfoPackage, INFO_PACKAGE)
                    .header(Name::ContentDisposition, "Info-Package");
                cx.sessions().inform(session, &content.body(info.to_body()));
            }
        }
    }

    /// A client has registered by another flow, and its legs go with it.
    pub fn move_to(&self, cx: &mut Context<'_>, client: ClientKey, flow: Flow) {
        for session in self.of_client(client) {
            cx.sessions().move_to(session, flow);
            cx.on_leg_reachable(session);
        }
    }

    /// Narrows a forked leg to the client that answered, if its Contact names it (RFC 5626 §4.1).
    pub fn on_answered(&mut self, cx: &Context<'_>, session: SessionKey, answer: &Checked) {
        let Some(leg) = self.by_session.get_mut(&session).filter(|leg| leg.clients.len() > 1) else { return };
        let instance = answer.address(Name::Contact).ok().and_then(|contact| contact.params().get("+sip.instance"));
        let is_named = |key: &ClientKey| {
            cx.clients().get(*key).map(|client| client.binding.id.as_str())
                == instance.map(|id| id.trim_matches(['<', '>']))
        };
        if leg.clients.iter().any(is_named) {
            for other in leg.clients.extract_if(.., |key| !is_named(key)) {
                self.by_client.remove(&(other, Some(session)));
            }
        }
    }

    /// Refuses a re-INVITE; the leg goes on.
    pub fn refuse_change(&self, cx: &mut Context<'_>, session: SessionKey, rejection: Rejection) {
        let user = self.get(session).map_or("", |leg| leg.party.id());
        let call_id = cx.sessions().call_id(session).to_owned();
        let reply = rejection.report(cx, &call_id, user);
        cx.sessions().refuse(session, &reply);
    }

    /// Refuses the INVITE that opened the leg.
    pub fn refuse(&mut self, cx: &mut Context<'_>, session: SessionKey, rejection: Rejection) {
        self.refuse_change(cx, session, rejection);
        self.forget(session);
    }

    /// Ends a leg in any phase. `farewell` goes in the BYE, if it comes to one.
    pub fn release(&mut self, cx: &mut Context<'_>, session: SessionKey, farewell: Option<&McpttInfo>) {
        cx.sessions().end(
            session,
            Content { bodies: farewell.map(McpttInfo::to_body).into_iter().collect(), ..Content::default() },
        );
        self.forget(session);
    }

    /// Removes a leg whose session has ended.
    pub fn forget(&mut self, session: SessionKey) {
        for client in self.by_session.remove(&session).into_iter().flat_map(|leg| leg.clients) {
            self.by_client.remove(&(client, Some(session)));
        }
    }

    /// Takes a client out of those of its legs that fit, and gives the ones that are left with no client.
    pub fn withdraw(&mut self, client: ClientKey, fits: impl Fn(C) -> bool) -> Vec<SessionKey> {
        let mut sessions: Vec<SessionKey> = self.of_client(client).collect();
        sessions.retain(|session| {
            let Some(leg) = self.by_session.get_mut(session).filter(|leg| fits(leg.call)) else { return false };
            self.by_client.remove(&(client, Some(*session)));
            leg.clients.retain(|other| *other != client);
            leg.clients.is_empty()
        });
        sessions
    }

    pub(super) fn insert(&mut self, session: SessionKey, call: C, party: Party, clients: Vec<ClientKey>) -> SessionKey {
        self.by_client.extend(clients.iter().map(|client| (*client, Some(session))));
        self.by_session.insert(session, Leg { call, party, clients, promised: None });
        session
    }
}

fn asserted(cx: &Context<'_>, content: Content) -> Content {
    content.header(Name::PAssertedIdentity, ("<", cx.settings().psi[0].as_str(), ">"))
}

/// The warnings in one party's response are passed on to the other.
pub(crate) fn warnings_of(response: &Checked) -> Content {
    response.headers(Name::Warning).fold(Content::default(), |content, warning| content.header(Name::Warning, warning))
}
