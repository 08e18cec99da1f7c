//! Where commands come from. A thread reads them, so that the client runs on meanwhile.

use super::screen::Screen;
use crate::cli::Failure;
use rustyline::error::ReadlineError;
use rustyline::{Config, DefaultEditor, ExternalPrinter};
use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read, Write};
use std::path::Path;
use std::sync::Arc;
use tokio::sync::Notify;
use tokio::sync::mpsc::{Receiver, Sender, channel};

const MAX_LINE_BYTES: u64 = 1 << 20;
const LINES_AHEAD: usize = 16;

/// The commands of one line, or why it cannot be read.
type Line = Result<String, String>;

pub(super) enum Input {
    Terminal,
    Script { name: String, text: Box<dyn Read + Send> },
}

pub(super) struct Lines {
    /// The name of the script, if it is one.
    pub script: Option<String>,
    pub receiver: Receiver<Line>,
    /// Told of Ctrl-C at the prompt.
    pub interrupted: Arc<Notify>,
    _terminal: Option<TerminalMode>,
}

impl Input {
    pub fn open(script: Option<&Path>) -> Result<Self, Failure> {
        match script {
            Some(path) => match File::open(path) {
                Ok(file) => Ok(Self::Script { name: path.display().to_string(), text: Box::new(file) }),
                Err(error) => Err(Failure::CouldNotRun(format!("cannot read {}: {error}", path.display()))),
            },
            None if io::stdin().is_terminal() => Ok(Self::Terminal),
            None => Ok(Self::Script { name: "standard input".into(), text: Box::new(io::stdin()) }),
        }
    }

    pub fn start(self, screen: &mut Screen) -> io::Result<Lines> {
        let ((sender, receiver), interrupted) = (channel(LINES_AHEAD), Arc::new(Notify::new()));
        if let Self::Script { name, text } = self {
            std::thread::spawn(move || read_script(BufReader::new(text), &sender));
            return Ok(Lines { script: Some(name), receiver, interrupted, _terminal: None });
        }
        writeln!(io::stderr(), "Type help for the commands, and quit or Ctrl-D to leave.")?;
        let config = Config::builder().auto_add_history(true).build();
        let mut editor = DefaultEditor::with_config(config).map_err(io::Error::other)?;
        // There is none if the output goes elsewhere, and then no prompt is wanted in it.
        if let Ok(mut printer) = editor.create_external_printer() {
            screen.printer = Some(Box::new(move |line| match printer.print(line.clone()) {
                Ok(()) => Ok(()),
                Err(_) => io::stdout().write_all(line.as_bytes()),
            }));
            let (terminal, notify) = (TerminalMode::save(), interrupted.clone());
            std::thread::spawn(move || read_terminal(editor, &sender, &notify));
            return Ok(Lines { script: None, receiver, interrupted, _terminal: Some(terminal) });
        }
        std::thread::spawn(move || read_script(io::stdin().lock(), &sender));
        Ok(Lines { script: None, receiver, interrupted, _terminal: None })
    }
}

fn read_script(mut text: impl BufRead, lines: &Sender<Line>) {
    loop {
        let mut line = Vec::new();
        let line = match text.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line) {
            Ok(0) => return,
            Ok(length) if length as u64 == MAX_LINE_BYTES => Err("the line is longer than 1 MiB".into()),
            Ok(_) => String::from_utf8(line).map_err(|_| "the line is not UTF-8 text".into()),
            Err(error) => Err(format!("cannot read it: {error}")),
        };
        let is_last = line.is_err();
        if lines.blocking_send(line).is_err() || is_last {
            return;
        }
    }
}

fn read_terminal(mut editor: DefaultEditor, lines: &Sender<Line>, interrupted: &Notify) {
    // The prompt must come back at once, for the printer waits on it: so another thread waits for room.
    let (typed, queue) = std::sync::mpsc::channel::<String>();
    let lines = lines.clone();
    std::thread::spawn(move || {
        for line in queue {
            if lines.blocking_send(Ok(line)).is_err() {
                break;
            }
        }
    });
    loop {
        let text = match editor.readline("> ") {
            Ok(text) => text,
            Err(ReadlineError::Interrupted) => return interrupted.notify_one(),
            Err(_) => return,
        };
        // What is pasted may be several lines.
        for line in text.lines() {
            if matches!(line.trim(), "quit" | "exit") || typed.send(line.into()).is_err() {
                return;
            }
        }
    }
}

/// Gives the terminal back as it was, should the program end while the prompt is up.
struct TerminalMode(#[cfg(unix)] Option<nix::sys::termios::Termios>);

impl TerminalMode {
    fn save() -> Self {
        Self(
            #[cfg(unix)]
            nix::sys::termios::tcgetattr(io::stdin()).ok(),
        )
    }
}

#[cfg(unix)]
impl Drop for TerminalMode {
    fn drop(&mut self) {
        use nix::sys::termios::{SetArg, tcgetattr, tcsetattr};
        // The editor may be just about to put up its next prompt.
        std::thread::sleep(std::time::Duration::from_millis(50));
        if let Some(saved) = &self.0
            && tcgetattr(io::stdin()).is_ok_and(|now| now.local_flags != saved.local_flags)
        {
            let _ = tcsetattr(io::stdin(), SetArg::TCSANOW, saved);
            // Ends bracketed paste, and wipes the prompt.
            let _ = write!(io::stdout(), "\x1b[?2004l\r\x1b[K").and_then(|()| io::stdout().flush());
        }
    }
}
