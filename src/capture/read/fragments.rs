//! Reassembly of IP fragments (RFC 791 §3.2, RFC 8200 §4.5).

use super::findings::Findings;
use super::hop::Moment;
use super::start_line;
use crate::support::Map;
use crate::support::recent::{Digest, Recent, digest};
use etherparse::defrag::IpDefragBuf;
use etherparse::{IpFragOffset, IpNumber, Ipv6ExtensionSlice, LaxIpSlice};
use std::time::Duration;

/// Each can take 64 KiB.
const MAX_DATAGRAMS: usize = 256;
/// After this, the same identification is taken to be another datagram's.
const LIFETIME: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct Fragment<'a> {
    /// The same for all pieces of a datagram.
    key: Digest,
    protocol: IpNumber,
    offset: IpFragOffset,
    more: bool,
    bytes: &'a [u8],
}

impl<'a> Fragment<'a> {
    /// Gives `None` for a packet that is whole.
    pub fn of(ip: &LaxIpSlice<'a>) -> Option<Self> {
        let payload = Some(ip.payload()).filter(|payload| payload.fragmented)?;
        let (id, offset, more) = match ip {
            LaxIpSlice::Ipv4(ip) => {
                let header = ip.header();
                (header.identification().into(), header.fragments_offset(), header.more_fragments())
            }
            LaxIpSlice::Ipv6(ip) => ip.extensions().clone().into_iter().find_map(|extension| match extension {
                Ipv6ExtensionSlice::Fragment(it) => {
                    Some((it.identification(), it.fragment_offset(), it.more_fragments()))
                }
                _ => None,
            })?,
        };
        let key = digest((ip.source_addr(), ip.destination_addr(), payload.ip_number, id));
        Some(Self { key, protocol: payload.ip_number, offset, more, bytes: payload.payload })
    }
}

#[derive(Debug)]
pub(super) struct Fragments {
    partial: Map<Digest, Datagram>,
    /// A piece that is captured again after its datagram was whole is no sign of a loss.
    completed: Recent<()>,
}

impl Default for Fragments {
    fn default() -> Self {
        Self { partial: Map::default(), completed: Recent::new(MAX_DATAGRAMS) }
    }
}

#[derive(Debug)]
struct Datagram {
    buffer: IpDefragBuf,
    began: Moment,
    /// Only a loss of SIP is worth a warning.
    is_sip: bool,
}

impl Fragments {
    /// Gives the whole payload once its last piece has come.
    pub fn add(&mut self, at: Moment, fragment: &Fragment<'_>, found: &mut Findings) -> Option<Vec<u8>> {
        let Fragment { key, protocol, .. } = *fragment;
        if self.partial.get(&key).is_some_and(|datagram| at.time > datagram.began.time + LIFETIME) {
            self.partial.remove(&key)?.abandon(found);
        }
        if self.partial.len() >= MAX_DATAGRAMS {
            self.keep_newest(MAX_DATAGRAMS / 2, found);
        }
        let datagram = self.partial.entry(key).or_insert_with(|| Datagram {
            buffer: IpDefragBuf::new(protocol, Vec::new(), Vec::new()),
            began: at,
            is_sip: false,
        });
        datagram.is_sip |= fragment.offset.value() == 0
            && self.completed.get(key).is_none()
            && start_line::find_start(fragment.bytes).is_some();
        datagram.buffer.add(fragment.offset, fragment.more, fragment.bytes).ok()?;
        if !datagram.buffer.is_complete() {
            return None;
        }
        self.completed.insert(key, ());
        Some(self.partial.remove(&key)?.buffer.take_bufs().0)
    }

    pub fn finish(&mut self, found: &mut Findings) {
        self.keep_newest(0, found);
    }

    fn keep_newest(&mut self, count: usize, found: &mut Findings) {
        let mut all: Vec<_> = self.partial.drain().collect();
        all.sort_unstable_by_key(|(_, datagram)| datagram.began.frame);
        self.partial.extend(all.split_off(all.len().saturating_sub(count)));
        for (_, datagram) in all {
            datagram.abandon(found);
        }
    }
}

impl Datagram {
    fn abandon(self, found: &mut Findings) {
        if self.is_sip {
            found.summary.warn(format!(
                "frame {}: IP fragments of a SIP message are missing; a capture filter on ports drops them",
                self.began.frame
            ));
        }
    }
}
