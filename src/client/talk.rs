//! Floor control and speech in a call: the user's commands, and the datagrams that arrive.

use super::calls::{CallError, Phase};
use super::event::{EventKind, Id};
use super::floor::FloorParticipant;
use super::speech::{Received, SpeechFrame};
use super::{Channel, Client, Output};
use crate::media::floor::{Kind, Packet};
use bytes::Bytes;
use std::net::SocketAddr;

const MAX_EARLY_FLOOR: usize = 16;

impl Client {
    /// Presses the button. A [`FloorEvent`](super::FloorEvent) tells the outcome.
    pub fn request_floor(&mut self, call: Id) -> Result<(), CallError> {
        let (now, priority) = (self.sip.now(), self.settings.floor_priority);
        self.with_floor(call, |floor| floor.request(now, priority))
    }

    /// Lets go of the floor, or withdraws a request for it.
    pub fn release_floor(&mut self, call: Id) -> Result<(), CallError> {
        let now = self.sip.now();
        self.with_floor(call, |floor| floor.release(now))
    }

    /// Asks where our request is in the queue, if it is queued.
    pub fn ask_queue_position(&mut self, call: Id) -> Result<(), CallError> {
        let now = self.sip.now();
        self.with_floor(call, |floor| floor.ask_position(now))
    }

    /// Whether the floor is ours, as it is unasked in a call in which we are listened to.
    pub fn has_floor(&self, call: Id) -> bool {
        self.calls.get(&call).is_some_and(|call| call.floor.has_permission())
    }

    /// Sends one frame of speech at once; the caller sets the pace.
    pub fn talk(&mut self, call: Id, frame: &SpeechFrame) -> Result<(), CallError> {
        let now = self.sip.now();
        let call = self.call_mut(call)?;
        let media = call.media.filter(|_| call.is_up()).ok_or(CallError::NotUp)?;
        if media.floor.is_some() && !call.floor.has_permission() {
            return Err(CallError::NoPermission);
        }
        let bytes = call.sender.packet(now, media.payload_type, media.octet_aligned, frame);
        self.outbox.push_back(Output::Datagram { channel: Channel::Speech, to: media.speech, bytes });
        Ok(())
    }

    pub(super) fn on_speech(&mut self, from: SocketAddr, bytes: &[u8], by_multicast: bool) {
        let found = self
            .calls
            .iter()
            .find_map(|(id, call)| Some((*id, call.media.filter(|media| call.is_up() && media.speech == from)?)));
        if let Some((call, media)) = found
            && let Some(Received { ssrc, sequence, timestamp, frames }) =
                Received::read(bytes, media.octet_aligned && !by_multicast)
            && self.reception.is_first_copy((ssrc, sequence, timestamp))
        {
            self.emit(EventKind::Speech { call, ssrc, sequence, timestamp, frames }, None);
        }
    }

    pub(super) fn on_floor(&mut self, from: SocketAddr, bytes: &[u8]) {
        let (now, Ok(packet)) = (self.sip.now(), Packet::decode(bytes)) else { return };
        let Some((&id, call)) = self.calls.iter_mut().find(|(_, call)| call.floor_address() == Some(from)) else {
            if self.calls.values().any(|call| matches!(call.phase, Phase::Calling(_))) {
                self.early_floor.push_back((from, Bytes::copy_from_slice(bytes)));
                self.early_floor.drain(..self.early_floor.len().saturating_sub(MAX_EARLY_FLOOR));
            }
            return;
        };
        if packet.kind == Kind::Granted && !call.floor.has_permission() {
            call.sender.ssrc = packet.speech_ssrc().copied().unwrap_or(call.sender.ssrc);
            call.sender.is_first = true;
        }
        call.floor.receive(now, &packet, call.sender.ssrc);
        self.flush_floor(id);
    }

    pub(super) fn repeat_floor_messages(&mut self) {
        let now = self.sip.now();
        for id in self.calls() {
            if let Some(call) = self.calls.get_mut(&id) {
                call.floor.handle_timeout(now);
            }
            self.flush_floor(id);
        }
    }

    fn with_floor(&mut self, id: Id, act: impl FnOnce(&mut FloorParticipant)) -> Result<(), CallError> {
        let call = self.call_mut(id)?;
        call.floor_address().ok_or(if call.is_up() { CallError::NoFloorControl } else { CallError::NotUp })?;
        act(&mut call.floor);
        self.flush_floor(id);
        Ok(())
    }

    fn flush_floor(&mut self, id: Id) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let (packets, events) = (std::mem::take(&mut call.floor.packets), std::mem::take(&mut call.floor.events));
        if let Some(to) = call.floor_address() {
            for packet in packets {
                let bytes = packet.encode_as(call.sender.ssrc);
                self.outbox.push_back(Output::Datagram { channel: Channel::Floor, to, bytes });
            }
        }
        for floor in events {
            self.emit(EventKind::Floor { call: id, floor }, None);
        }
    }
}
