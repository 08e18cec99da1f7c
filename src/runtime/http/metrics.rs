//! `/metrics`. The core only counts; the text is made here, from a copy of its counts.

use super::request::Request;
use super::response;
use crate::runtime::Counters;
use crate::runtime::operations::{Operations, Queue};
use crate::runtime::refusal::Refusal;
use crate::runtime::sources::FetchCounts;
use crate::service::core::Counts;
use crate::sip::Method;
use crate::sip::transaction::Tally;
use axum::http::StatusCode;
use axum::response::Response;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Debug)]
struct Reading {
    is_standby: bool,
    ready_standbys: usize,
    counts: Counts,
    tally: Tally,
    store_lag: Duration,
    certificate_expiry: Option<SystemTime>,
    keys_fetched: Option<u64>,
    overflowed: u64,
    flooded: u64,
    media_drops: Vec<(&'static str, u64)>,
    counters: Arc<Counters>,
}

/// Metrics for Prometheus
#[utoipa::path(
    get, path = "/metrics",
    responses((status = OK, description = "Done", body = String, content_type = "application/openmetrics-text"))
)]
pub(super) async fn metrics(request: Request) -> Result<Response, Refusal> {
    let text = request.run(Queue::Probe, |operations, _| scrape(operations)).await?;
    Ok(response::text(StatusCode::OK, MEDIA_TYPE, text))
}

fn scrape(operations: &Operations) -> Result<String, Refusal> {
    let counters = operations.counters.clone();
    let certificate_expiry = operations.snapshot().config.tls.validity.map(|(_, until)| until);
    let keys = operations.snapshot().config.keys.clone();
    let keys_fetched = keys.discovery().map(|(discovery, _)| discovery.provider().map_or(0, |it| it.fetched));
    let reading = operations.link.ask(move |driver| Reading {
        certificate_expiry,
        keys_fetched,
        is_standby: driver.is_standby,
        ready_standbys: driver.pulse.as_ref().map_or(0, |pulse| pulse.lease.standing().ready_standbys),
        counts: driver.core.counts(),
        tally: driver.core.tally().clone(),
        store_lag: driver.writer.as_ref().map_or(Duration::ZERO, |writer| writer.lag()),
        overflowed: driver.network.overflowed(),
        flooded: driver.flooded,
        media_drops: driver.media.drops(driver.core.floor_drops()).into(),
        counters,
    })?;
    let (mut registry, mut text) = (Registry::with_prefix("mcptt"), String::new());
    registry.register_collector(Box::new(reading));
    text::encode(&mut text, &registry).map_err(Refusal::unavailable)?;
    Ok(text)
}

impl Collector for Reading {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        self.requests(&mut out)?;
        self.gauges(&mut out)?;
        self.totals(&mut out)?;
        let help = "Time from an INVITE to its 200, ringing included";
        let buckets: Vec<(f64, u64)> = Tally::SET_UP_BOUNDS.into_iter().zip(self.tally.set_ups).collect();
        let (sum, count) = (self.tally.set_up_time.as_secs_f64(), self.tally.set_ups.iter().sum());
        out.encode_descriptor("call_setup_seconds", help, None, MetricType::Histogram)?
            .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
    }
}

impl Reading {
    fn requests(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let name = |method: Method| if method == Method::Unknown { "other" } else { method.as_str() };
        let mut answers: Vec<_> = self
            .tally
            .answers
            .iter()
            .map(|((method, status, warning), count)| (name(*method), status, warning, count))
            .collect();
        answers.sort();
        let mut family =
            out.encode_descriptor("sip_requests", "Requests that got a final response", None, MetricType::Counter)?;
        for (method, status, warning, count) in answers {
            let warning = warning.map_or("none".into(), |number| number.to_string());
            let labels = [("method", method.into()), ("status", status.to_string()), ("warning", warning)];
            family.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(count, None)?;
        }
        Ok(())
    }

