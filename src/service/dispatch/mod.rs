//! Finds the procedure that a request is for (TS 24.379 §6.3.1).

mod partner;

use super::actor::Actor;
use super::affiliation::Affiliations;
use super::aliases::{self, Aliases};
use super::authorisation::Authorisation;
use super::base::{Errand, Rejection, Request, Sender, asserted_identities};
use super::call::Claim;
use super::emergency::Signal;
use super::groups::Groups;
use super::presence::Publish;
use super::{EVENTS, Service, group_data};
use crate::body::{Field, RegroupDocument, may_call_for_help};
use crate::directory::{GroupKind, Partner};
use crate::identity::{PublicId, domain};
use crate::sip::{Content, Method, Name, Reply, StatusCode, Uri};
use crate::transaction::Incoming;

impl Service {
    pub(super) fn on_request(&mut self, mut incoming: Incoming) {
        let partner = self.cx.partner_behind(&incoming).cloned();
        if partner.is_none() && !self.cx.config.trusts(incoming.path.flow.remote.ip()) {
            let reply = Reply::new(StatusCode::Forbidden);
            return self.cx.sip.transactions().decline(
                &incoming,
                &reply,
                "its source is not in core.trusted, and is no partner",
            );
        }
        self.cx.sip.transactions().keep(incoming.key);
        incoming.server = partner.as_ref().and_then(|partner| partner.address);
        let request = match self.shortage(&incoming) {
            None => Request::read(&self.cx, &incoming),
            Some(shortage) => match self.call_for_help(&incoming) {
                Some(request) => Ok(request),
                None => return self.cx.sip.transactions().shed(&incoming, shortage),
            },
        };
        self.review_sender(&incoming);
        if let Err(rejection) = self.serve(&incoming, request, partner.as_ref()) {
            self.refuse(&incoming, rejection);
        }
    }

    /// A flood of requests must become neither ten times as many retransmissions nor a flood of log lines.
    fn refuse(&mut self, incoming: &Incoming, rejection: Rejection) {
        let transactions = self.cx.sip.transactions();
        if transactions.is_from_busy_sender(incoming.key) {
            transactions.forget(incoming.key);
            if !transactions.may_log() {
                return self.cx.reply(incoming.key, &rejection.into_reply(&self.cx.config.host));
            }
        }
        let user = self.name_for_log(incoming);
        self.cx.refuse(incoming.key, &user, rejection);
    }

