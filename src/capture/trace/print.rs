//! The list of flows, and a ladder for each, as text.

use super::flows::{Flow, Flows};
use super::problems::Kind;
use crate::capture::{Ladder, count};
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

/// `start` is when the capture's first message passed.
pub(super) fn print(flows: &Flows, start: Duration, out: &mut impl Write) -> io::Result<()> {
    let messages = flows.iter().flat_map(|(_, flow)| &flow.steps).filter(|step| step.is_sip).count() as u64;
    let troubled = flows.iter().filter(|(_, flow)| !flow.problems().is_empty()).count();
    writeln!(
        out,
        "{} in {}, {troubled} with problems. Times are seconds from {}.\n\n flow  frame      time",
        count(messages, "SIP message"),
        count(flows.iter().len() as u64, "flow"),
        humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + start),
    )?;
    for (id, flow) in flows.iter() {
        let frame = flow.steps.first().map_or(0, |step| step.row.at.frame);
        write!(out, "{id:>5} {frame:>6} {:>9.3}  {}", seconds(flow.start(), start), flow.title)?;
        flow.outcome.iter().try_for_each(|outcome| write!(out, " → {outcome}"))?;
        match flow.problems().join(", ") {
            none if none.is_empty() => writeln!(out)?,
            problems => writeln!(out, "  ! {problems}")?,
        }
    }
    flows.iter().try_for_each(|(id, flow)| {
        writeln!(out, "\nFlow {id}: {}\n", flow.title)?;
        ladder(flow, start, out)
    })
}

fn ladder(flow: &Flow, start: Duration, out: &mut impl Write) -> io::Result<()> {
    let layout = flow.layout();
    let ladder = Ladder::new(&layout.columns);
    writeln!(out, " frame      time {}", ladder.heading())?;
    for (step, (from, to, label)) in flow.steps.iter().zip(&layout.arrows) {
        let arrow = ladder.arrow(&layout.columns[*from], &layout.columns[*to], label);
        write!(out, "{:>6} {:>9.3} {arrow}", step.row.at.frame, seconds(step.row.at.time, start))?;
        for problem in &step.row.problems {
            // The label of a refusal has said the rest.
            write!(out, "  ! {}", if problem.kind == Kind::Refused { "refused" } else { &problem.detail })?;
        }
        writeln!(out)?;
    }
    Ok(())
}

/// Packets from several interfaces are not always in order, so it may be negative.
pub(super) fn seconds(time: Duration, start: Duration) -> f64 {
    time.as_secs_f64() - start.as_secs_f64()
}
