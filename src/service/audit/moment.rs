//! Times as the audit trail gives them.

use serde::ser::Error;
use serde::{Deserialize, Serialize, Serializer};
use std::cell::Cell;
use std::io::Write;
use std::time::SystemTime;

const DAY_SECONDS: u64 = 24 * 3600;

/// A date and time, which is written as in RFC 3339, in UTC and to the millisecond.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize, utoipa::ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, format = DateTime, description = "A time in UTC (RFC 3339)")]
pub(crate) struct Moment(pub SystemTime);

impl Serialize for Moment {
    /// The record of a call has seven or more, so the date is worked out only when it changes.
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        thread_local!(static LAST: Cell<(u64, [u8; 24])> = const { Cell::new((0, *b"1970-01-01T00:00:00.000Z")) });
        let time = self.0.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let (day, second) = (time.as_secs() / DAY_SECONDS, (time.as_secs() % DAY_SECONDS) as u32);
        let (last_day, mut text) = LAST.get();
        if day != last_day {
            write!(&mut text[..], "{}", humantime::format_rfc3339_millis(self.0.max(SystemTime::UNIX_EPOCH)))
                .map_err(S::Error::custom)?;
            LAST.set((day, text));
        }
        let parts = [
            (11..13, second / 3600),
            (14..16, second / 60 % 60),
            (17..19, second % 60),
            (20..23, time.subsec_millis()),
        ];
        for (place, mut number) in parts {
            for digit in text[place].iter_mut().rev() {
                (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
            }
        }
        serializer.serialize_str(str::from_utf8(&text).expect("a time is ASCII"))
    }
}

impl TryFrom<String> for Moment {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        humantime::parse_rfc3339(&text).map(Self).map_err(|_| "write a time in UTC, as \"2030-01-31T18:00:00Z\"")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn it_is_written_as_the_library_would_write_it_on_either_side_of_midnight() {
        let midnight = humantime::parse_rfc3339("2032-02-29T00:00:00Z").unwrap();
        for offset in (0..200_000_000).step_by(77_773).map(Duration::from_millis) {
            for time in [midnight + offset, midnight - offset] {
                let expected = humantime::format_rfc3339_millis(time).to_string();
                assert_eq!(serde_json::to_value(Moment(time)).unwrap(), expected);
            }
        }
    }
}
