//! The registrar for clients that have no IMS core (RFC 3261 §10.3, RFC 5626 §6).
//!
//! A registration binds a flow to the user of its credential. The addresses in the request count
//! for nothing, and a client that logs on by the flow lives as long as it is registered.

use super::authentication::Proof;
use super::register::contact_of;
use super::{Authorisation, multiple_devices};
use crate::body::Field;
use crate::body::identity::{McpttId, PublicId};
use crate::directory::Affected;
use crate::service::base::{
    Binding, Change, Client, ClientKey, Context, Kind, RegisteredFlow, Rejection, Request, Saved, UnixTime, Warning,
};
use crate::service::record::RestoreError;
use crate::sip::flow::{Flow, Path, Transport};
use crate::sip::transaction::Incoming;
use crate::sip::{Address, Name, ParseError, Reply, Scheme, StatusCode, number};
use serde::{Deserialize, Serialize};
use std::net::Ipv6Addr;

/// How long after a restart a client has to connect again, and keep its affiliations.
const RECONNECTION_SECONDS: u32 = 120;
/// The local port of a flow whose connection has ended with a restart. Nothing can come or go by it.
const NO_PORT: u16 = 0;
/// What a client behind a NAT is granted over UDP if it sends no keep-alives. Its refreshes then serve as such.
const NAT_EXPIRES: u32 = 50;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct FlowRecord {
    pub registration: RegisteredFlow,
    expires: UnixTime,
}

