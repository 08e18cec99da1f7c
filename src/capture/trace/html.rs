//! `trace --html`: one page that needs nothing else.
//!
//! The capture's text goes in as JSON data, and the page's script shows it only as text nodes.

use super::flows::Flows;
use super::lanes::{Arrow, Lanes};
use super::print::seconds;
use crate::capture::text::line;
use serde_json::json;
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

pub(super) const PAGE: &str = include_str!("page.html");
const PLACEHOLDER: &str = "@DATA@";

pub(super) fn write(
    flows: &Flows,
    name: &str,
    start: Duration,
    warnings: &[String],
    out: &mut impl Write,
) -> io::Result<()> {
    let (before, after) = PAGE.split_once(PLACEHOLDER).expect("the page has a place for its data");
    let began = humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + start).to_string();
    write!(out, "{before}[{}", embedded(&json!({ "name": line(name), "start": began, "warnings": warnings })))?;
    for (id, flow) in flows.iter() {
        let lanes = Lanes::of(flow, &flows.roles);
        let steps = flow.steps.iter().zip(lanes.arrows).map(|(step, Arrow { from, to, label })| {
            let row = &step.row;
            json!({
                "frame": row.at.frame, "time": format!("{:.3}", seconds(row.at.time, start)),
                "from": from, "to": to, "label": label, "problems": row.problems, "text": step.text,
                "sip": step.is_sip,
                "hop": format!("{} → {} over {}", row.hop.source, row.hop.destination, row.hop.transport.via_name()),
            })
        });
        let flow = json!({
            "id": id, "title": flow.title, "outcome": flow.outcome, "problems": flow.problems(),
            "columns": lanes.names, "steps": steps.collect::<Vec<_>>(),
        });
        write!(out, ",\n{}", embedded(&flow))?;
    }
    write!(out, "]{after}")
}

/// With no `<` in it, nothing can end the script element that holds it, or open a comment there.
fn embedded(value: &serde_json::Value) -> String {
    value.to_string().replace('<', "\\u003c")
}
