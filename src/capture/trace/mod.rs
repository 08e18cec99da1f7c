//! `mcptt trace`: what happened in a capture, flow by flow.

mod filter;
mod flows;
mod html;
mod json;
mod parties;
mod print;
mod problems;
mod ties;
mod tracker;

pub(crate) use filter::Filter;
pub(super) use flows::title;
pub(super) use tracker::{FlowId, Row, Tracker};

use super::read::{Event, FloorSeen, Source, Summary};
use super::reading::Reading;
use super::{PcapWriter, Secrets, count};
use filter::Choice;
use flows::Flows;
use json::JsonLines;
use std::io::{self, Write};

/// Where the chosen flows go. Any of these can be had from one reading.
#[derive(Debug)]
pub(crate) struct Outputs<Out, File> {
    pub ladders: Option<Out>,
    pub json: Option<Out>,
    pub html: Option<(File, Secrets)>,
    pub capture: Option<File>,
}

struct Trace<Out> {
    tracker: Tracker,
    choice: Choice,
    json: Option<(JsonLines, Out)>,
    flows: Option<Flows>,
    /// Problems that came to light after their lines of JSON had to be written.
    too_late: Summary,
}

/// Gives what there is to say of the capture, and how many messages were chosen.
pub(crate) fn trace<Out: Write, File: Write>(
    source: &mut Source,
    filters: &[Filter],
    outputs: Outputs<Out, File>,
) -> io::Result<(Summary, u64)> {
    let Outputs { ladders, json, html, capture } = outputs;
    let texts = html.as_ref().map(|(_, secrets)| *secrets);
    let mut trace = Trace {
        choice: Choice::make(source, filters)?,
        tracker: Tracker::new(),
        json: json.map(|out| (JsonLines::default(), out)),
        flows: (ladders.is_some() || html.is_some()).then(|| Flows::new(texts)),
        too_late: Summary::default(),
    };
    let mut capture = capture.map(PcapWriter::new).transpose()?;
    let mut chosen = 0;
    let mut summary = source.events(|event| {
        let seen = match event {
            Event::Message(seen) => seen,
            Event::Floor(seen) => {
                trace.add_floor(seen);
                return Ok(());
            }
            Event::Speech(..) | Event::Refused(_) => return Ok(()),
        };
        let reading = seen.message().map(Reading::of);
        let row = trace.tracker.observe(seen, reading.as_ref());
        if trace.choice.has(row.flow) {
            chosen += 1;
            capture.iter_mut().try_for_each(|capture| capture.message(seen))?;
            trace.json.iter_mut().try_for_each(|(lines, _)| lines.add(&row, seen, reading.as_ref()))?;
            if let Some(flows) = &mut trace.flows {
                flows.add(row, seen, reading.as_ref());
            }
        }
        trace.settle()
    })?;
    trace.tracker.finish();
    trace.settle()?;
    capture.map(PcapWriter::finish).transpose()?;
    trace.too_late.warnings().for_each(|warning| summary.conclude(warning));

    if let Some(flows) = trace.flows {
        if flows.left_out > 0 {
            let left_out = count(flows.left_out, "message");
            summary.conclude(format!("too much to draw: the last {left_out} are left out; use a filter, or --json"));
        }
        let start = summary.start.unwrap_or_default();
        if let Some((mut file, _)) = html {
            let warnings: Vec<String> = summary.warnings().chain(summary.error.clone()).collect();
            html::write(&flows, source.name(), start, &warnings, &mut file)?;
            file.flush()?;
        }
        ladders.filter(|_| chosen > 0).map(|mut out| print::print(&flows, start, &mut out)).transpose()?;
    }
    Ok((summary, chosen))
}

impl<Out: Write> Trace<Out> {
    /// Floor control is drawn, and is no part of the JSON or of a saved capture.
    fn add_floor(&mut self, seen: &FloorSeen) {
        if let Some(flows) = &mut self.flows
            && let Some(row) = self.tracker.observe_floor(seen).filter(|row| self.choice.has(row.flow))
        {
            flows.add_floor(row, seen);
        }
    }

    /// Hands out the problems that have come to light, and writes the lines that are now complete.
    fn settle(&mut self) -> io::Result<()> {
        while let Some(late) = self.tracker.next_late() {
            self.flows.iter_mut().for_each(|flows| flows.amend(&late));
            if self.choice.has(late.flow) && self.json.as_mut().is_some_and(|(lines, _)| !lines.amend(&late)) {
                self.too_late.warn(format!("frame {}: {}", late.frame, late.problem.detail));
            }
        }
        self.json.iter_mut().try_for_each(|(lines, out)| lines.write(self.tracker.settled(), out))
    }
}
