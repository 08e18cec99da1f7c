//! The MESSAGE by which two systems begin, check and end a migration. Its elements are those of TS 24.379 annex F.1,
//! and their use is our own.

use super::{Migrations, Record, Stage, record_key};
use crate::body::identity::{McpttId, domain};
use crate::body::{Field, McpttInfo};
use crate::directory::Partner;
use crate::service::base::{Context, Kind, Rejection, Request, Warning};
use crate::service::record::Receipt;
use crate::sip::{Reply, StatusCode};
use crate::support::Token;

const NOTIFY_REQUEST: &str = "mc-service-authorisation-notify-request";

pub(crate) fn is_notice(info: &McpttInfo) -> bool {
    info.text(Field::ReqType) == Some(NOTIFY_REQUEST)
}

impl Migrations {
    pub fn on_notice(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        partner: &Partner,
    ) -> Result<(), Rejection> {
        request.require_feature_tags()?;
        let told = Record::read(cx, request.info(), partner)?;
        let key = told.key();
        let held = self.table.get(&key).filter(|held| told.is_about(&held.record)).map(|held| held.record.stage);
        match (told.stage, held) {
            (Stage::Ending, Some(_)) => self.remove(cx, &key),
            (Stage::Ending, None) | (Stage::InForce, Some(Stage::Asking | Stage::InForce)) => {}
            (Stage::InForce, _) => return Err(refusal(format!("{} has no such migration", told.primary_id))),
            // Its first answer was lost in a crash.
            (Stage::Asking, Some(Stage::InForce)) if !told.is_visit => {}
            (Stage::Asking, _) if told.is_visit || !told.is_allowed(cx) => {
                let reason = format!("no profile of {} has {} in migration_partners", key.0, partner.domain);
                return Err(refusal(reason).for_want_of_user(&key.0));
            }
            (Stage::Asking, _) => {
                let record = Record { stage: Stage::InForce, ..told };
                let receipt = cx.journal().commit(Kind::Migration, record_key(&key), Some(&record));
                self.storing.insert(receipt, (request.incoming.key, record));
                return Ok(());
            }
        }
        cx.reply(request.incoming.key, &Reply::ok());
        Ok(())
    }

    pub fn on_written(&mut self, cx: &mut Context<'_>, receipt: Receipt, stored: bool) {
        let Some((request, record)) = self.storing.remove(&receipt) else { return };
        if !stored {
            return cx.refuse(request, record.primary_id.as_str(), Rejection::not_stored());
        }
        cx.reply(request, &Reply::ok());
        let (key, is_still_allowed) = (record.key(), record.is_allowed(cx));
        self.begin(cx, record);
        if !is_still_allowed {
            self.end(cx, &key);
        }
    }
}

impl Record {
    pub(super) fn to_info(&self) -> McpttInfo {
        McpttInfo::new()
            .with(Field::ReqType, NOTIFY_REQUEST)
            .with(Field::PrimaryId, &self.primary_id)
            .with(Field::PartnerId, &self.partner_id)
            .with(Field::MigrationResult, self.stage != Stage::Ending)
            .with_optional(Field::MigrationInstance, self.instance)
            .with_optional(Field::MigrationCheck, (self.stage == Stage::InForce).then_some(true))
    }

    /// One of the IDs must be the sender's to speak of, and the other must not.
    fn read(cx: &Context<'_>, info: &McpttInfo, partner: &Partner) -> Result<Self, Rejection> {
        let id = |field: Field| info.text(field).and_then(McpttId::parse);
        let (Some(primary_id), Some(partner_id), Some(result)) =
            (id(Field::PrimaryId), id(Field::PartnerId), info.flag(Field::MigrationResult))
        else {
            return Err(Rejection::malformed(
                "missing or bad primary-mcptt-id, partner-mcptt-id or migration-auth-result",
            ));
        };
        let is_theirs = |id: &McpttId| domain(id.as_str()) == &*partner.domain && !cx.directory().defines(id.as_str());
        let is_visit = is_theirs(&primary_id);
        if is_visit == is_theirs(&partner_id) {
            let reason = format!("exactly one of the IDs of a migration must be of {}", partner.domain);
            return Err(Rejection::new(StatusCode::Forbidden, reason));
        }
        let stage = match (result, info.is_set(Field::MigrationCheck)) {
            (false, _) => Stage::Ending,
            (true, false) => Stage::Asking,
            (true, true) => Stage::InForce,
        };
        let instance = info.text(Field::MigrationInstance).and_then(Token::parse);
        Ok(Self { primary_id, partner_id, is_visit, instance, since: cx.moment(), stage })
    }

    fn is_about(&self, held: &Self) -> bool {
        (&self.primary_id, &self.partner_id) == (&held.primary_id, &held.partner_id)
            && self.instance.zip(held.instance).is_none_or(|(told, held)| told == held)
    }
}

fn refusal(reason: String) -> Rejection {
    Rejection::forbidden(Warning::NotAuthorisedWithPartner, reason)
}