    /// Why only a call for help would be served.
    fn shortage(&mut self, incoming: &Incoming) -> Option<&'static str> {
        if self.cx.is_overloaded() {
            return Some("the server is overloaded");
        }
        self.cx.sip.transactions().is_excessive(incoming.key).then_some("limits.transactions_per_user is reached")
    }

    /// Shedding must be cheap, so the XML is read only if it may hold an indication.
    fn call_for_help<'a>(&self, incoming: &'a Incoming) -> Option<Request<'a>> {
        let request = may_call_for_help(incoming.message.body()).then(|| Request::read(&self.cx, incoming));
        request?.ok().filter(|request| request.bodies.is_urgent())
    }

    fn serve(
        &mut self,
        incoming: &Incoming,
        request: Result<Request<'_>, Rejection>,
        partner: Option<&Partner>,
    ) -> Result<(), Rejection> {
        let (message, method) = (&incoming.message, incoming.message.method());
        if method != Method::Register && !message.request_uri().is_some_and(|uri| self.is_ours(&uri)) {
            return Err(Rejection::new(StatusCode::NotFound, "the Request-URI is none of server.psi"));
        }
        let event = match method {
            Method::Publish | Method::Subscribe => message.value(Name::Event)?.map(|event| event.word),
            _ => None,
        };
        let request = request.map_err(|fault| {
            // Who is not logged on is told so first, unless they are trying to.
            let logs_on = method == Method::Register || event == Some("poc-settings");
            Sender::of(&self.cx, incoming, None).err().filter(|_| !logs_on && partner.is_none()).unwrap_or(fault)
        })?;
        if let Some(partner) = partner {
            return self.serve_partner(&request, event, partner);
        }
        match (method, event) {
            (Method::Register, _) => self.authorisation.register(&mut self.cx, &request),
            (Method::Publish, Some("poc-settings")) => self.authorisation.publish(&mut self.cx, &request),
            (Method::Publish, Some("presence")) => self.publish_presence(&request),
            (Method::Subscribe, Some("poc-settings")) => Authorisation::subscribe(&mut self.cx, &request),
            (Method::Subscribe, Some("presence")) => self.subscribe_presence(&request),
            (Method::Subscribe, Some("conference")) => {
                request.sender(&self.cx).and_then(|sender| self.group_calls.subscribe(&mut self.cx, &request, &sender))
            }
            (Method::Invite, _) => self.invite(&request),
            (Method::Message, _) => self.message(&request),
            _ => Err(Rejection::new(StatusCode::BadEvent, "the Event is missing or unknown")
                .header(Name::AllowEvents, EVENTS)),
        }
    }

    fn publish_presence(&mut self, request: &Request<'_>) -> Result<(), Rejection> {
        let publish = Publish::read(request).map_err(|fault| request.sender(&self.cx).err().unwrap_or(fault))?;
        if self.aliases.is_addressed_by(&publish) {
            self.aliases.publish(&mut self.cx, &publish)
        } else {
            self.affiliations.publish(&mut self.cx, &publish)
        }
    }

    fn subscribe_presence(&mut self, request: &Request<'_>) -> Result<(), Rejection> {
        let sender = request.sender(&self.cx)?;
        if request.info().text(Field::RequestType) == Some(aliases::STATUS_REQUEST) {
            return Aliases::subscribe(&mut self.cx, request, &sender);
        }
        if request.served_user(&sender).is_none_or(|user| self.cx.user(&user).is_none()) {
            return group_data::subscribe(
                &mut self.cx,
                Groups { affiliations: &self.affiliations, regroups: &self.regroups },
                request,
                &sender,
            );
        }
        Affiliations::subscribe(&mut self.cx, request, &sender)
    }

    fn invite(&mut self, request: &Request<'_>) -> Result<(), Rejection> {
        let (sender, session_type) = (request.sender(&self.cx)?, request.info().text(Field::SessionType));
        self.authorisation.note_user_agent(&mut self.cx, sender.client, request.message);
        match (session_type, session_type.and_then(GroupKind::from_session_type), request.session_identity()) {
            (Some("private" | "first-to-answer"), _, None) => {
                self.with_private_calls(|calls, cx, around| calls.invite(cx, around, request, &sender))
            }
            (_, Some(_), _) | (.., Some(_)) => {
                let kind = session_type.and_then(GroupKind::from_session_type).unwrap_or_default();
                self.group_invite(request, &Actor::of_client(&self.aliases, sender, request.info()), kind)
            }
            (Some(_), ..) => Err(Rejection::new(StatusCode::Forbidden, "the session type is not offered")),
            (None, ..) => {
                Err(Rejection::new(StatusCode::Forbidden, "the INVITE has no mcptt-info with a session type"))
            }
        }
    }

    fn group_invite(&mut self, request: &Request<'_>, actor: &Actor, kind: GroupKind) -> Result<(), Rejection> {
        let outcome = self.with_group_calls(|calls, cx, around| match request.session_identity() {
            Some(_) => calls.rejoin(cx, around, request, actor),
            None => calls.invite(cx, around, request, actor, kind),
        });
        // An alert does not depend on the call that it came with.
        if outcome.is_err() && matches!(Claim::read(request.info()), Ok(Claim::Alert)) {
            let groups = Groups { affiliations: &self.affiliations, regroups: &self.regroups };
            if let Ok(signal) = Signal::read(&self.cx, groups, request, actor)
                && signal.group.owner.is_none()
            {
                if let Some((sender, entrance)) = actor.sender.as_ref().zip(signal.entrance.as_ref()) {
                    self.affiliations.set_implicit(&mut self.cx, sender.client, entrance, true);
                }
                self.emergencies.ensure_alert(&mut self.cx, &signal.group.id, actor, signal.location);
            }
        }
        outcome
    }

    /// An alert or a cancellation. That for a partner's group is its owner's to carry out.
    fn signal(&mut self, request: &Request<'_>, actor: &Actor) -> Result<(), Rejection> {
        let cx = &mut self.cx;
        let mut signal =
            Signal::read(cx, Groups { affiliations: &self.affiliations, regroups: &self.regroups }, request, actor)?;
        signal.withhold_cancellation(self.group_calls.check_cancellation(cx, &signal.group.id, actor.id()))?;
        if let Some((sender, entrance)) = actor.sender.as_ref().zip(signal.entrance.as_ref()) {
            self.affiliations.set_implicit(cx, sender.client, entrance, true);
        }
        match actor.sender.as_ref().zip(signal.group.reach_owner(cx)) {
            Some((sender, owner)) => {
                let info = actor
                    .speaker
                    .introduce(signal.granted)
                    .with(Field::ClientId, &cx.clients[sender.client].binding.id);
                self.relays.pass_on(
                    cx,
                    request,
                    sender,
                    &[owner],
                    info,
                    Content { bodies: signal.location.into_iter().collect(), ..Content::default() },
                );
            }
            None => self.emergencies.signal(cx, request, actor, signal),
        }
        Ok(())
    }

    fn message(&mut self, request: &Request<'_>) -> Result<(), Rejection> {
        let info = request.info();
        let sender = request.sender(&self.cx).map_err(|unbound| self.stranger_system(request).unwrap_or(unbound))?;
        let cx = &mut self.cx;
        match request.bodies.errand() {
            Errand::Regroup => self.regroups.request(cx, &self.emergencies, request, &sender),
            Errand::AffiliationCommand => self.relays.recommend(cx, request, &sender),
            Errand::Relay(kind) => self.relays.request(cx, &self.aliases, kind, request, &sender),
            Errand::Forward => {
                self.with_private_calls(|calls, cx, around| calls.forward_by_hand(cx, around, request, &sender))
            }
            Errand::ForwardingOutcome => self.forwarding.report_outcome(cx, request, &sender),
            Errand::ForwardingSettings => self.forwarding.settings.request(cx, request, &sender),
            Errand::Indications if Signal::is_in(info) => {
                self.signal(request, &Actor::of_client(&self.aliases, sender, info))
            }
            Errand::Indications => {
                Err(Rejection::new(StatusCode::Forbidden, "the MESSAGE asks for nothing that the server offers"))
            }
        }
    }

    /// A regroup from a server, not a client, that is no partner. It has no client ID, and names
    /// its requester or a regroup outside our domains.
    fn stranger_system(&self, request: &Request<'_>) -> Option<Rejection> {
        let regroup = RegroupDocument::parse(request.bodies.parts.get(RegroupDocument::MEDIA_TYPE)?).ok()?.regroup;
        let is_abroad = self.cx.config.psi.iter().all(|psi| domain(psi.as_str()) != domain(&regroup));
        let from_server = request.info().text(Field::ClientId).is_none()
            && (request.info().text(Field::CallingUserId).is_some() || is_abroad);
        from_server
            .then(|| Rejection::new(StatusCode::Forbidden, "the regroup is from a system that is no [[partner]]"))
    }

    /// A PSI, or a session identity. Parameters do not count: the core adds its own.
    fn is_ours(&self, uri: &Uri<'_>) -> bool {
        let (identity, config) = (uri.identity(), &self.cx.config);
        config.psi.iter().any(|psi| psi.as_str() == identity)
            || Uri::parse(&config.contact).is_ok_and(|contact| contact.identity() == identity)
    }

    /// The sender's MCPTT ID, or else the IMS identity that the request is from or about.
    fn name_for_log(&self, incoming: &Incoming) -> String {
        let header = if incoming.message.method() == Method::Register { Name::To } else { Name::From };
        let claimed = || PublicId::of(&incoming.message.address(header).ok()?.uri());
        match Sender::of(&self.cx, incoming, None) {
            Ok(sender) => sender.user.id.to_string(),
            Err(_) => asserted_identities(&incoming.message)
                .next()
                .or_else(claimed)
                .map(|identity| identity.to_string())
                .unwrap_or_default(),
        }
    }
}
