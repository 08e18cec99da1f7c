//! What a process has used, as Linux counts it.

use std::fs;
use std::time::Duration;

/// The unit of CPU time in `/proc`.
const TICK: Duration = Duration::from_millis(10);

/// A field of `/proc/PID/stat`, by its number in proc(5).
fn stat(process: u32, field: usize) -> Option<u32> {
    let line = fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    line.rsplit_once(") ")?.1.split(' ').nth(field - 3)?.parse().ok()
}

/// A process and its children.
pub fn family(process: u32) -> Vec<u32> {
    let all = fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    all.filter(|other| *other == process || stat(*other, 4) == Some(process)).collect()
}

/// User and system time, of every thread of the family.
pub fn cpu_time(process: u32) -> Duration {
    family(process).into_iter().map(|member| TICK * (stat(member, 14).unwrap() + stat(member, 15).unwrap())).sum()
}

/// A field of `/proc/PID/status`.
pub fn kibibytes(process: u32, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    status.split_once(&format!("{field}:")).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}
