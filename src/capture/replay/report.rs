//! What a replay prints: each decision if asked for, and the first difference in each flow.

use super::driver::Decision;
use super::floor::Recipient;
use super::outbox::Sent;
use crate::body::identity::short_name;
use crate::capture::content::Content;
use crate::capture::floor::floor_label;
use crate::capture::label::label;
use crate::capture::read::{Captured, Keys};
use crate::capture::text::{self, Secrets, count, line};
use crate::capture::trace::{FlowId, Row, title};
use crate::media::floor::Packet;
use crate::sip::{Message, Name};
use crate::support::recent::{Recent, digest};
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::Arc;

const MAX_FLOWS: usize = 100_000;
/// Differences in further flows are only counted.
const MAX_SHOWN: usize = 200;
const SIDES: [&str; 2] = ["recorded", "replayed"];

#[derive(Debug)]
pub(super) enum Difference<'a> {
    /// With the first line that only the recorded message has, and that only the core's has.
    Changed(&'a Row, &'a Captured, &'a Sent, [Option<String>; 2]),
    Missing(&'a Row, &'a Captured),
    Extra(&'a Sent),
}

#[derive(Debug)]
struct Finding {
    /// By the frame of its cause, then by the order in which the core acted.
    rank: (u64, u64),
    frame: u64,
    text: String,
}

#[derive(Debug, Default)]
struct FlowSummary {
    title: String,
    /// The last that the core gave in this flow.
    reasons: Arc<[String]>,
}

#[derive(Debug)]
pub(super) struct Report<W> {
    out: W,
    secrets: Secrets,
    explains: bool,
    flows: Recent<FlowSummary>,
    findings: BTreeMap<FlowId, Finding>,
    /// By flow.
    differs: Vec<bool>,
    /// The heading of the input that the core is about to get.
    heading: Option<String>,
    pub received: u64,
    pub compared: u64,
    pub floor_compared: u64,
    pub before_the_start: u64,
    pub after_the_end: u64,
}

impl<W: Write> Report<W> {
    pub fn new(out: W, secrets: Secrets, explains: bool) -> Self {
        let (flows, findings, differs) = (Recent::new(MAX_FLOWS), BTreeMap::new(), Vec::new());
        Self {
            out,
            secrets,
            explains,
            flows,
            findings,
            differs,
            heading: None,
            received: 0,
            compared: 0,
            floor_compared: 0,
            before_the_start: 0,
            after_the_end: 0,
        }
    }

    /// The findings must decide the exit status, so a closed pipe does not end the replay.
    pub fn say(&mut self, text: &str) -> io::Result<()> {
        writeln!(self.out, "{text}")
            .or_else(|error| if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })
    }

    pub fn name_flow(&mut self, row: &Row, content: Option<&Content<'_>>) {
        self.flows.get_or(digest(row.flow), || FlowSummary { title: title(row, content), ..FlowSummary::default() });
    }

    pub fn input(&mut self, row: &Row, keys: &Keys<'_>) {
        self.received += 1;
        self.heading = self.explains.then(|| {
            let sender = row.parties.as_ref().map_or(row.hop.source.to_string(), |(from, _)| from.to_string());
            let answers = keys.status.map(|_| format!(" to {}", line(keys.method))).unwrap_or_default();
            format!("\nframe {}, flow {}, from {sender}: {}{answers}", row.at.frame, row.flow, row.label)
        });
    }

    pub fn decision(&mut self, Decision { cause, by_timer, reasons, sent }: &Decision) -> io::Result<()> {
        if let Some(about) = self.flows.get(digest(cause.flow)).filter(|_| !cause.reasons.is_empty()) {
            about.reasons = cause.reasons.clone();
        }
        if !self.explains {
            return Ok(());
        }
        let timer = by_timer.then(|| format!("\na timer after frame {}, flow {}", cause.at.frame, cause.flow));
        let heading = timer.or_else(|| self.heading.take());
        let reasons = reasons.iter().map(|reason| format!("  why    {reason}"));
        let actions = sent.iter().map(|message| format!("  sends  {}", addressed(message)));
        for text in heading.into_iter().chain(reasons).chain(actions) {
            self.say(&text)?;
        }
        Ok(())
    }

    pub fn differ(&mut self, difference: Difference<'_>) {
        let (flow, frame, rank) = match difference {
            Difference::Changed(row, _, ours, _) => (row.flow, row.at.frame, (ours.cause.at.frame, ours.serial)),
            Difference::Missing(row, _) => (row.flow, row.at.frame, (row.at.frame, 0)),
            Difference::Extra(ours) => (ours.cause.flow, ours.cause.at.frame, (ours.cause.at.frame, ours.serial)),
        };
        if self.mark(flow, rank) {
            let text = self.describe(flow, frame, difference);
            self.findings.insert(flow, Finding { rank, frame, text });
        }
    }

    /// `packets` are the recorded floor control message and the core's.
    pub fn differ_on_floor(&mut self, recipient: &Recipient, frame: u64, packets: [Option<&Packet>; 2]) {
        let describe = |packet: &Packet| (floor_label(packet), format!("{:?}", packet.fields));
        self.differ_on_packet(recipient, frame, packets.map(|packet| packet.map(describe)));
    }

    /// Each side has a label, and any details to show if the labels are the same.
    pub fn differ_on_packet(&mut self, recipient: &Recipient, frame: u64, packets: [Option<(String, String)>; 2]) {
        let Recipient { flow, name } = recipient;
        let rank = (frame, u64::MAX);
        if !self.mark(*flow, rank) {
            return;
        }
        let mut text = self.heading(*flow, frame, packets[0].is_some());
        let labels = packets.each_ref().map(|packet| packet.as_ref().map(|(label, _)| format!("{label} (to {name})")));
        for ((side, label), packet) in SIDES.into_iter().zip(&labels).zip(packets) {
            text += &format!("  {side}  {}\n", label.as_deref().unwrap_or("nothing"));
            if let Some((_, details)) = packet.filter(|(_, details)| labels[0] == labels[1] && !details.is_empty()) {
                text += &format!("            {}\n", line(details));
            }
        }
        self.findings.insert(*flow, Finding { rank, frame, text: text.trim_end().into() });
    }

    /// A recorded packet that the core has not sent.
    pub fn lacks_packet(&mut self, Row { flow, at, label, .. }: &Row) {
        let (rank, frame) = ((at.frame, u64::MAX), at.frame);
        if self.mark(*flow, rank) {
            let text = format!("{}  {}  {label}\n  {}  nothing", self.heading(*flow, frame, true), SIDES[0], SIDES[1]);
            self.findings.insert(*flow, Finding { rank, frame, text });
        }
    }

    /// Prints the findings, and gives the number of flows that differ.
    pub fn finish(mut self) -> io::Result<u64> {
        let mut findings: Vec<Finding> = std::mem::take(&mut self.findings).into_values().collect();
        findings.sort_unstable_by_key(|finding| (finding.rank, finding.frame));
        for finding in &findings {
            self.say(&finding.text)?;
        }
        let differing = self.differs.iter().filter(|differs| **differs).count();
        let notes = [
            ((differing - findings.len()) as u64, "flow", "with differences not shown"),
            (self.before_the_start, "message", "left out, of dialogs that began before the capture"),
            (self.after_the_end, "message", "of the core not compared, because the capture ends first"),
            (self.floor_compared, "floor control message", "compared"),
        ];
        self.say("")?;
        for (number, noun, what) in notes.into_iter().filter(|(number, ..)| *number > 0) {
            self.say(&format!("{} {what}.", count(number, noun)))?;
        }
        let verdict = if differing == 0 {
            "no difference".into()
        } else {
            format!("differences in {}", count(differing as u64, "flow"))
        };
        self.say(&format!("Replayed {} and compared {}: {verdict}.", count(self.received, "message"), self.compared))?;
        Ok(differing as u64)
    }

    /// Notes that a flow differs. Gives whether this is the difference to show for it.
    fn mark(&mut self, flow: FlowId, rank: (u64, u64)) -> bool {
        self.differs.resize(self.differs.len().max(flow + 1), false);
        self.differs[flow] = true;
        self.findings.get(&flow).map_or(self.findings.len() < MAX_SHOWN, |known| rank < known.rank)
    }

    fn heading(&mut self, flow: FlowId, frame: u64, is_recorded: bool) -> String {
        let title = &self.flows.get_or(digest(flow), FlowSummary::default).title;
        format!("\nFlow {flow} differs {} frame {frame}: {title}\n", if is_recorded { "at" } else { "after" })
    }

    fn describe(&mut self, flow: FlowId, frame: u64, difference: Difference<'_>) -> String {
        let (recorded, ours, lines) = match difference {
            Difference::Changed(_, captured, ours, lines) => (Some(captured), Some(ours), lines),
            Difference::Missing(_, captured) => (Some(captured), None, [None, None]),
            Difference::Extra(ours) => (None, Some(ours), [None, None]),
        };
        let earlier = self.findings.values().map(|finding| finding.frame).min().filter(|first| *first < frame);
        let mut text = self.heading(flow, frame, recorded.is_some());
        let about = self.flows.get_or(digest(flow), FlowSummary::default);

        let labels = [recorded.and_then(Captured::message), ours.map(|ours| &ours.message)]
            .map(|message| message.map(addressed));
        for ((side, label), differing) in SIDES.into_iter().zip(&labels).zip(lines) {
            text += &format!("  {side}  {}\n", label.as_deref().unwrap_or("nothing"));
            if let Some(differing) = differing.filter(|_| labels[0] == labels[1]) {
                let shown = if self.secrets == Secrets::Masked { text::masked(&differing) } else { differing };
                text += &format!("            {}\n", line(shown));
            }
        }
        let reasons = ours.map_or(&about.reasons, |ours| &ours.cause.reasons);
        text.extend(reasons.iter().map(|reason| format!("  why       {reason}\n")));
        if let Some(first) = earlier.filter(|_| reasons.is_empty()) {
            text +=
                &format!("  why       the core gave no reason; it may follow from the difference at frame {first}\n");
        }
        for (side, bytes) in [
            ("Recorded", recorded.map(|captured| &captured.bytes)),
            ("Replayed", ours.map(|ours| ours.transmit.bytes())),
        ] {
            let Some(bytes) = bytes else { continue };
            text += &format!("\n  {side}:\n");
            text.extend(
                text::message(bytes, self.secrets)
                    .lines()
                    .map(|line| format!("  │ {line}").trim_end().to_owned() + "\n"),
            );
        }
        text.trim_end().into()
    }
}

/// The label of a message from the server, and whom it is for.
fn addressed(message: &Message) -> String {
    let name = if message.method().is_some() { Name::To } else { Name::From };
    let recipient = message.address(name).map_or("", |address| short_name(address.uri().base()));
    format!("{} (to {})", label(message), line(recipient))
}
