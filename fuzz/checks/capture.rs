//! Reading, tracing and replaying a capture.

use crate::Config;
use crate::capture::{Outputs, Replay, Secrets, Source, Summary, trace};
use std::io::{self, Write};
use std::sync::LazyLock;
use tempfile::NamedTempFile;

static CONFIG: LazyLock<Config> = LazyLock::new(Config::lab);

/// Reads a file as `mcptt trace` and `mcptt replay` do.
pub fn capture(file: &[u8]) {
    let mut source = source(file);
    let [mut ladders, mut json, mut html, mut saved] = [const { Vec::new() }; 4];
    let outputs = Outputs {
        ladders: Some(&mut ladders),
        json: Some(&mut json),
        html: Some((&mut html, Secrets::Masked)),
        capture: Some(&mut saved),
    };
    let (summary, chosen) = trace(&mut source, &[], outputs).expect("damage is reported in the summary");
    assert_eq!(chosen, summary.messages);
    if chosen == 0 {
        return assert!(summary.error.is_some(), "nothing says why there is no message");
    }

    let objects = serde_json::Deserializer::from_slice(&json).into_iter::<serde_json::Value>();
    assert_eq!(objects.map_while(Result::ok).count() as u64, chosen);
    assert_eq!(memchr::memchr_iter(b'\n', &json).count() as u64, chosen);
    assert_harmless(&ladders);
    assert!(read(&saved).is_ok_and(|again| !again.truncated), "the saved capture is damaged");

    let replay =
        Replay { config: CONFIG.clone(), addresses: Vec::new(), state: None, explains: true, secrets: Secrets::Masked };
    let mut report = Vec::new();
    replay.run(&mut source, &mut report).expect("damage is reported in the summary");
    assert_harmless(&report);
}

fn read(file: &[u8]) -> io::Result<Summary> {
    let nowhere = Outputs::<io::Sink, io::Sink> { ladders: None, json: None, html: None, capture: None };
    trace(&mut source(file), &[], nowhere).map(|(summary, _)| summary)
}

fn source(bytes: &[u8]) -> Source {
    let mut file = NamedTempFile::new().expect("there is a folder for temporary files");
    file.write_all(bytes).expect("the disk has room");
    let mut source = Source::new(file.path()).expect("the file is there");
    source.hide_progress();
    source
}

/// Nothing in a capture may act on the terminal of whoever reads it.
fn assert_harmless(printed: &[u8]) {
    let text = str::from_utf8(printed).expect("we print UTF-8");
    assert!(!text.contains(|c: char| c.is_control() && !matches!(c, '\n' | '\t')), "{text:?}");
}
