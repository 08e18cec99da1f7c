//! Who holds the connections of `limits.tcp_connections`, and which of them gives way when there is no room.
//!
//! A server may keep a connection for as long as it likes. But one that leaks them, or opens all that it can, may
//! shut out neither the others nor its own next one.

use crate::sip::flow::Flow;
use crate::support::Map;
use ipnet::IpNet;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

/// In this order, the first is the least missed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Activity {
    pub has_spoken: bool,
    pub silent_since: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Occupancy(Map<IpNet, BTreeSet<(Activity, Flow)>>);

impl Occupancy {
    pub fn add(&mut self, flow: Flow, activity: Activity) {
        self.0.entry(flow.network()).or_default().insert((activity, flow));
    }

    pub fn remove(&mut self, flow: Flow, activity: Activity) {
        if let Some(held) = self.0.get_mut(&flow.network()) {
            held.remove(&(activity, flow));
            if held.is_empty() {
                self.0.remove(&flow.network());
            }
        }
    }

    /// The quietest connection of an address that holds no fewer than the newcomer's, if it has been silent for
    /// `patience`. For a newcomer that `is_known` it need not have been, if its address would still hold no fewer.
    pub fn giving_way(&self, newcomer: Flow, is_known: bool, now: Instant, patience: Duration) -> Option<Flow> {
        let own = self.0.get(&newcomer.network()).map_or(0, BTreeSet::len);
        let quietest = self.0.values().filter_map(|held| Some((held.len(), *held.first()?)));
        let dispensable = quietest.filter(|(count, (activity, _))| {
            (*count >= own && now - activity.silent_since >= patience) || (is_known && *count > own + 1)
        });
        dispensable.min_by_key(|(count, (activity, _))| (std::cmp::Reverse(*count), *activity)).map(|(_, (_, it))| it)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::flow::Transport;

    #[test]
    fn the_address_that_holds_most_gives_up_its_quietest() {
        let flow = |host, port| Flow::new(Transport::Tcp, ([127, 0, 0, 1], 1).into(), ([127, 0, 0, host], port).into());
        let (mut occupancy, start, patience) = (Occupancy::default(), Instant::now(), Duration::from_secs(10));
        let spoke_at = |second| Activity { has_spoken: true, silent_since: start + Duration::from_secs(second) };
        for (host, port, second) in [(1, 1, 0), (2, 1, 9), (2, 2, 5), (2, 3, 9)] {
            occupancy.add(flow(host, port), spoke_at(second));
        }
        for (host, is_known, second, expected) in [
            (1, true, 9, Some(flow(2, 2))),
            (3, false, 9, None),
            (3, false, 10, Some(flow(1, 1))),
            (2, true, 14, None),
            (2, true, 15, Some(flow(2, 2))),
        ] {
            let now = spoke_at(second).silent_since;
            assert_eq!(occupancy.giving_way(flow(host, 9), is_known, now, patience), expected, "{host} at {second}");
        }
        occupancy.remove(flow(1, 1), spoke_at(0));
        assert_eq!(occupancy.0.len(), 1);
    }
}
