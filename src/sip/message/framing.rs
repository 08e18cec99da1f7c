//! Cuts a byte stream into messages (RFC 3261 §18.3) and keep-alives (RFC 5626 §3.5.1).

use super::lexical::lines;
use super::{Name, parse};
use crate::support::has_pair;
use bytes::{Buf, Bytes, BytesMut};
use std::borrow::Cow;

/// One unit of a stream.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Frame {
    Message(Bytes),
    /// Two empty lines, which ask for one in reply.
    Ping,
    /// The head of a message whose end cannot be found or is too far away. It may be enough to
    /// address a refusal. What follows stays in the buffer, but is not known to begin a message.
    Broken(Bytes),
}

/// Holds the unfinished end of a stream. No byte is searched twice, however finely it arrives.
#[derive(Debug)]
pub(crate) struct Framer {
    buffer: BytesMut,
    max_bytes: usize,
    state: State,
}

#[derive(Debug, Clone, Copy)]
enum State {
    Between { empty_lines: u8 },
    Head { searched: usize },
    Body { total: usize },
}

impl Framer {
    pub fn new(max_bytes: usize) -> Self {
        Self { buffer: BytesMut::new(), max_bytes, state: State::Between { empty_lines: 0 } }
    }

    /// Where to append what is read.
    pub fn buffer(&mut self) -> &mut BytesMut {
        &mut self.buffer
    }

    /// Whether a message has begun and is not yet whole.
    pub fn is_mid_message(&self) -> bool {
        !matches!(self.state, State::Between { .. })
    }

    /// The next whole frame. Call it until it gives `None`, or [`Frame::Broken`].
    pub fn next_frame(&mut self) -> Option<Frame> {
        loop {
            self.state = match self.state {
                State::Between { empty_lines: 2 } => return self.finish(Frame::Ping),
                State::Between { empty_lines } => match *self.buffer.first()? {
                    byte @ (b'\r' | b'\n') => {
                        self.buffer.advance(1);
                        State::Between { empty_lines: empty_lines + u8::from(byte == b'\n') }
                    }
                    _ => State::Head { searched: 0 },
                },
                State::Head { searched } => match parse::head_end(&self.buffer, searched) {
                    Some((_, head)) => match self.total_length(head) {
                        Some(total) => State::Body { total },
                        None => return self.broken(head),
                    },
                    None if self.buffer.len() > self.max_bytes => return self.broken(self.buffer.len()),
                    None => {
                        self.state = State::Head { searched: self.buffer.len().saturating_sub(2) };
                        return None;
                    }
                },
                State::Body { total } if self.buffer.len() < total => return None,
                State::Body { total } => {
                    let message = self.buffer.split_to(total).freeze();
                    return self.finish(Frame::Message(message));
                }
            };
        }
    }

    fn finish(&mut self, frame: Frame) -> Option<Frame> {
        self.state = State::Between { empty_lines: 0 };
        Some(frame)
    }

    fn broken(&mut self, head: usize) -> Option<Frame> {
        let head = self.buffer.split_to(head).freeze();
        self.finish(Frame::Broken(head))
    }

    fn total_length(&self, head: usize) -> Option<usize> {
        let bytes = &self.buffer[..head];
        let mut text = str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed);
        if has_pair(bytes, |first, second| (first == b'\n') & ((second == b' ') | (second == b'\t'))) {
            text = parse::unfold(&text).into();
        }
        let fields = lines(&text).filter(|line| line.starts_with(['C', 'c', 'L', 'l'])).filter_map(parse::field);
        let lengths = fields.filter(|(name, _)| Name::lookup(name) == Some(Name::ContentLength));
        let body = parse::content_length(lengths.map(|(_, value)| value)).ok()??;
        head.checked_add(body).filter(|total| *total <= self.max_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frames(chunks: &[&[u8]], max_bytes: usize) -> Vec<Frame> {
        let mut framer = Framer::new(max_bytes);
        let mut frames = Vec::new();
        for chunk in chunks {
            framer.buffer().extend_from_slice(chunk);
            frames.extend(std::iter::from_fn(|| framer.next_frame()));
        }
        frames
    }

    #[test]
    fn every_message_is_delivered_once_wherever_the_cuts_fall() {
        let first = "MESSAGE sip:a@h SIP/2.0\r\nContent-Length: 6\r\n\r\n\r\n\r\nab";
        let second = "SIP/2.0 200 OK\r\nl:\r\n 0\r\n\r\n";
        let stream = format!("\r\n{first}\r\n\r\n{second}{first}").into_bytes();
        let message = |text: &'static str| Frame::Message(text.into());
        let expected = [message(first), Frame::Ping, message(second), message(first)];
        for a in 0..stream.len() {
            for b in a..stream.len() {
                assert_eq!(frames(&[&stream[..a], &stream[a..b], &stream[b..]], 1000), expected, "{a} {b}");
            }
        }
    }

    #[test]
    fn a_message_without_a_usable_length_breaks_the_stream() {
        for fields in ["l: -1", "l: 1\r\nl: 2", "X: no length", "l: 990", "l: 18446744073709551615"] {
            let head = format!("BYE sip:a@h SIP/2.0\r\n{fields}\r\n\r\n");
            assert_eq!(frames(&[head.as_bytes(), b""], 1000), [Frame::Broken(head.clone().into())]);
        }
    }

    #[test]
    fn an_endless_head_is_cut_off_at_the_limit() {
        assert_eq!(frames(&[&[b'a'; 100]], 100), []);
        assert!(matches!(frames(&[&[b'a'; 100], b"a"], 100)[..], [Frame::Broken(_)]));
    }
}
