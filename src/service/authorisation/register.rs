//! Third-party REGISTER (TS 24.229 §5.4.1.7, TS 24.379 §7.3.2).

use super::{Authorisation, multiple_devices};
use crate::body::identity::PublicId;
use crate::body::{Field, McpttInfo};
use crate::service::base::{
    Bodies, Change, Context, Device, Kind, Registration, Rejection, Request, Saved, UnixTime, has_mcptt_tags,
};
use crate::service::record::RestoreError;
use crate::sip::dialog::{MAX_EXPIRES, Route};
use crate::sip::{Address, Message, Method, Name, ParseError, Reply, number};
use serde::{Deserialize, Serialize};

const MAX_ASSOCIATED: usize = 32;
const MAX_DEVICES: usize = 64;
/// Of a Contact value, which is kept.
const MAX_CONTACT_LENGTH: usize = 2048;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct RegistrationRecord {
    pub registration: Registration,
    pub expires: UnixTime,
}

/// What the core has put in the body. The subscriber's profile decides; any of it may be absent.
#[derive(Debug, Default)]
struct Enclosed {
    register: Option<Message>,
    response: Option<Message>,
}

impl Authorisation {
    pub fn register(&mut self, cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Rejection> {
        let message = request.message;
        let identity =
            PublicId::parse(message.address(Name::To)?.uri().as_str()).ok_or(ParseError::Malformed(Name::To))?;
        let contact = contact_of(message)?;
        let device = contact
            .as_ref()
            .and_then(|contact| contact.params().get("+g.3gpp.registration-token"))
            .map(|token| Device(token.into()));
        let in_contact = contact.as_ref().and_then(|contact| contact.params().get("expires"));
        let in_contact =
            in_contact.map(|seconds| number(seconds).ok_or(ParseError::Malformed(Name::Contact))).transpose()?;
        let seconds = in_contact.or(message.number(Name::Expires)?).unwrap_or(3600).min(MAX_EXPIRES);
        let mut reply = Reply::ok().header(Name::Expires, seconds);
        if seconds == 0 {
            self.deregister(cx, &identity, device.as_ref(), "it was de-registered");
        } else if let Some(contact) = contact {
            reply = reply.header(Name::Contact, format_args!("<{}>;expires={seconds}", contact.uri()));
            reply.content.bodies.extend(self.renew(
                cx,
                request,
                identity,
                device.unwrap_or_default(),
                &contact,
                seconds,
            )?);
        }
        cx.reply(request.incoming.key, &reply);
        Ok(())
    }

    /// Ends the registration of one device, or with `None` of all, and logs off what lived by it.
    pub(super) fn deregister(&mut self, cx: &mut Context<'_>, identity: &PublicId, device: Option<&Device>, why: &str) {
        let ended: Vec<Device> = cx
            .registrations()
            .of(identity)
            .map(|known| known.device.clone())
            .filter(|known| device.is_none_or(|device| device == known))
            .collect();
        let mut set = vec![identity.clone()];
        for device in &ended {
            if let Some(registration) = cx.registrations_mut().remove(identity, device) {
                cx.journal().delete(Kind::Registration, registration.record_key());
                set.extend(registration.associated);
            }
        }
        for member in set.iter() {
            self.log_off_device(cx, member, (member == identity).then_some(&ended[..]), why);
        }
        self.reg_events.release(cx, identity);
    }

    /// A client that logged on by PUBLISH is not known to be one device or another, so it stays
    /// until no registration of its identity claims MCPTT.
    fn log_off_device(&mut self, cx: &mut Context<'_>, identity: &PublicId, ended: Option<&[Device]>, why: &str) {
        let remaining = cx
            .registrations()
            .covering(identity)
            .any(|registration| registration.claims_mcptt || registration.contact.is_none());
        for key in cx.clients().at_identity(identity).to_vec() {
            let gone = match &cx.clients()[key].binding.registered_as {
                Some(device) => ended.is_some_and(|ended| ended.contains(device)),
                None => !remaining && cx.clients()[key].binding.own_flow().is_none(),
            };
            if gone {
                self.log_off(cx, key, why);
            }
        }
    }

    /// Creates or refreshes a registration. Gives the body of the 200, if it has one.
    fn renew(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        identity: PublicId,
        device: Device,
        contact: &Address<'_>,
        seconds: u32,
    ) -> Result<Option<crate::sip::Body>, Rejection> {
        let enclosed = Enclosed::read(&request.bodies)?;
        // With no core in between, the REGISTER is the client's own.
        let direct = request.bodies.parts.get(McpttInfo::MEDIA_TYPE).is_some() || has_mcptt_tags(&contact.params());
        let own = enclosed.register.as_ref().or(direct.then_some(&**request.message));
        let own_contact = own.map(contact_of).transpose()?.flatten();
        let info = own
            .map(|own| Bodies::read(cx, own))
            .transpose()?
            .map(|bodies| bodies.info)
            .filter(|info| info.text(Field::AccessToken).is_some());
        if !contact.uri().is_sip() {
            return Err(ParseError::Malformed(Name::Contact).into());
        }
        let previous = cx.registrations().get(&identity, &device).cloned();
        if previous.is_none() && cx.registrations().len() >= cx.settings().limits.registrations {
            return Err(Rejection::at_limit("registrations"));
        }
        if previous.is_none() && cx.registrations().of(&identity).count() >= MAX_DEVICES {
            return Err(Rejection::overloaded(format!("{identity} has {MAX_DEVICES} devices")));
        }
        let admitted = own
            .zip(info)
            .map(|(own, info)| Self::admit(cx, own, &info, identity.clone(), request.incoming.path))
            .transpose()?;

        let claimed = previous.as_ref().is_some_and(|previous| previous.claims_mcptt);
        let registration = Registration {
            proxy: (enclosed.register.is_some() || !direct).then(|| Route::loose(&contact.uri())),
            associated: enclosed
                .associated(&identity)
                .or_else(|| previous.as_ref().map(|previous| previous.associated.clone()))
                .unwrap_or_default(),
            contact: own_contact.as_ref().map(|contact| contact.uri().as_str().into()).or_else(|| previous?.contact),
            claims_mcptt: admitted.is_some()
                || own_contact.map_or(claimed, |contact| has_mcptt_tags(&contact.params())),
            identity: identity.clone(),
            device: device.clone(),
        };
        let lost_tags = claimed && !registration.claims_mcptt;
        let expires = cx.after_seconds(seconds);
        let record = RegistrationRecord { registration, expires: cx.unix_time(expires) };
        cx.journal().put(Kind::Registration, record.registration.record_key(), &record);
        self.reg_events.watch(cx, &record.registration, seconds);
        cx.registrations_mut().put(record.registration, expires);

        if lost_tags {
            self.log_off_device(
                cx,
                &identity,
                Some(std::slice::from_ref(&device)),
                "it registered without the MCPTT tags",
            );
        }
        for client in cx.clients().at_identity(&identity).to_vec() {
            cx.report(Change::Available(cx.clients()[client].user.id.clone()));
        }
        let Some(mut admitted) = admitted else { return Ok(None) };
        admitted.client.binding.registered_as = Some(device);
        let key = self.bind(cx, admitted);
        self.save(cx, key);
        Ok(multiple_devices(cx, &cx.clients()[key].user))
    }
}

impl Enclosed {
    /// The parts are told apart by their start lines.
    fn read(bodies: &Bodies<'_>) -> Result<Self, Rejection> {
        let mut enclosed = Self::default();
        for part in bodies.parts.all("message/sip") {
            // In a multipart body, the empty line that ends a message is often lost to the boundary.
            let message = Message::parse([part, b"\r\n\r\n"].concat().into_boxed_slice());
            let message = Message::parse(part.to_vec())
                .or(message)
                .map_err(|fault| Rejection::malformed(format_args!("enclosed message: {fault}")))?;
            match message.method() {
                Some(Method::Register) => enclosed.register = Some(message),
                Some(_) => {}
                None => enclosed.response = Some(message),
            }
        }
        Ok(enclosed)
    }

    fn associated(&self, identity: &PublicId) -> Option<Vec<PublicId>> {
        let addresses = self.response.as_ref()?.values(Name::PAssociatedUri).filter_map(Address::parse);
        let identities = addresses.filter_map(|address| PublicId::parse(address.uri().as_str()));
        Some(identities.filter(|other| other != identity).take(MAX_ASSOCIATED).collect())
    }
}

/// `None` for a query, and for the `*` that removes every binding.
pub(super) fn contact_of(register: &Message) -> Result<Option<Address<'_>>, ParseError> {
    match register.values(Name::Contact).next() {
        None | Some("*") => Ok(None),
        Some(contact) => Address::parse(contact)
            .filter(|_| contact.len() <= MAX_CONTACT_LENGTH)
            .map(Some)
            .ok_or(ParseError::Malformed(Name::Contact)),
    }
}

pub(super) fn restore(cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
    for (_, RegistrationRecord { registration, expires }) in saved.take(Kind::Registration)? {
        let expires = cx.instant(expires);
        cx.registrations_mut().put(registration, expires);
    }
    Ok(())
}
