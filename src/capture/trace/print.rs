//! The list of flows, and a ladder for each, as text.

use super::flows::{Flow, Flows};
use super::lanes::Lanes;
use super::problems::Kind;
use crate::capture::ladder::Ladder;
use crate::capture::terminal::write_wrapped;
use crate::capture::text::count;
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

const LADDER_HEADING: &str = " frame      time ";
/// The lanes close up before the labels get less than this share of the line.
const LABEL_SHARE: usize = 3;

/// `start` is when the capture's first message passed. No line is longer than `width`.
pub(super) fn print(flows: &Flows, start: Duration, width: usize, out: &mut impl Write) -> io::Result<()> {
    let messages = flows.iter().flat_map(|(_, flow)| &flow.steps).filter(|step| step.is_sip).count() as u64;
    let troubled = flows.iter().filter(|(_, flow)| !flow.problems().is_empty()).count();
    let totals = format!(
        "{} in {}, {troubled} with problems. Times are seconds from {}.",
        count(messages, "SIP message"),
        count(flows.iter().len() as u64, "flow"),
        humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + start),
    );
    write_wrapped(out, width, "", "", &totals)?;
    writeln!(out, "\n flow  frame      time")?;
    for (id, flow) in flows.iter() {
        let frame = flow.steps.first().map_or(0, |step| step.row.at.frame);
        let lead = format!("{id:>5} {frame:>6} {:>9.3}  ", seconds(flow.start(), start));
        write_wrapped(out, width, &lead, &" ".repeat(lead.len() + 2), &overview(flow))?;
    }
    let proxies: Vec<String> = flows.roles.proxies().map(|(name, address)| format!("{name} is {address}")).collect();
    if !proxies.is_empty() {
        writeln!(out)?;
        write_wrapped(out, width, "Proxies: ", "  ", &proxies.join(", "))?;
    }
    for (id, flow) in flows.iter() {
        writeln!(out)?;
        write_wrapped(out, width, &format!("Flow {id}: "), "  ", &flow.title)?;
        writeln!(out)?;
        ladder(flow, &Lanes::of(flow, &flows.roles), start, width, out)?;
    }
    Ok(())
}

fn overview(flow: &Flow) -> String {
    let outcome = flow.outcome.as_ref().map(|outcome| format!(" → {outcome}")).unwrap_or_default();
    match flow.problems().join(", ") {
        none if none.is_empty() => format!("{}{outcome}", flow.title),
        problems => format!("{}{outcome}  ! {problems}", flow.title),
    }
}

fn ladder(flow: &Flow, lanes: &Lanes, start: Duration, width: usize, out: &mut impl Write) -> io::Result<()> {
    let ladder = Ladder::new(&lanes.names).within(width - LADDER_HEADING.len() - width / LABEL_SHARE);
    let blank = " ".repeat(LADDER_HEADING.len());
    for (at, line) in ladder.heading().lines().enumerate() {
        let names = line.trim_start();
        let indent = &line[..line.len() - names.len()];
        let lead = if at == 0 { LADDER_HEADING } else { &blank };
        write_wrapped(out, width, &format!("{lead}{indent}"), &format!("{blank}{indent}"), names)?;
    }
    let lifelines = format!("{blank}{}  ", ladder.row(0, 0));
    for (step, arrow) in flow.steps.iter().zip(&lanes.arrows) {
        let (frame, time) = (step.row.at.frame, seconds(step.row.at.time, start));
        let mut label = arrow.label.clone();
        for problem in &step.row.problems {
            // The label of a refusal has said the rest.
            label.extend(["  ! ", if problem.kind == Kind::Refused { "refused" } else { &problem.detail }]);
        }
        let lead = format!("{frame:>6} {time:>9.3} {}", ladder.row(arrow.from, arrow.to));
        write_wrapped(out, width, &lead, &lifelines, &label)?;
    }
    Ok(())
}

/// Packets from several interfaces are not always in order, so it may be negative.
pub(super) fn seconds(time: Duration, start: Duration) -> f64 {
    time.as_secs_f64() - start.as_secs_f64()
}