    fn gauges(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let counts = self.counts;
        let gauges = [
            ("active", "1 on the active server, and 0 on a standby", usize::from(!self.is_standby)),
            ("standbys", "Standbys that are ready to take over from this server", self.ready_standbys),
            ("clients", "Clients that are logged on", counts.clients),
            (
                "registrations",
                "Registrations that the core has reported, and those of clients with us",
                counts.registrations,
            ),
            ("calls", "Calls that ring or are up", counts.calls),
            ("call_legs", "SIP sessions", counts.call_legs),
            ("pre_established_sessions", "Pre-established sessions", counts.pre_established_sessions),
            ("transactions", "SIP transactions", counts.transactions),
            ("subscriptions", "SIP subscriptions", counts.subscriptions),
            ("regroups", "Regroups", counts.regroups),
            ("multicast_listeners", "Clients that listen to a multicast bearer", counts.multicast_listeners),
        ];
        for (name, help, value) in gauges {
            out.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&(value as i64))?;
        }
        if let Some(expiry) = self.certificate_expiry {
            let left = expiry.duration_since(SystemTime::now());
            let seconds = left.map_or_else(|past| -past.duration().as_secs_f64(), |left| left.as_secs_f64());
            let help = "Time until tls.certificate expires; negative once it has";
            out.encode_descriptor("tls_certificate_left_seconds", help, None, MetricType::Gauge)?
                .encode_gauge(&(seconds as i64))?;
        }
        if let Some(time) = self.keys_fetched {
            let help = "When the identity provider's keys in force were fetched; 0 if there are none";
            out.encode_descriptor("keys_fetched_timestamp_seconds", help, None, MetricType::Gauge)?
                .encode_gauge(&(time as i64))?;
        }
        out.encode_descriptor(
            "store_lag_seconds",
            "Age of the oldest change that is not on disk",
            None,
            MetricType::Gauge,
        )?
        .encode_gauge(&self.store_lag.as_secs_f64())
    }

    fn totals(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let (tally, counters) = (&self.tally, &self.counters);
        let resent = [("sent", tally.retransmissions_sent), ("received", tally.retransmissions_received)];
        counter(out, "sip_retransmissions", "Messages sent again, and requests received again", "direction", &resent)?;
        let dropped = [
            ("malformed", tally.malformed),
            ("unmatched", tally.unmatched),
            ("flood", self.flooded),
            ("undeliverable", tally.undeliverable),
            ("overflow", self.overflowed),
        ];
        counter(out, "sip_dropped", "Messages that were not acted on, or not sent", "reason", &dropped)?;
        counter(
            out,
            "media_dropped",
            "Floor control and speech packets that were dropped",
            "reason",
            &self.media_drops,
        )?;
        let reloads = [("ok", counters.reloads.load(Relaxed)), ("failed", counters.failed_reloads.load(Relaxed))];
        counter(out, "reloads", "Reloads of the configuration", "outcome", &reloads)?;
        let fetches =
            [("ok", counters.key_fetches.load(Relaxed)), ("failed", counters.failed_key_fetches.load(Relaxed))];
        counter(out, "key_fetches", "Fetches of the identity provider's keys", "outcome", &fetches)?;
        let FetchCounts { good, absent, failed, unusable, .. } = &counters.fetches;
        let fetches = [("ok", good), ("absent", absent), ("failed", failed), ("unusable", unusable)];
        let fetches = fetches.map(|(outcome, count)| (outcome, count.load(Relaxed)));
        counter(out, "document_fetches", "Fetches of a user's profiles or a group from a source", "outcome", &fetches)?;
        for (name, help, tallies) in [
            ("audit_records", "Audit records", &counters.audit),
            ("pcap_messages", "Messages for the capture file", &counters.pcap),
            ("hep_messages", "Messages for the HEP collector", &counters.hep),
            ("recorded_packets", "Packets of speech for the files of recorded calls", &counters.recording.files),
            ("recorder_packets", "Packets of speech for the outside recorder", &counters.recording.recorder),
        ] {
            counter(
                out,
                name,
                help,
                "outcome",
                &[("written", tallies.written.load(Relaxed)), ("lost", tallies.lost.load(Relaxed))],
            )?;
        }
        Ok(())
    }
}

fn counter(
    out: &mut DescriptorEncoder<'_>,
    name: &str,
    help: &str,
    label: &str,
    values: &[(&str, u64)],
) -> fmt::Result {
    let mut family = out.encode_descriptor(name, help, None, MetricType::Counter)?;
    for (value, count) in values {
        family.encode_family(&[(label, *value)])?.encode_counter::<NoLabelSet, _, u64>(count, None)?;
    }
    Ok(())
}
