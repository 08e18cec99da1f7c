//! Reassembly of IP fragments (RFC 791 §3.2, RFC 8200 §4.5).

use super::ip::Envelope;
use super::{Findings, Moment, sniff};
use crate::capture::recent::{Digest, Recent, digest};
use crate::support::Map;
use etherparse::IpFragOffset;
use etherparse::defrag::IpDefragBuf;
use std::time::Duration;

/// Each can take 64 KiB.
const MAX_DATAGRAMS: usize = 256;
/// After this, the same identification is taken to be another datagram's.
const LIFETIME: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct Fragment<'a> {
    pub envelope: Envelope,
    pub id: u32,
    pub offset: IpFragOffset,
    pub more: bool,
    pub bytes: &'a [u8],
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
    pub fn add(&mut self, at: Moment, fragment: Fragment<'_>, found: &mut Findings) -> Option<Vec<u8>> {
        let Envelope { source, destination, protocol, .. } = fragment.envelope;
        let key = digest((source, destination, protocol, fragment.id));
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
            && sniff::find_start(fragment.bytes).is_some();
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
        all.into_iter().for_each(|(_, datagram)| datagram.abandon(found));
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
