//! What the core logs, kept for each test's thread.

use std::cell::RefCell;
use std::io;
use std::sync::Once;

thread_local! {
    static LINES: RefCell<String> = const { RefCell::new(String::new()) };
}

struct Capture;

impl io::Write for Capture {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LINES.with_borrow_mut(|lines| lines.push_str(str::from_utf8(bytes).unwrap()));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start() {
    static START: Once = Once::new();
    START.call_once(|| {
        tracing_subscriber::fmt()
            .with_env_filter("mcptt=debug")
            .with_ansi(false)
            .without_time()
            .with_writer(|| Capture)
            .init()
    });
    LINES.with_borrow_mut(String::clear);
}

pub fn lines(containing: &str) -> Vec<String> {
    LINES.with_borrow(|lines| lines.lines().filter(|line| line.contains(containing)).map(String::from).collect())
}