impl Authorisation {
    /// A REGISTER on a listener for clients.
    pub fn register_flow(&mut self, cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Rejection> {
        let (message, flow) = (request.message, request.incoming.path.flow);
        let (id, proof) = self.authentication.authenticate(cx, request)?;
        let user = cx.user(&id).filter(|user| user.preselected().is_some());
        let user = user.ok_or_else(|| {
            Rejection::forbidden(Warning::AuthorisationFailed, format!("{id} is not configured, or is disabled"))
                .for_want_of_user(&id)
        })?;
        cx.sip_mut().transactions().keep(request.incoming.key);
        let contact = contact_of(message)?;
        let seconds = granted_seconds(cx, request, contact.as_ref())?;
        let Some(contact) = contact.filter(|_| seconds > 0) else {
            if seconds == 0 {
                let is_all = message.header(Name::Contact) == Some("*") && proof != Proof::Flow;
                let ended = cx.flows().of_user(&id).map(|known| known.flow).filter(|known| is_all || *known == flow);
                for ended in ended.collect::<Vec<_>>() {
                    if ended == flow {
                        self.end_flow(cx, ended, "it was de-registered");
                    } else {
                        self.evict(cx, ended, "it was de-registered");
                    }
                }
            }
            cx.reply(request.incoming.key, &Reply::ok());
            return Ok(());
        };
        if contact.uri().scheme() == Scheme::Sips && flow.transport != Transport::Tls {
            return Err(Rejection::new(StatusCode::BadRequest, "a sips: Contact can be reached only by a TLS flow"));
        }
        if cx.flows().get(flow).is_none() && cx.flows().len() >= cx.settings().limits.registrations {
            return Err(Rejection::at_limit("registrations"));
        }
        let logs_on = request.info().text(Field::ClientId).is_some();
        let admitted =
            logs_on.then(|| Self::admit_user(cx, message, request.info(), user, identity_of(&id), Path::pinned(flow)));
        let admitted = admitted.transpose()?;

        let instance = contact.params().get("+sip.instance");
        let registration = RegisteredFlow {
            flow,
            user: id.clone(),
            contact: contact.uri().without_headers().into(),
            instance: instance.unwrap_or(message.call_id()).into(),
            by_token: proof != Proof::Password,
        };
        let is_outbound = instance.is_some()
            && contact.params().get("reg-id").is_some()
            && message.lists(Name::Supported, "outbound");
        let parameters = instance.map(|instance| format!(";+sip.instance=\"{instance}\"")).unwrap_or_default();
        // With a P-Associated-URI that lacks its own address, the MCOP client corrupts its memory.
        let mut reply = Reply::ok()
            .header(Name::Contact, format_args!("<{}>;expires={seconds}{parameters}", contact.uri()))
            .header(Name::Expires, seconds);
        if is_outbound {
            reply = reply.header(Name::Require, "outbound");
        }
        // The client first, so that it is not logged off with a flow that it has left.
        if let Some(admitted) = admitted {
            let key = self.bind(cx, admitted);
            self.save(cx, key);
            reply.content.bodies.extend(multiple_devices(cx, &cx.clients()[key].user));
        }
        self.put_flow(cx, registration, seconds);
        cx.reply(request.incoming.key, &reply);
        cx.report(Change::Available(id));
        Ok(())
    }

    /// Any other request from a client that has not registered by its flow.
    pub fn challenge(&mut self, cx: &mut Context<'_>, request: &Incoming) -> Rejection {
        self.authentication.challenge(cx, request, false, "nobody has registered by this flow")
    }

    /// Ends a registration, and logs off what lived by it.
    pub fn end_flow(&mut self, cx: &mut Context<'_>, flow: Flow, why: &str) {
        let Some(registration) = cx.flows_mut().remove(flow) else { return };
        cx.journal().delete(Kind::Flow, record_key(flow));
        cx.report(Change::FlowLeft(registration.user.clone(), flow, None));
        for key in clients_on(cx, &registration.user, flow) {
            self.log_off(cx, key, why);
        }
    }

    /// After a reload, the flows of users who are gone or disabled are believed no more.
    pub fn review_flows(&mut self, cx: &mut Context<'_>, affected: &Affected) {
        let flows: Vec<&RegisteredFlow> = match affected {
            Affected::Everything => cx.flows().all().collect(),
            Affected::Only(ids) => ids.users.iter().flat_map(|user| cx.flows().of_user(user)).collect(),
        };
        let mut gone: Vec<Flow> = flows.iter().filter(|known| !is_allowed(cx, known)).map(|known| known.flow).collect();
        gone.sort();
        for flow in gone {
            self.end_flow(cx, flow, "its user is removed or disabled");
        }
    }

    /// After a restart, a connection from the same address and port may be anyone's. So each client
    /// that had one is set aside on a flow that is made up, until it registers again.
    pub fn await_reconnections(&mut self, cx: &mut Context<'_>) {
        let is_lost =
            |known: &&RegisteredFlow| known.flow.transport.is_reliable() && !cx.settings().registrar.is_replay;
        let mut lost: Vec<RegisteredFlow> = cx.flows().all().filter(is_lost).cloned().collect();
        lost.sort_by_key(|known| known.flow);
        for mut registration in lost {
            registration.flow.local = (Ipv6Addr::from_bits(cx.token().0.into()), NO_PORT).into();
            self.put_flow(cx, registration, RECONNECTION_SECONDS);
        }
        // Their connections have ended already.
        cx.flows_mut().evicted.clear();
    }

    /// Ends a registration at the word of another flow. Its connection goes too, lest one user hold them all.
    fn evict(&mut self, cx: &mut Context<'_>, flow: Flow, why: &str) {
        self.end_flow(cx, flow, why);
        if flow.transport.is_reliable() && flow.local.port() != NO_PORT {
            cx.flows_mut().evicted.push(flow);
        }
    }

    /// A device that registers by a new flow takes its clients along.
    fn put_flow(&mut self, cx: &mut Context<'_>, registration: RegisteredFlow, seconds: u32) {
        let (flow, user) = (registration.flow, &registration.user);
        if cx.flows().get(flow).is_some_and(|known| known.user != *user) {
            self.end_flow(cx, flow, "another user registered by its flow");
        }
        let others: Vec<RegisteredFlow> =
            cx.flows().of_user(user).filter(|known| known.flow != flow).cloned().collect();
        if let Some(earlier) = others.iter().find(|known| known.instance == registration.instance) {
            for key in clients_on(cx, user, earlier.flow) {
                let Client { user, profile, binding } = &cx.clients()[key];
                let binding = Binding { path: Path::pinned(flow), ..binding.clone() };
                self.update(cx, key, Client { user: user.clone(), profile: profile.clone(), binding });
                self.save(cx, key);
            }
            cx.report(Change::FlowLeft(user.clone(), earlier.flow, Some(flow)));
            self.evict(cx, earlier.flow, "it has moved");
        } else if others.len() >= 2 * cx.settings().service.max_clients.max(cx.clients().of_user(user).len()) {
            // At least half of them have no client.
            let spare = others.iter().find(|known| clients_on(cx, user, known.flow).is_empty());
            self.evict(cx, spare.unwrap_or(&others[0]).flow, "its user has too many registrations");
        }
        let expires = cx.after_seconds(seconds);
        let record = FlowRecord { registration, expires: cx.unix_time(expires) };
        cx.journal().put(Kind::Flow, record_key(flow), &record);
        cx.flows_mut().put(record.registration, expires);
    }
}

/// Such a client is known by its MCPTT ID, for nobody vouches for another identity.
pub(super) fn identity_of(user: &McpttId) -> PublicId {
    PublicId::parse(user.as_str()).expect("both kinds of identifier are read alike")
}

pub(super) fn restore(cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
    for (key, FlowRecord { registration, expires }) in saved.take(Kind::Flow)? {
        if !is_allowed(cx, &registration) {
            cx.flows_mut().remove(registration.flow);
            cx.journal().delete(Kind::Flow, key);
            continue;
        }
        let expires = cx.instant(expires);
        cx.flows_mut().put(registration, expires);
    }
    Ok(())
}

fn is_allowed(cx: &Context<'_>, registration: &RegisteredFlow) -> bool {
    cx.directory().users.get(&registration.user).is_some_and(|user| user.preselected().is_some())
        && (registration.flow.local.port() == NO_PORT
            || cx.settings().sip.transactions.is_client_flow(registration.flow))
}

fn granted_seconds(cx: &Context<'_>, request: &Request<'_>, contact: Option<&Address<'_>>) -> Result<u32, ParseError> {
    let (message, flow) = (request.message, request.incoming.path.flow);
    let in_contact = contact.and_then(|contact| contact.params().get("expires"));
    let in_contact =
        in_contact.map(|seconds| number(seconds).ok_or(ParseError::Malformed(Name::Contact))).transpose()?;
    let needs_refreshes = flow.transport == Transport::Udp
        && request.incoming.is_from_behind_nat()
        && !message.lists(Name::Supported, "outbound");
    let asked = in_contact.or(message.number(Name::Expires)?).unwrap_or(3600);
    Ok(asked.min(cx.settings().registrar.max_expires).min(if needs_refreshes { NAT_EXPIRES } else { u32::MAX }))
}

fn clients_on(cx: &Context<'_>, user: &McpttId, flow: Flow) -> Vec<ClientKey> {
    let clients = cx.clients().of_user(user).iter().copied();
    clients.filter(|key| cx.clients()[*key].binding.own_flow() == Some(flow)).collect()
}

fn record_key(flow: Flow) -> String {
    format!("{}:{} {}", flow.transport, flow.local, flow.remote)
}
