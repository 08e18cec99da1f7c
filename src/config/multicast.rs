//! The `[multicast]` section.

use super::problem::Problems;
use super::values::Count;
use crate::body::mbms::{MAX_BEARERS, Tmgi};
use crate::media::multicast::{Bearer, Settings, Subchannel};
use crate::support::Set;
use serde::Deserialize;
use std::net::{IpAddr, SocketAddr};
use toml::Spanned;

/// The class of mission critical push to talk voice (TS 23.203 §6.1.7).
const DEFAULT_QCI: u8 = 65;
/// Their count less one has an octet (TS 29.061 §17.7.6).
const MAX_SERVICE_AREAS: usize = 256;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Section {
    min_listeners: Option<Count>,
    bearer: Vec<BearerEntry>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct BearerEntry {
    tmgi: Spanned<Tmgi>,
    qci: Option<Count<1, 255>>,
    service_areas: Spanned<Vec<Count<0, 65_535>>>,
    general_purpose: Spanned<SocketAddr>,
    /// Where the speech of each goes. Floor control is on the next port.
    subchannels: Vec<Spanned<SocketAddr>>,
}

impl Section {
    /// Packets are sent from `source`.
    pub(super) fn check(&self, source: IpAddr, problems: &mut Problems) {
        let (mut names, mut addresses) = (Set::default(), Set::default());
        for (index, BearerEntry { tmgi, service_areas, general_purpose, subchannels, .. }) in
            self.bearer.iter().enumerate()
        {
            if !names.insert(tmgi.get_ref()) {
                problems.at(tmgi, "another bearer has this TMGI; give each its own");
            } else if index == MAX_BEARERS {
                problems.at(tmgi, format!("there are too many bearers; keep to {MAX_BEARERS}"));
            }
            if !(1..=MAX_SERVICE_AREAS).contains(&service_areas.get_ref().len()) {
                problems.at(service_areas, format!("list 1 to {MAX_SERVICE_AREAS} service areas, such as [1]"));
            }
            for (place, count) in [(general_purpose, 1)].into_iter().chain(subchannels.iter().map(|it| (it, 2))) {
                let (ip, first) = (place.get_ref().ip(), place.get_ref().port());
                let fault = match first.checked_add(count - 1).filter(|_| first != 0) {
                    _ if !ip.is_multicast() => "this is no multicast address; write one such as \"239.1.0.1:40000\"",
                    _ if ip.is_ipv4() != source.is_ipv4() => {
                        "media.address is of the other IP version, and cannot send to it"
                    }
                    None => "write a port from 1 to 65534",
                    Some(last) if (first..=last).all(|port| addresses.insert((ip, port))) => continue,
                    Some(_) => "another subchannel has this address and port; one for calls also takes the next port",
                };
                problems.at(place, fault);
            }
        }
    }

    pub(super) fn settings(&self, hops: u8) -> Settings {
        let bearer = |entry: &BearerEntry| {
            let tmgi = *entry.tmgi.get_ref();
            let subchannel =
                |speech: SocketAddr| Subchannel { tmgi, speech, floor: (speech.ip(), speech.port() + 1).into() };
            Bearer {
                tmgi,
                qci: entry.qci.map_or(DEFAULT_QCI, |qci| qci.0 as u8),
                service_areas: entry.service_areas.get_ref().iter().map(|area| area.0 as u16).collect(),
                general_purpose: *entry.general_purpose.get_ref(),
                subchannels: entry.subchannels.iter().map(|speech| subchannel(*speech.get_ref())).collect(),
            }
        };
        let min_listeners = self.min_listeners.map_or(1, |count| count.0);
        Settings { bearers: self.bearer.iter().map(bearer).collect(), min_listeners, hops }
    }
}
