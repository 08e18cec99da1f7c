//! Logs on to the lab's server as bob, raises an alert on the group `fire`, cancels it and logs off.
//! Run `cargo run --example server` first.

use mcptt::client::{EventKind, Id, Settings};
use mcptt::{ClientDriver, Config};
use std::error::Error;
use std::time::{Duration, SystemTime};

const USER: &str = "sip:bob@mcptt.example.org";

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    // A real client gets its token from the identity server.
    let token = Config::lab().issue_token(USER, SystemTime::now() + Duration::from_secs(3600))?;
    let settings = Settings::new(USER.parse()?, "sip:mcptt@mcptt.example.org".parse()?, "udp:127.0.0.1:5060".parse()?);
    let mut driver = ClientDriver::connect(settings).await?;
    let fire = "sip:fire@mcptt.example.org".parse()?;

    outcome(driver.client().log_on(&token), &mut driver).await?;
    outcome(driver.client().alert(&fire), &mut driver).await?;
    outcome(driver.client().cancel_alert(&fire, None), &mut driver).await?;
    outcome(driver.client().log_off(), &mut driver).await
}

/// Prints what happens until a command is done or refused.
async fn outcome(command: Id, driver: &mut ClientDriver) -> Result<(), Box<dyn Error>> {
    loop {
        let event = driver.next_event().await?;
        println!("{event}");
        match event.kind {
            EventKind::Done { id } if id == command => return Ok(()),
            EventKind::Refused { id, refusal } if id == command => return Err(refusal.into()),
            _ => {}
        }
    }
}
