//! The input, which is text so that a finding can be read.
//!
//! A step begins with a line such as `!call alice bob`: a verb, who acts, and arguments. The lines
//! under it are edits to the message that it sends, or for `raw` and `floor` the bytes to send.
//! `forms.txt` lists all of these.

use std::borrow::Cow;

/// Each step costs about as much as a call, so a longer script would only slow the search.
const MAX_STEPS: usize = 40;

pub struct Step<'a> {
    line: Cow<'a, str>,
    pub rest: &'a [u8],
}

/// The bytes of each step, with its last line break.
pub fn steps(mut script: &[u8]) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        let end = script.windows(2).position(|pair| pair == b"\n!").map_or(script.len(), |at| at + 1);
        script.split_off(..end).filter(|step| !step.is_empty())
    };
    std::iter::from_fn(next).take(MAX_STEPS)
}

impl<'a> Step<'a> {
    pub fn read(bytes: &'a [u8]) -> Self {
        let end = bytes.iter().position(|byte| *byte == b'\n').unwrap_or(bytes.len());
        Self { line: String::from_utf8_lossy(&bytes[..end]), rest: bytes.get(end + 1..).unwrap_or_default() }
    }

    pub fn words(&self) -> Vec<&str> {
        self.line.trim_start_matches('!').split(' ').collect()
    }
}
