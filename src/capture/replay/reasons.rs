//! The core's reasons, in its own words: what it would have written to its log.

use crate::body::identity::short_name;
use crate::capture::text::line;
use std::fmt::Debug;
use std::sync::mpsc::{Receiver, Sender, channel};
use tracing::field::{Field, Visit};
use tracing::subscriber::DefaultGuard;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// While it lives, this thread's log goes to it and nowhere else.
#[derive(Debug)]
pub(super) struct Reasons {
    lines: Receiver<String>,
    _guard: DefaultGuard,
}

impl Reasons {
    pub fn listen() -> Self {
        let (sender, lines) = channel();
        Self { lines, _guard: tracing::subscriber::set_default(tracing_subscriber::registry().with(Listener(sender))) }
    }

    /// What the core has said since the last call.
    pub fn take(&self) -> impl Iterator<Item = String> {
        self.lines.try_iter()
    }

    pub fn clear(&self) {
        while self.lines.try_recv().is_ok() {}
    }
}

struct Listener(Sender<String>);

impl<S: Subscriber> Layer<S> for Listener {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut words = EventText::default();
        event.record(&mut words);
        // A refusal's user, status and warning are in the messages that are shown beside it.
        let _ = self.0.send(line(match words.details.is_empty() || words.message.starts_with("refused") {
            true => words.message,
            false => format!("{} ({})", words.message, words.details.join(", ")),
        }));
    }
}

#[derive(Default)]
struct EventText {
    message: String,
    details: Vec<String>,
}

impl Visit for EventText {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{}", short_name(value)));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            "call_id" | "client" => {}
            name => self.details.push(format!("{name} {value:?}")),
        }
    }
}
