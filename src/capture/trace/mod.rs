//! `mcptt trace`: what happened in a capture, flow by flow.

mod correlation;
mod filter;
mod flows;
mod html;
mod json;
mod lanes;
mod parties;
mod print;
mod problems;
mod roles;
mod tracker;

pub(super) use correlation::FlowId;
pub(crate) use filter::Filter;
pub(super) use flows::title;
pub(super) use tracker::{Row, Tracker};

use super::content::Content;
use super::read::{CapturedFloor, Event, Source, Summary};
use super::terminal;
use super::text::{Secrets, count};
use crate::media::call_control::CallControl;
use crate::runtime::{PcapWriter, Tracer};
use filter::Selection;
use flows::Flows;
use json::JsonLines;
use std::io::{self, Write};
use std::time::SystemTime;

pub(crate) const TRACER: Tracer = Tracer { template: html::PAGE, explain };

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
    selection: Selection,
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
        selection: Selection::make(source, filters)?,
        tracker: Tracker::new(),
        json: json.map(|out| (JsonLines::default(), out)),
        flows: (ladders.is_some() || html.is_some()).then(|| Flows::new(texts)),
        too_late: Summary::default(),
    };
    let mut capture = capture.map(PcapWriter::new).transpose()?;
    let mut chosen = 0;
    let mut summary = source.events(|event| {
        let captured = match event {
            Event::Message(captured) => captured,
            Event::Floor(captured) => {
                trace.add_floor(captured);
                return Ok(());
            }
            Event::Bearer(at, hop, control) => {
                if let Some(flows) = &mut trace.flows
                    && let Some(row) = trace.tracker.observe_bearer(*at, *hop, control)
                    && trace.selection.has(row.flow)
                {
                    flows.add_packet(row, Vec::new);
                }
                return Ok(());
            }
            Event::CallControl(captured) => {
                trace.add_call_control(captured);
                return Ok(());
            }
            Event::Speech(..) | Event::Rtcp(..) | Event::Refused(_) | Event::Closed(..) => return Ok(()),
        };
        let content = captured.message().map(Content::of);
        let row = trace.tracker.observe(captured, content.as_ref());
        if let Some((flows, content)) = trace.flows.as_mut().zip(content.as_ref()) {
            flows.roles.learn(&row, captured, content);
        }
        if trace.selection.has(row.flow) {
            chosen += 1;
            if let Some(capture) = &mut capture {
                // In packets of its own, for the original TCP segments may hold other people's messages too.
                let (time, hop) = (SystemTime::UNIX_EPOCH + captured.at.time, &captured.hop);
                capture.payload(time, hop.transport, hop.source, hop.destination, &captured.bytes)?;
            }
            if let Some((lines, _)) = &mut trace.json {
                lines.add(&row, captured, content.as_ref())?;
            }
            if let Some(flows) = &mut trace.flows {
                flows.add(row, captured, content.as_ref());
            }
        }
        trace.write_settled()
    })?;
    trace.tracker.finish();
    trace.write_settled()?;
    if let Some(capture) = capture {
        capture.finish()?;
    }
    for warning in trace.too_late.warnings() {
        summary.warn_once(warning);
    }

    if let Some(flows) = trace.flows {
        if flows.left_out > 0 {
            let left_out = count(flows.left_out, "message");
            summary.warn_once(format!("too much to draw: the last {left_out} are left out; use a filter, or --json"));
        }
        let start = summary.start.unwrap_or_default();
        if let Some((mut file, _)) = html {
            let warnings: Vec<String> = summary.warnings().chain(summary.error.clone()).collect();
            html::write(&flows, source.name(), start, &warnings, &mut file)?;
            file.flush()?;
        }
        if let Some(mut out) = ladders
            && chosen > 0
        {
            print::print(&flows, start, terminal::width(), &mut out)?;
        }
    }
    Ok((summary, chosen))
}

/// The page for an uploaded capture, with its secrets masked.
fn explain(capture: &[u8]) -> Result<Vec<u8>, String> {
    let mut page = Vec::new();
    let outputs =
        Outputs { ladders: None::<io::Sink>, json: None, html: Some((&mut page, Secrets::Masked)), capture: None };
    let outcome = Source::uploaded(capture).and_then(|mut source| trace(&mut source, &[], outputs));
    match outcome.map_err(|error| error.to_string())? {
        (summary, 0) => Err(summary.error.unwrap_or_default()),
        _ => Ok(page),
    }
}

impl<Out: Write> Trace<Out> {
    /// Floor control is drawn, and is no part of the JSON or of a saved capture.
    fn add_floor(&mut self, captured: &CapturedFloor) {
        if let Some(flows) = &mut self.flows
            && let Some(row) = self.tracker.observe_floor(captured).filter(|row| self.selection.has(row.flow))
        {
            flows.add_packet(row, || captured.packet.fields.iter().map(|field| format!("{field:?}")).collect());
        }
    }

    fn add_call_control(&mut self, captured: &CapturedFloor<CallControl>) {
        let row = self.tracker.observe_call_control(captured).filter(|row| self.selection.has(row.flow));
        if let Some((flows, row)) = self.flows.as_mut().zip(row) {
            let identity = match &captured.packet {
                CallControl::Connect(connect) => Some(&connect.identity),
                CallControl::Disconnect(identity, _) => Some(identity),
                CallControl::Acknowledgement(_) => None,
            };
            flows.add_packet(row, || identity.iter().map(|it| format!("Session Identity: {}", it.uri)).collect());
        }
    }

    /// Hands out the problems that have come to light, and writes the lines that are now complete.
    fn write_settled(&mut self) -> io::Result<()> {
        while let Some(late) = self.tracker.next_late() {
            if let Some(flows) = &mut self.flows {
                flows.amend(&late);
            }
            if let Some((lines, _)) = &mut self.json
                && self.selection.has(late.flow)
                && !lines.amend(&late)
            {
                self.too_late.warn(format!("frame {}: {}", late.frame, late.problem.detail));
            }
        }
        if let Some((lines, out)) = &mut self.json {
            lines.write(self.tracker.settled(), out)?;
        }
        Ok(())
    }
}
