//! The identity provider's keys in the store, so that log-on outlives the provider.

use crate::service::base::{Context, Kind, Saved};
use crate::service::record::RestoreError;

/// There is one record, whoever the issuer is.
const KEY: &str = "issuer";

pub(crate) fn save(cx: &mut Context<'_>) {
    if let Some(provider) = cx.settings().keys.provider() {
        cx.journal().put(Kind::Provider, KEY, &provider);
    }
}

/// A standby that takes over may have later keys than the store.
pub(crate) fn restore(cx: &mut Context<'_>, saved: &mut Saved) -> Result<(), RestoreError> {
    let Some((discovery, _)) = cx.settings().keys.discovery() else { return Ok(()) };
    if !saved.take(Kind::Provider)?.pop().is_some_and(|(_, stored)| discovery.restore(stored)) {
        save(cx);
    }
    Ok(())
}
