//! From the bytes of a capture file to SIP messages.
//!
//! [`container`] gives packets. [`decoder`] takes their headers off, as [`link`], [`tunnel`] and [`export`]
//! describe them. [`fragments`] and [`tcp`] put pieces together, and [`start_line`] tells SIP from the
//! rest, in which [`media`] finds floor control. Each keeps bounded state.

mod container;
mod decoder;
mod export;
mod findings;
mod fragments;
mod hop;
mod layer;
mod link;
mod media;
mod message;
mod source;
mod start_line;
mod summary;
mod tcp;
mod tunnel;
mod unread;

pub(super) use findings::{CapturedFloor, Event};
pub(crate) use hop::{Hop, Moment};
pub(crate) use message::{Captured, Keys};
pub(crate) use source::Source;
pub(crate) use summary::Summary;

use container::End;
use decoder::Decoder;
use findings::Findings;
use std::io;
use std::sync::mpsc;
use unread::Unread;

const BATCH_EVENTS: usize = 256;
const BATCH_BYTES: usize = 256 << 10;
const BATCHES_AHEAD: usize = 4;

impl Source {
    /// Reads the capture from its start. Only an error from `take`, or in opening it, is an `Err`.
    ///
    /// A second thread decodes and parses ahead, which is over a third of the work of a trace.
    pub(super) fn events(&mut self, mut take: impl FnMut(&Event) -> io::Result<()>) -> io::Result<Summary> {
        let (batches, decoded) = mpsc::sync_channel::<Vec<Event>>(BATCHES_AHEAD);
        let (spent, returned) = mpsc::channel();
        std::thread::scope(|scope| {
            let reader = std::thread::Builder::new().name("read".into()).spawn_scoped(scope, move || {
                self.decode(|batch| {
                    // Memory is freed fastest by the thread that allocated it.
                    while returned.try_recv().is_ok() {}
                    batches.send(batch).map_err(|_| io::ErrorKind::Interrupted.into())
                })
            })?;
            for batch in decoded {
                for event in &batch {
                    take(event)?;
                }
                let _ = spent.send(batch);
            }
            reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    pub(super) fn messages(&mut self, mut take: impl FnMut(&Captured) -> io::Result<()>) -> io::Result<Summary> {
        self.events(|event| match event {
            Event::Message(captured) => take(captured),
            Event::Floor(_)
            | Event::Bearer(..)
            | Event::CallControl(_)
            | Event::Speech(..)
            | Event::Rtcp(..)
            | Event::Refused(_)
            | Event::Closed(..) => Ok(()),
        })
    }

    fn decode(&self, mut send: impl FnMut(Vec<Event>) -> io::Result<()>) -> io::Result<Summary> {
        let (mut decoder, mut snapped) = (Decoder::default(), 0_u64);
        let end = container::read(self.open()?, |packet| {
            snapped += u64::from(packet.snapped);
            decoder.packet(packet.at, packet.link, packet.data);
            let found = &mut decoder.found;
            if found.batch_bytes < BATCH_BYTES && found.events.len() < BATCH_EVENTS {
                return Ok(());
            }
            found.batch_bytes = 0;
            send(std::mem::take(&mut found.events))
        })?;
        let Findings { events, mut summary, unread, .. } = decoder.finish();
        send(events)?;

        let (packets, encrypted) = (summary.last.frame, unread.of(Unread::Esp));
        if snapped > 0 {
            summary.warn_once(format!("{snapped} packets were cut by the snapshot length; capture with -s 0"));
        }
        if encrypted > 0 {
            summary.warn_once(format!("{encrypted} ESP packets are encrypted, and were not read"));
        }
        match end {
            End::Clean => {}
            End::Truncated => {
                summary.truncated = true;
                summary.warn_once(format!("the capture is truncated after frame {packets}"));
            }
            End::Unreadable(why) => summary.error = Some(why),
        }
        if summary.messages == 0 {
            summary.error.get_or_insert_with(|| unread.no_sip(packets));
        } else if let Some(unknown) = unread.unknown_link() {
            summary.warn_once(format!("some packets were not read: {unknown}"));
        }
        Ok(summary)
    }
}
