//! What the demo's clients do in a call: ask for the floor, talk and listen.

use super::radio::Channel;
use super::stage::{Outcome, SERVER, Stage};
use crate::capture::floor_label;
use crate::cli::Failure;
use crate::media::floor::{Kind, Packet};

impl Stage<'_> {
    pub fn signal(&mut self, who: &'static str, kind: Kind) -> Outcome {
        let packet = self.radio(who).floor_message(kind);
        self.transmit(who, Channel::Floor, &packet.encode(), &floor_label(&packet))
    }

    /// Takes each client's next floor message, which must mean just this. The server repeats some
    /// while a slow terminal keeps us waiting, and those are passed over.
    pub fn hear(&mut self, clients: &[&'static str], meaning: &str) -> Outcome {
        for who in clients {
            let (bytes, label) = loop {
                let bytes = self.pick_up(who, Channel::Floor, meaning)?;
                let label =
                    Packet::decode(&bytes).map_or_else(|fault| fault.to_string(), |packet| floor_label(&packet));
                if std::mem::replace(&mut self.radio(who).last_heard, label.clone()) != label {
                    break (bytes, label);
                }
            };
            self.draw_arrival(who, Channel::Floor, &bytes, &label)?;
            if label != meaning {
                return Err(Failure::Found(format!("{who} expected \"{meaning}\", but got \"{label}\"")));
            }
        }
        Ok(())
    }

    /// Sends one packet of speech, which each listener must get unchanged.
    pub fn speak(&mut self, who: &'static str, listeners: &[&'static str]) -> Outcome {
        let (packet, label) = (self.radio(who).speech(), format!("RTP: {who}'s speech"));
        self.transmit(who, Channel::Speech, &packet, &label)?;
        for listener in listeners {
            if self.pick_up(listener, Channel::Speech, &label)? != packet {
                return Err(Failure::Found(format!("{listener} heard something other than {who}'s speech")));
            }
            self.draw_arrival(listener, Channel::Speech, &packet, &label)?;
        }
        Ok(())
    }

    fn transmit(&mut self, who: &'static str, channel: Channel, bytes: &[u8], label: &str) -> Outcome {
        let socket = self.radio(who).socket(channel);
        socket.send(bytes)?;
        let (client, server) = (socket.local_addr()?, socket.peer_addr()?);
        self.draw((who, client), (SERVER, server), bytes, label)
    }

    fn pick_up(&mut self, who: &'static str, channel: Channel, expected: &str) -> Outcome<Vec<u8>> {
        let mut buffer = [0; 2048];
        let length = self.radio(who).socket(channel).recv(&mut buffer);
        let length = length.map_err(|_| Failure::Found(format!("{who} expected \"{expected}\", but nothing came")))?;
        Ok(buffer[..length].into())
    }

    fn draw_arrival(&mut self, who: &'static str, channel: Channel, bytes: &[u8], label: &str) -> Outcome {
        let socket = self.radio(who).socket(channel);
        let (client, server) = (socket.local_addr()?, socket.peer_addr()?);
        self.draw((SERVER, server), (who, client), bytes, label)
    }
}
