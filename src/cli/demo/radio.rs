//! One of the demo's clients. It runs by itself, and keeps its packets until the story comes to them.

use crate::capture::{floor_label, label};
use crate::client::{CallError, Channel, Client, Settings};
use crate::media::floor::Packet;
use crate::sip::Message;
use crate::support::Set;
use crate::{Captured, ClientDriver};
use bytes::Bytes;
use std::io;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::time::{Instant, timeout_at};

type Command = Box<dyn FnOnce(&mut Client) -> Result<(), CallError> + Send>;

pub(super) struct Radio {
    commands: UnboundedSender<Command>,
    /// What it sends and receives, or why it has stopped.
    tap: UnboundedReceiver<Result<Captured, String>>,
    /// Packets that have not been taken, and what each means.
    packets: Vec<(Captured, String)>,
    /// The SIP messages so far, so that a retransmission to a slow terminal is no surprise.
    seen: Set<Bytes>,
    /// Likewise, what the last floor message of this call meant: that received, and that sent.
    last_floor: [String; 2],
}

impl Radio {
    pub async fn start(settings: Settings) -> io::Result<Self> {
        let mut driver = ClientDriver::connect(settings).await?;
        let ((commands, mut inbox), (failures, tap)) = (unbounded_channel::<Command>(), unbounded_channel());
        let packets = failures.clone();
        driver.set_tap(move |packet| drop(packets.send(Ok(packet))));
        tokio::spawn(async move {
            let why = loop {
                let outcome = tokio::select! {
                    Some(command) = inbox.recv() => command(driver.client()).map_err(|error| error.to_string()),
                    event = driver.next_event() => event.map(drop).map_err(|error| error.to_string()),
                };
                if let Err(why) = outcome {
                    break why;
                }
            };
            let _ = failures.send(Err(why));
        });
        Ok(Self { commands, tap, packets: Vec::new(), seen: Set::default(), last_floor: Default::default() })
    }

    /// If the command fails, so does the next [`take`](Self::take).
    pub fn command(&self, command: impl FnOnce(&mut Client) -> Result<(), CallError> + Send + 'static) {
        let _ = self.commands.send(Box::new(command));
    }

    /// The next packet of a channel in one direction, and what it means; `None` if there is none in time.
    pub async fn take(
        &mut self,
        channel: Option<Channel>,
        is_sent: bool,
        deadline: Instant,
    ) -> Result<Option<(Captured, String)>, String> {
        loop {
            let is_wanted = |(packet, _): &(Captured, String)| packet.channel == channel && packet.is_sent == is_sent;
            if let Some(index) = self.packets.iter().position(is_wanted) {
                return Ok(Some(self.packets.remove(index)));
            }
            let Ok(Some(packet)) = timeout_at(deadline, self.tap.recv()).await else { return Ok(None) };
            let packet = packet?;
            if let Some(meaning) = self.meaning(&packet) {
                self.packets.push((packet, meaning));
            }
        }
    }

    /// A repetition has none, nor has a 100.
    fn meaning(&mut self, packet: &Captured) -> Option<String> {
        let bytes = &packet.bytes;
        match packet.channel {
            None if bytes.starts_with(b"SIP/2.0 100") || !self.seen.insert(bytes.clone()) => None,
            None => {
                if bytes.starts_with(b"INVITE ") {
                    self.last_floor = Default::default();
                }
                Some(Message::parse(bytes.clone()).as_ref().map_or_else(ToString::to_string, label))
            }
            Some(Channel::Floor) => {
                let meaning = Packet::decode(bytes).as_ref().map_or_else(ToString::to_string, floor_label);
                let last = std::mem::replace(&mut self.last_floor[usize::from(packet.is_sent)], meaning.clone());
                (last != meaning).then_some(meaning)
            }
            Some(Channel::Speech) => Some("RTP".into()),
        }
    }
}
