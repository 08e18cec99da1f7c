//! Finds the procedure that a request is for (TS 24.379 §6.3.1).

mod fetching;
mod partner;
mod refer;

use super::actor::Actor;
use super::affiliation::Affiliations;
use super::aliases::{self, Aliases};
use super::authorisation::Authorisation;
use super::base::{Context, MessageKind, Rejection, Request, Sender, asserted_identities};
use super::call::{Claim, Priority};
use super::emergency::PriorityMessage;
use super::groups::Groups;
use super::pre_established::PreEstablished;
use super::presence::Publish;
use super::sources::{Waiting, source_behind};
use super::steering::Steer;
use super::{EVENTS, Procedures, documents, group_data, private_call};
use crate::body::identity::{McpttId, PublicId, domain};
use crate::body::{Field, RegroupDocument, may_claim_priority};
use crate::directory::{GroupKind, Partner, PartnerService};
use crate::sip::transaction::Incoming;
use crate::sip::{Content, Method, Name, Reply, StatusCode, Uri};

impl Procedures {
    pub(super) fn on_request(&mut self, cx: &mut Context<'_>, incoming: Incoming) {
        self.dispatch(cx, Waiting { incoming, deadline: cx.now() + fetching::PATIENCE });
    }

    /// For a request that has waited for a document, unless it was cancelled meanwhile.
    pub(super) fn resume(&mut self, cx: &mut Context<'_>, request: Waiting) {
        if cx.sip_mut().transactions().call_id(request.incoming.key).is_some() {
            self.dispatch(cx, request);
        }
    }

    fn dispatch(&mut self, cx: &mut Context<'_>, Waiting { mut incoming, deadline }: Waiting) {
        let (partner, path) = (cx.partner_behind(&incoming).cloned(), incoming.path);
        if path.is_pinned()
            && (incoming.message.method() == Method::Register || cx.flows().user_on(path.flow).is_none())
        {
            return self.authenticate(cx, Waiting { incoming, deadline });
        }
        if !path.is_pinned() && partner.is_none() && !cx.flows().is_from_core(cx.settings(), path.flow) {
            let reply = Reply::new(StatusCode::Forbidden);
            return cx.sip_mut().transactions().decline(
                &incoming,
                &reply,
                "its source is not in core.trusted, and is no partner",
            );
        }
        if incoming.message.method() == Method::Invite && self.turn_away(cx, &incoming) {
            return;
        }
        cx.sip_mut().transactions().keep(incoming.key);
        incoming.server = partner.as_ref().and_then(|partner| partner.address);
        let is_refer = incoming.message.method() == Method::Refer;
        let outcome = if is_refer && partner.is_some() {
            Err(Rejection::new(StatusCode::Forbidden, "a partner has no pre-established session"))
        } else if is_refer {
            self.refer(cx, &incoming)
        } else {
            let request = match self.shortage(cx, &incoming) {
                None => Request::read(cx, &incoming),
                Some(shortage) => match self.priority_request(cx, &incoming) {
                    Some(request) => Ok(request),
                    None => return cx.sip_mut().transactions().shed(&incoming, shortage),
                },
            };
            self.review_sender(cx, &incoming);
            self.serve(cx, &incoming, request, partner.as_ref())
        };
        if let Err(rejection) = outcome
            && let Some((request, rejection)) = self.hold(cx, Waiting { incoming, deadline }, rejection)
        {
            self.refuse(cx, &request.incoming, rejection);
        }
    }

    /// On a listener for clients. Anyone can cause a refusal here, so it is not kept, and seldom logged.
    /// Nor is a REGISTER shed, for a client needs it before it can raise an emergency.
    fn authenticate(&mut self, cx: &mut Context<'_>, request: Waiting) {
        let incoming = &request.incoming;
        let outcome = match incoming.message.method() {
            Method::Register if cx.sip_mut().transactions().is_from_busy_sender(incoming.key) => {
                Err(Rejection::overloaded("the client registers too often"))
            }
            Method::Register => {
                Request::read(cx, incoming).and_then(|request| self.authorisation.register_flow(cx, &request))
            }
            _ => Err(self.authorisation.challenge(cx, incoming)),
        };
        if let Err(rejection) = outcome
            && let Some((Waiting { incoming, .. }, rejection)) = self.hold(cx, request, rejection)
        {
            // A challenge is an ordinary step of registering.
            if rejection.status() != 401 {
                let user = self.name_for_log(cx, &incoming);
                cx.note_refusal(incoming.message.call_id(), &user, &rejection);
            }
            let (reason, transactions) = (rejection.reason(), cx.sip_mut().transactions());
            transactions.forget(incoming.key);
            let reply = rejection.into_reply(&cx.settings().host);
            cx.sip_mut().transactions().decline(&incoming, &reply, reason);
        }
    }

