//! Finds the procedure that a request is for (TS 24.379 §6.3.1).

use super::affiliation::Affiliations;
use super::aliases::{self, Aliases};
use super::authorisation::Authorisation;
use super::base::{Rejection, Request, Sender, asserted_identities};
use super::presence::Publish;
use super::{EVENTS, Service, forwarding, relay};
use crate::body::{Field, RegroupDocument};
use crate::identity::PublicId;
use crate::sip::{Method, Name, Reply, StatusCode, Uri};
use crate::transaction::Incoming;

impl Service {
    pub(super) fn on_request(&mut self, incoming: &Incoming) {
        if !incoming.trusted {
            let reply = Reply::new(StatusCode::Forbidden);
            return self.cx.sip.transactions().decline(incoming, &reply, "its source is not in core.trusted");
        }
        if let Err(rejection) = self.serve(incoming) {
            let user = self.name_for_log(incoming);
            self.cx.refuse(incoming.key, &user, rejection);
        }
    }

    fn serve(&mut self, incoming: &Incoming) -> Result<(), Rejection> {
        let (message, method) = (&incoming.message, incoming.message.method());
        if method != Method::Register && !message.request_uri().is_some_and(|uri| self.is_ours(&uri)) {
            return Err(Rejection::new(StatusCode::NotFound, "the Request-URI is none of server.psi"));
        }
        let event = match method {
            Method::Publish | Method::Subscribe => message.value(Name::Event)?.map(|event| event.word),
            _ => None,
        };
        let request = Request::read(&self.cx, incoming).map_err(|fault| {
            // Who is not logged on is told so first, unless they are trying to.
            let logs_on = method == Method::Register || event == Some("poc-settings");
            Sender::of(&self.cx, incoming, None).err().filter(|_| !logs_on).unwrap_or(fault)
        })?;
        if self.cx.is_overloaded() && !request.bodies.is_urgent() {
            self.cx.sip.transactions().forget(incoming.key);
            return Err(Rejection::overloaded("the server is overloaded"));
        }
        match (method, event) {
            (Method::Register, _) => self.authorisation.register(&mut self.cx, &request),
            (Method::Publish, Some("poc-settings")) => self.authorisation.publish(&mut self.cx, &request),
            (Method::Publish, Some("presence")) => self.publish_presence(&request),
            (Method::Subscribe, Some("poc-settings")) => Authorisation::subscribe(&mut self.cx, &request),
            (Method::Subscribe, Some("presence")) => self.subscribe_presence(&request),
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
        Affiliations::subscribe(&mut self.cx, request, &sender)
    }

    fn invite(&mut self, request: &Request<'_>) -> Result<(), Rejection> {
        let sender = request.sender(&self.cx)?;
        if request.message.request_uri().is_some_and(|uri| uri.param("gr").is_some()) {
            return Err(Rejection::new(StatusCode::NotFound, "no call that can be joined has this session identity"));
        }
        match request.info().text(Field::SessionType) {
            Some("private" | "first-to-answer") => {
                self.with_private_calls(|calls, cx, around| calls.invite(cx, around, request, &sender))
            }
            Some(_) => Err(Rejection::new(StatusCode::Forbidden, "the session type is not offered")),
            None => Err(Rejection::new(StatusCode::Forbidden, "the INVITE has no mcptt-info with a session type")),
        }
    }

    fn message(&mut self, request: &Request<'_>) -> Result<(), Rejection> {
        let (sender, info) = (request.sender(&self.cx)?, request.info());
        if request.bodies.parts.get(RegroupDocument::MEDIA_TYPE).is_some() {
            return self.regroups.request(&mut self.cx, request, &sender);
        }
        if let Some(kind) = relay::Kind::of(info) {
            return self.relays.request(&mut self.cx, &self.aliases, kind, request, &sender);
        }
        match (info.text(Field::RequestType), info.text(Field::ResponseType)) {
            (Some(forwarding::REQUEST_TYPE), _) => {
                self.with_private_calls(|calls, cx, around| calls.forward_by_hand(cx, around, request, &sender))
            }
            (Some(forwarding::settings::REQUEST_TYPE), _) => {
                self.forwarding.settings.request(&mut self.cx, request, &sender)
            }
            (None, _) if info.forwarding_settings.is_some() => {
                self.forwarding.settings.request(&mut self.cx, request, &sender)
            }
            (None, Some(kind)) if forwarding::RESPONSE_TYPES.contains(&kind) => {
                self.forwarding.report_outcome(&mut self.cx, request, &sender)
            }
            _ => Err(Rejection::new(StatusCode::Forbidden, "the MESSAGE asks for nothing that the server offers")),
        }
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
        let claimed = || PublicId::parse(incoming.message.address(header).ok()?.uri().as_str());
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
