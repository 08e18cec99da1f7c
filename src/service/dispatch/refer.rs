//! A REFER is served as the INVITE that it stands for.

use super::super::Procedures;
use crate::body::may_claim_priority;
use crate::service::base::{Context, Rejection, Request};
use crate::service::pre_established::Referred;
use crate::sip::refer::ReferTo;
use crate::sip::transaction::Incoming;

impl Procedures {
    pub(super) fn refer(&mut self, cx: &mut Context<'_>, refer: &Incoming) -> Result<(), Rejection> {
        let shortage = self.shortage(cx, refer).filter(|_| !ReferTo::is_bye(&refer.message));
        let shed = |cx: &mut Context<'_>, shortage| cx.sip_mut().transactions().shed(refer, shortage);
        if let Some(shortage) = shortage.filter(|_| !may_claim_priority(refer.message.body())) {
            shed(cx, shortage);
            return Ok(());
        }
        self.review_sender(cx, refer);
        let Some(Referred { invite, carrier }) = self.pre_established.refer(cx, refer)? else { return Ok(()) };
        if self.turn_away(cx, &invite) {
            return Ok(());
        }
        let request = Request { carrier: Some(carrier), ..Request::read(cx, &invite)? };
        match shortage.filter(|_| !request.bodies.is_urgent()) {
            Some(shortage) => shed(cx, shortage),
            None => self.serve(cx, &invite, Ok(request), None)?,
        }
        Ok(())
    }
}