    /// A flood of requests must become neither ten times as many retransmissions nor a flood of log lines.
    fn refuse(&mut self, cx: &mut Context<'_>, incoming: &Incoming, rejection: Rejection) {
        let transactions = cx.sip_mut().transactions();
        if transactions.is_from_busy_sender(incoming.key) {
            transactions.forget(incoming.key);
            if !transactions.may_log() {
                return cx.reply(incoming.key, &rejection.into_reply(&cx.settings().host));
            }
        }
        let user = self.name_for_log(cx, incoming);
        cx.refuse(incoming.key, &user, rejection);
    }

    /// Why only a priority request would be served.
    fn shortage(&mut self, cx: &mut Context<'_>, incoming: &Incoming) -> Option<&'static str> {
        if cx.is_overloaded() {
            return Some("the server is overloaded");
        }
        cx.sip_mut().transactions().is_excessive(incoming.key).then_some("limits.transactions_per_user is reached")
    }

    /// Shedding must be cheap, so the XML is read only if it may hold an indication.
    fn priority_request<'a>(&self, cx: &Context<'_>, incoming: &'a Incoming) -> Option<Request<'a>> {
        let request = may_claim_priority(incoming.message.body()).then(|| Request::read(cx, incoming));
        request?.ok().filter(|request| request.bodies.is_urgent())
    }

    /// Refuses an ordinary INVITE if the server is draining, and gives whether it did.
    fn turn_away(&self, cx: &mut Context<'_>, invite: &Incoming) -> bool {
        let is_unwelcome = cx.sip().is_draining() && !self.is_priority_call(cx, invite);
        if is_unwelcome {
            let reply = Reply::new(StatusCode::ServiceUnavailable);
            cx.sip_mut().transactions().decline(invite, &reply, "the server is shutting down");
        }
        is_unwelcome
    }

    /// Whether an INVITE is a priority request, or is for a group that is in an emergency or in imminent peril.
    fn is_priority_call(&self, cx: &Context<'_>, incoming: &Incoming) -> bool {
        Request::read(cx, incoming).is_ok_and(|request| {
            let group = request.group().or_else(|| self.group_calls.group_of_session(request.session_identity()??));
            request.bodies.is_urgent()
                || group.is_some_and(|group| self.emergencies.priority(&group) > Priority::Normal)
        })
    }

    fn serve(
        &mut self,
        cx: &mut Context<'_>,
        incoming: &Incoming,
        request: Result<Request<'_>, Rejection>,
        partner: Option<&Partner>,
    ) -> Result<(), Rejection> {
        let (message, method) = (&incoming.message, incoming.message.method());
        if method != Method::Register && !message.request_uri().is_some_and(|uri| self.is_ours(cx, &uri)) {
            return Err(Rejection::new(StatusCode::NotFound, "the Request-URI is none of server.psi"));
        }
        let event = match method {
            Method::Publish | Method::Subscribe => message.value(Name::Event)?.map(|event| event.word),
            _ => None,
        };
        let request = request.map_err(|fault| {
            // Who is not logged on is told so first, unless they are trying to.
            let logs_on = method == Method::Register || matches!(event, Some("poc-settings" | documents::EVENT));
            Sender::of(cx, incoming, None).err().filter(|_| !logs_on && partner.is_none()).unwrap_or(fault)
        })?;
        if (method, event) == (Method::Subscribe, Some(documents::EVENT)) && cx.settings().documents.is_some() {
            return self.documents.subscribe(cx, &request);
        }
        self.require_documents(cx, &request, event)?;
        if (method, event) == (Method::Subscribe, Some("presence")) && source_behind(cx, &request).is_some() {
            let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
            return group_data::subscribe_source(cx, groups, &request);
        }
        if let Some(partner) = partner {
            return self.serve_partner(cx, &request, event, partner);
        }
        match (method, event) {
            (Method::Register, _) => self.authorisation.register(cx, &request),
            (Method::Publish, Some("poc-settings")) => self.authorisation.publish(cx, &request),
            (Method::Publish, Some("presence")) => self.publish_presence(cx, &request),
            (Method::Subscribe, Some("poc-settings")) => Authorisation::subscribe(cx, &request),
            (Method::Subscribe, Some("presence")) => self.subscribe_presence(cx, &request),
            (Method::Subscribe, Some("conference")) => {
                request.sender(cx).and_then(|sender| self.group_calls.subscribe(cx, &request, &sender))
            }
            (Method::Invite, _) => self.invite(cx, &request),
            (Method::Message, _) => self.message(cx, &request),
            _ => Err(Rejection::new(StatusCode::BadEvent, "the Event is missing or unknown")
                .header(Name::AllowEvents, EVENTS)),
        }
    }

    fn publish_presence(&mut self, cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Rejection> {
        let publish = Publish::read(request).map_err(|fault| request.sender(cx).err().unwrap_or(fault))?;
        if self.aliases.is_addressed_by(&publish) {
            self.aliases.publish(cx, &publish)
        } else {
            self.affiliations.publish(cx, &publish)
        }
    }

    fn subscribe_presence(&mut self, cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Rejection> {
        let sender = request.sender(cx)?;
        if request.info().text(Field::RequestType) == Some(aliases::STATUS_REQUEST) {
            return Aliases::subscribe(cx, request, &sender);
        }
        if request.served_user(&sender).is_none_or(|user| cx.user(&user).is_none()) {
            return group_data::subscribe(
                cx,
                Groups { affiliations: &self.affiliations, regroups: &self.regroups },
                request,
                &sender,
            );
        }
        Affiliations::subscribe(cx, request, &sender)
    }

    fn invite(&mut self, cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Rejection> {
        let (sender, session_type) = (request.sender(cx)?, request.info().text(Field::SessionType));
        self.authorisation.note_client_type(cx, sender.client, request.message);
        self.locations.note(cx, request, &sender);
        if request.carrier.is_none() && request.message.request_uri().is_some_and(|uri| PreEstablished::is_at(cx, &uri))
        {
            return self.pre_established.open(cx, request, &sender);
        }
        match (session_type, session_type.and_then(GroupKind::from_session_type), request.session_identity()) {
            (.., None) if private_call::is_asked_by(request.info()) => {
                let caller = Actor::of_client(&self.aliases, sender, request.info(), None);
                self.with_private_calls(cx, |calls, cx, related| calls.invite(cx, related, request, &caller))
            }
            (_, Some(_), _) | (.., Some(_)) => {
                let kind = session_type.and_then(GroupKind::from_session_type).unwrap_or_default();
                let actor = Actor::of_client(&self.aliases, sender, request.info(), request.group().as_ref());
                self.group_invite(cx, request, &actor, kind)
            }
            (Some(_), ..) => Err(Rejection::new(StatusCode::Forbidden, "the session type is not offered")),
            (None, ..) => {
                Err(Rejection::new(StatusCode::Forbidden, "the INVITE has no mcptt-info with a session type"))
            }
        }
    }

    fn group_invite(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        actor: &Actor,
        kind: GroupKind,
    ) -> Result<(), Rejection> {
        cx.require_service(request.info().text(Field::RequestUri), PartnerService::GroupCall)?;
        let outcome = self.with_group_calls(cx, |calls, cx, related| match request.session_identity() {
            Some(_) => calls.rejoin(cx, related, request, actor),
            None => calls.invite(cx, related, request, actor, kind),
        });
        // An alert does not depend on the call that it came with.
        if outcome.is_err() && matches!(Claim::read(request.info()), Ok(Claim::Alert)) {
            let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
            if let Ok(signal) = PriorityMessage::read(cx, groups, request, actor)
                && signal.group.owner.is_none()
            {
                if let Some((sender, entrance)) = actor.sender.as_ref().zip(signal.entrance.as_ref()) {
                    self.affiliations.set_implicit(cx, sender.client, entrance, true);
                }
                self.emergencies.ensure_alert(cx, &signal.group.id, actor, signal.location);
            }
        }
        outcome
    }

    /// An alert or a cancellation. That for a partner's group is its owner's to carry out.
    fn signal(&mut self, cx: &mut Context<'_>, request: &Request<'_>, actor: &Actor) -> Result<(), Rejection> {
        cx.require_service(request.info().text(Field::RequestUri), PartnerService::GroupCall)?;
        let mut signal = PriorityMessage::read(
            cx,
            Groups { affiliations: &self.affiliations, regroups: &self.regroups },
            request,
            actor,
        )?;
        signal.withhold_cancellation(self.group_calls.check_cancellation(cx, &signal.group.id, actor.id()))?;
        if let Some((sender, entrance)) = actor.sender.as_ref().zip(signal.entrance.as_ref()) {
            self.affiliations.set_implicit(cx, sender.client, entrance, true);
        }
        match actor.sender.as_ref().zip(signal.group.reach_owner(cx)) {
            Some((sender, owner)) => {
                let info = actor
                    .speaker
                    .introduce(signal.granted)
                    .with(Field::ClientId, &cx.clients()[sender.client].binding.id);
                self.relays.pass_on(
                    cx,
                    request,
                    &sender.user.id,
                    &[owner],
                    info,
                    Content { bodies: signal.location.into_iter().collect(), ..Content::default() },
                );
            }
            None => self.emergencies.signal(cx, request, actor, signal),
        }
        Ok(())
    }

    fn message(&mut self, cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Rejection> {
        let info = request.info();
        let sender = request.sender(cx).map_err(|unbound| self.stranger_system(cx, request).unwrap_or(unbound))?;
        let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
        match request.bodies.message_kind() {
            MessageKind::Regroup => {
                self.regroups.request(cx, |id| self.emergencies.has_emergency(id), request, &sender)
            }
            MessageKind::AffiliationCommand => self.relays.recommend(cx, request, &sender),
            MessageKind::BearerReport => self.multicast.report(cx, &self.group_calls, request, &sender),
            MessageKind::Relay(_) | MessageKind::Steer(_) | MessageKind::Forward | MessageKind::ForwardingOutcome => {
                self.message_for_user(cx, request, &Actor::of_client(&self.aliases, sender, info, None))
            }
            MessageKind::AliasBinding => {
                self.aliases.bind(cx, request, &sender, |cx, group| groups.includes(cx, group, &sender))
            }
            MessageKind::ForwardingSettings => self.forwarding.settings.request(cx, request, &sender),
            MessageKind::Indications if PriorityMessage::is_in(info) => {
                self.locations.note(cx, request, &sender);
                let group = request.group();
                let mut actor = Actor::of_client(&self.aliases, sender, info, group.as_ref());
                if let Some(group) = &group {
                    actor = self.emergencies.confine(cx, &self.regroups, actor, group, info);
                }
                self.signal(cx, request, &actor)
            }
            MessageKind::Indications if request.bodies.has_location() => {
                self.locations.message(cx, &self.aliases, request, &sender)
            }
            MessageKind::Indications => Err(nothing_asked()),
        }
    }

    /// From one user to another, either of whom may be a partner's.
    fn message_for_user(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        sender: &Actor,
    ) -> Result<(), Rejection> {
        let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
        match request.bodies.message_kind() {
            MessageKind::Relay(kind) => {
                let is_in_call_with =
                    |cx: &Context<'_>, other: &McpttId| self.private_calls.connects(cx, sender.id(), other);
                self.relays.request(cx, &self.aliases, kind, request, sender, is_in_call_with)
            }
            MessageKind::Steer(kind) => Steer { groups, request, sender, kind }.pass_on(cx, &mut self.relays),
            MessageKind::Forward => self.with_private_calls(cx, |calls, cx, related| match &sender.sender {
                Some(forwarder) => calls.forward_by_hand(cx, related, request, forwarder),
                None => calls.forward_for_partner(cx, related, request, sender),
            }),
            MessageKind::ForwardingOutcome => self.forwarding.report_outcome(cx, request, sender),
            MessageKind::Indications if request.bodies.has_location() => self.locations.of_partner(cx, request, sender),
            _ => Err(nothing_asked()),
        }
    }

    /// A regroup from a server, not a client, that is no partner. It has no client ID, and names
    /// its requester or a regroup outside our domains.
    fn stranger_system(&self, cx: &Context<'_>, request: &Request<'_>) -> Option<Rejection> {
        let regroup = RegroupDocument::parse(request.bodies.parts.get(RegroupDocument::MEDIA_TYPE)?).ok()?.regroup;
        let is_remote = cx.settings().psi.iter().all(|psi| domain(psi.as_str()) != domain(&regroup));
        let from_server = request.info().text(Field::ClientId).is_none()
            && (request.info().text(Field::CallingUserId).is_some() || is_remote);
        from_server
            .then(|| Rejection::new(StatusCode::Forbidden, "the regroup is from a system that is no [[partner]]"))
    }

    /// A PSI, or a session identity. Parameters do not count: the core adds its own.
    fn is_ours(&self, cx: &Context<'_>, uri: &Uri<'_>) -> bool {
        let (identity, settings) = (uri.identity(), cx.settings());
        settings.psi.iter().any(|psi| psi.as_str() == identity)
            || PreEstablished::is_at(cx, uri)
            || Uri::parse(&settings.contact).is_ok_and(|contact| contact.identity() == identity)
    }

    /// The sender's MCPTT ID, or else the IMS identity that the request is from or about.
    fn name_for_log(&self, cx: &Context<'_>, incoming: &Incoming) -> String {
        let header = if incoming.message.method() == Method::Register { Name::To } else { Name::From };
        let claimed = || PublicId::of(&incoming.message.address(header).ok()?.uri());
        match Sender::of(cx, incoming, None) {
            Ok(sender) => sender.user.id.to_string(),
            Err(_) => asserted_identities(&incoming.message)
                .next()
                .or_else(claimed)
                .map(|identity| identity.to_string())
                .unwrap_or_default(),
        }
    }
}

fn nothing_asked() -> Rejection {
    Rejection::new(StatusCode::Forbidden, "the MESSAGE asks for nothing that the server offers")
}
