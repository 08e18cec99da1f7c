//! What the active server does after an outage: it merges what a former server has left for it, and writes again
//! what the database may have lost.

use crate::config::Fetched;
use crate::runtime::operations::Operations;
use crate::runtime::refusal::Refusal;
use crate::runtime::store::{LateWrites, LeaseWatch, Writer};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

const INTERVAL: Duration = Duration::from_millis(100);
/// So many records are merged before other input gets a turn.
const SLICE: usize = 16;

/// It ends only if the server is stopping.
pub(super) async fn run(operations: Arc<Operations>, lease: LeaseWatch, mut late: LateWrites) {
    loop {
        sleep(INTERVAL).await;
        let (was_away, has_late_writes) = {
            let standing = &mut *lease.standing();
            (std::mem::take(&mut standing.was_away), std::mem::take(&mut standing.has_late_writes))
        };
        if !was_away && !has_late_writes {
            continue;
        }
        let (operations, lease) = (operations.clone(), lease.clone());
        let repair = move || {
            let link = &operations.link;
            // Even an empty write repeats the latest ones.
            if was_away && link.ask(|driver| driver.commit(Vec::new())).and_then(|write| write.wait()).is_err() {
                lease.standing().was_away = true;
            }
            if has_late_writes && let Err(refusal) = merge(&operations, &mut late) {
                tracing::warn!("cannot merge yet what another server accepted: {}", refusal.message);
            }
            late
        };
        let Ok(again) = spawn_blocking(repair).await else { return };
        late = again;
    }
}

/// They are deleted only when what came of them is stored. To merge one twice does no harm.
fn merge(operations: &Operations, late: &mut LateWrites) -> Result<(), Refusal> {
    let (link, (numbers, records)) = (&operations.link, late.read().map_err(Refusal::storage)?);
    if numbers.is_empty() {
        return Ok(());
    }
    for record in records.iter().filter(|record| Fetched::is_in(record)) {
        if let Err(refusal) = operations.provisioner().merge_copy(record) {
            tracing::error!("passed over a document that another server fetched: {}", refusal.message);
        }
    }
    for slice in records.chunks(SLICE).map(<[_]>::to_vec) {
        link.ask(|driver| {
            for record in slice.into_iter().filter(|_| !driver.is_standby) {
                if let Err(error) = driver.core.merge(Instant::now(), &[record]) {
                    tracing::error!(%error, "passed over what another server accepted");
                }
            }
        })?;
    }
    // Once this is answered, the store's thread has taken all that came before it.
    link.ask(|driver| driver.commit(Vec::new()))?.wait()?;
    let merged = Instant::now();
    loop {
        std::thread::sleep(INTERVAL);
        let waited = merged.elapsed();
        let lag = link.ask(|driver| driver.writer.as_ref().filter(|_| !driver.is_standby).map(Writer::lag))?;
        if lag.ok_or_else(Refusal::standby)? < waited {
            break;
        }
    }
    late.remove(&numbers).map_err(Refusal::storage)?;
    tracing::info!(records = numbers.len(), "merged what another server accepted while it was cut off");
    Ok(())
}
