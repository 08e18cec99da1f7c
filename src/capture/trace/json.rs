//! `trace --json`: a line for each message, in the order of the capture.

use super::correlation::FlowId;
use super::problems::{LateProblem, Problem};
use super::tracker::Row;
use crate::capture::content::Content;
use crate::capture::read::Captured;
use crate::capture::text::line;
use crate::sip::flow::Transport;
use crate::support::Text;
use serde::Serialize;
use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::SystemTime;

/// How many bytes of output may wait for the answer to an earlier request.
const MAX_HELD: usize = 24 << 20;

/// These names are a promise; `docs/reference/captures.md` describes them. `problems` is added last.
#[derive(Serialize)]
struct Fields<'a> {
    frame: u64,
    time: &'a str,
    transport: Transport,
    source: String,
    destination: String,
    flow: FlowId,
    call_id: Option<String>,
    method: Option<String>,
    status: Option<u16>,
    warning: Option<u16>,
    label: &'a str,
}

/// A line is held back until it is known whether its message was answered.
#[derive(Debug, Default)]
pub(super) struct JsonLines {
    held: VecDeque<Held>,
    held_bytes: usize,
    scratch: Vec<u8>,
}

#[derive(Debug)]
struct Held {
    index: u64,
    /// The object, less its closing brace.
    fields: Box<[u8]>,
    problems: Vec<Problem>,
}

impl JsonLines {
    pub fn add(&mut self, row: &Row, captured: &Captured, content: Option<&Content<'_>>) -> io::Result<()> {
        let (keys, text) = (captured.keys(), |text: &str| (!text.is_empty()).then(|| line(text)));
        let fields = Fields {
            frame: row.at.frame,
            time: &humantime::format_rfc3339_micros(SystemTime::UNIX_EPOCH + row.at.time).to_string(),
            transport: row.hop.transport,
            source: row.hop.source.joined(),
            destination: row.hop.destination.joined(),
            flow: row.flow,
            call_id: text(keys.call_id),
            method: text(keys.method),
            status: keys.status,
            warning: content.and_then(Content::warning_number),
            label: &row.label,
        };
        self.scratch.clear();
        serde_json::to_writer(&mut self.scratch, &fields)?;
        self.scratch.pop();
        let held = Held { index: row.index, fields: self.scratch[..].into(), problems: row.problems.clone() };
        self.held_bytes += held.size();
        self.held.push_back(held);
        Ok(())
    }

    /// Gives `false` if the line has already been written.
    pub fn amend(&mut self, late: &LateProblem) -> bool {
        let Ok(at) = self.held.binary_search_by_key(&late.index, |held| held.index) else { return false };
        self.held_bytes -= self.held[at].size();
        self.held[at].problems.push(late.problem.clone());
        self.held_bytes += self.held[at].size();
        true
    }

    /// Writes the lines before the index `settled`, and any that there is no room to hold.
    pub fn write(&mut self, settled: u64, out: &mut impl Write) -> io::Result<()> {
        while let Some(held) = self.held.pop_front_if(|held| held.index < settled || self.held_bytes > MAX_HELD) {
            self.held_bytes -= held.size();
            out.write_all(&held.fields)?;
            out.write_all(b",\"problems\":")?;
            serde_json::to_writer(&mut *out, &held.problems)?;
            out.write_all(b"}\n")?;
        }
        Ok(())
    }
}

impl Held {
    fn size(&self) -> usize {
        let problems = self.problems.iter().map(|problem| size_of::<Problem>() + problem.detail.len());
        size_of::<Self>() + self.fields.len() + problems.sum::<usize>()
    }
}
