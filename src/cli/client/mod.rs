//! `mcptt client`: one user's client, at a terminal or run from a script.

mod arguments;
mod background;
mod backlog;
mod calls;
mod commands;
mod documents;
mod input;
mod login;
mod names;
mod provisioning;
mod reconnection;
mod screen;
mod session;
mod speech;
mod start;
mod waiting;
mod xcap;

pub(super) use arguments::Arguments;
pub(super) use screen::harmless;

use super::{Failure, files};
use input::Input;
use screen::Screen;
use session::Session;
use speech::Listener;
use start::Start;
use std::io;

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let (config, mut screen) = (super::load_with_changes(arguments.config.as_deref())?, Screen::new(arguments.json));
    let input = Input::open(arguments.script.as_deref())?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let start = match &arguments.documents {
            Some(root) => Start::from_documents(arguments, &config, root, &mut screen).await?,
            None => Start::from_config(arguments, &config)?,
        };
        let mut session = start.log_on(&config, screen).await?;
        let outcome = converse(&mut session, input, arguments).await;
        session.leave().await;
        outcome
    })
}

/// Runs commands until there are no more, or the user interrupts.
async fn converse(session: &mut Session, input: Input, arguments: &Arguments) -> Result<(), Failure> {
    session.listener = Listener::new(arguments.record.as_deref())?;
    let mut lines = input.start(&mut session.screen)?;
    session.is_script = lines.script.is_some();
    let (interrupted, is_script) = (lines.interrupted.clone(), session.is_script);
    let signalled = async {
        tokio::select! {
            Ok(()) = tokio::signal::ctrl_c() => {}
            Ok(()) = terminated() => {}
            () = interrupted.notified() => {}
        }
    };
    tokio::select! {
        outcome = session.play(&mut lines) => outcome,
        () = signalled => if is_script { Err(Failure::Found("the script was interrupted".into())) } else { Ok(()) },
    }
}

#[cfg(unix)]
async fn terminated() -> io::Result<()> {
    tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?.recv().await;
    Ok(())
}

#[cfg(not(unix))]
async fn terminated() -> io::Result<()> {
    std::future::pending().await
}
