//! The demo's clients, and the ladder of what passes between them and the server.

use super::radio::Radio;
use crate::capture::Ladder;
use crate::cli::Failure;
use crate::client::{CallError, Channel, Client, Id, PublicId, Settings, SpeechFrame};
use crate::config::Config;
use crate::runtime::PcapWriter;
use crate::{Captured, Endpoint};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::str::FromStr;
use std::time::{Duration, SystemTime};
use tokio::runtime::Runtime;
use tokio::time::Instant;

const SERVER: &str = "server";
const PATIENCE: Duration = Duration::from_secs(5);
/// An AMR-WB frame that holds no sound (RFC 4867 §4.3.2).
const SILENCE: [u8; 1] = [0x7c];

pub(super) type Outcome<T = ()> = Result<T, Failure>;

/// The user or group of the lab system that has this name.
pub(super) fn id<T: FromStr<Err = String>>(name: &str) -> T {
    format!("sip:{name}@mcptt.example.org").parse().expect("the story's names are plain words")
}

pub(super) struct Stage<'a> {
    pub config: Config,
    radios: BTreeMap<&'static str, Radio>,
    /// The clients run on it while the story waits for a packet.
    runtime: Runtime,
    ladder: Ladder,
    out: &'a mut dyn Write,
    capture: Option<PcapWriter<File>>,
    count: usize,
}

impl<'a> Stage<'a> {
    /// `cast` has the columns of the ladder, the server's among them.
    pub fn new(
        config: Config,
        server: Endpoint,
        cast: &[&'static str],
        out: &'a mut dyn Write,
        capture: Option<PcapWriter<File>>,
    ) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let mut radios = BTreeMap::new();
        for name in cast.iter().filter(|name| **name != SERVER) {
            let mut settings = Settings::new(id(name), config.psi[0].clone(), server);
            settings.identity = PublicId::parse(&format!("sip:{name}@ims.example.org")).unwrap_or(settings.identity);
            settings.profile = Some(1);
            settings.octet_aligned = true;
            // The story shows each step of a forwarding.
            settings.follows_redirections = false;
            radios.insert(*name, runtime.block_on(Radio::start(settings))?);
        }
        Ok(Self { config, radios, runtime, ladder: Ladder::new(cast.iter().copied()), out, capture, count: 0 })
    }

    pub fn scene(&mut self, title: &str) -> Outcome {
        Ok(writeln!(self.out, "\n{title}\n\n{}", self.ladder.heading())?)
    }

    /// Gives a client a command, and draws the SIP message that it sends.
    pub fn command<T>(&mut self, who: &str, command: impl FnOnce(&mut Client) -> T + Send + 'static) -> Outcome {
        self.radios[who].command(|client| {
            command(client);
            Ok(())
        });
        self.sends(who)
    }

    /// The same for a command in the client's call, which sends on `channel`, or else by SIP.
    pub fn in_call(
        &mut self,
        who: &str,
        channel: Option<Channel>,
        command: fn(&mut Client, Id) -> Result<(), CallError>,
    ) -> Outcome {
        let (packet, meaning) = self.send_in_call(who, channel, command)?;
        self.draw(who, &packet, &meaning)
    }

    /// Draws the next SIP message that a client sends.
    pub fn sends(&mut self, who: &str) -> Outcome {
        let (packet, meaning) = self.sent(who, None)?;
        self.draw(who, &packet, &meaning)
    }

    /// Takes the client's next SIP message, which must mean just this.
    pub fn expect(&mut self, who: &str, meaning: &str) -> Outcome {
        self.expect_on(who, None, meaning)
    }

    /// Expects a message, and draws the client's response or ACK.
    pub fn accept(&mut self, who: &str, meaning: &str) -> Outcome {
        self.expect(who, meaning)?;
        self.sends(who)
    }

    /// Takes each client's next floor message, which must mean just this.
    pub fn hear(&mut self, clients: &[&str], meaning: &str) -> Outcome {
        for who in clients {
            self.expect_on(who, Some(Channel::Floor), meaning)?;
        }
        Ok(())
    }

    /// Sends one packet of speech, which each listener must get unchanged.
    pub fn speak(&mut self, who: &str, listeners: &[&str]) -> Outcome {
        let (spoken, _) = self.send_in_call(who, Some(Channel::Speech), |client, call| {
            client.talk(call, &SpeechFrame::new(&SILENCE).expect("it is a whole frame"))
        })?;
        let meaning = format!("RTP: {who}'s speech");
        self.draw(who, &spoken, &meaning)?;
        for listener in listeners {
            let (heard, _) = self.received(listener, Some(Channel::Speech), &meaning)?;
            if heard.bytes != spoken.bytes {
                return Err(Failure::Found(format!("{listener} heard something other than {who}'s speech")));
            }
            self.draw(listener, &heard, &meaning)?;
        }
        Ok(())
    }

    /// Checks that nobody was sent anything more, and gives the number of messages.
    pub fn finish(mut self) -> Outcome<usize> {
        for who in self.radios.keys().copied().collect::<Vec<_>>() {
            if let Some((packet, meaning)) = self.take(who, None, false, Duration::from_millis(15))? {
                self.draw(who, &packet, &meaning)?;
                return Err(Failure::Found(format!("{who} expected nothing more, but got \"{meaning}\"")));
            }
        }
        Ok(self.count)
    }

    fn expect_on(&mut self, who: &str, channel: Option<Channel>, expected: &str) -> Outcome {
        let (packet, meaning) = self.received(who, channel, expected)?;
        self.draw(who, &packet, &meaning)?;
        if meaning != expected {
            return Err(Failure::Found(format!("{who} expected \"{expected}\", but got \"{meaning}\"")));
        }
        Ok(())
    }

    fn send_in_call(
        &mut self,
        who: &str,
        channel: Option<Channel>,
        command: fn(&mut Client, Id) -> Result<(), CallError>,
    ) -> Outcome<(Captured, String)> {
        self.radios[who].command(move |client| {
            let call = client.calls().pop().ok_or(CallError::Unknown)?;
            command(client, call)
        });
        self.sent(who, channel)
    }

    fn sent(&mut self, who: &str, channel: Option<Channel>) -> Outcome<(Captured, String)> {
        self.take(who, channel, true, PATIENCE)?.ok_or_else(|| Failure::Found(format!("{who} sent nothing")))
    }

    fn received(&mut self, who: &str, channel: Option<Channel>, expected: &str) -> Outcome<(Captured, String)> {
        let packet = self.take(who, channel, false, PATIENCE)?;
        packet.ok_or_else(|| Failure::Found(format!("{who} expected \"{expected}\", but nothing came")))
    }

    fn take(
        &mut self,
        who: &str,
        channel: Option<Channel>,
        is_sent: bool,
        patience: Duration,
    ) -> Outcome<Option<(Captured, String)>> {
        let radio = self.radios.get_mut(who).expect("the story names only its cast");
        let packet = self.runtime.block_on(radio.take(channel, is_sent, Instant::now() + patience));
        packet.map_err(|why| Failure::Found(format!("{who} cannot go on: {why}")))
    }

    /// Adds a packet to the ladder and the capture.
    fn draw(&mut self, who: &str, packet: &Captured, meaning: &str) -> Outcome {
        let (client, server) = ((who, packet.local), (SERVER, packet.remote));
        let (from, to) = if packet.is_sent { (client, server) } else { (server, client) };
        if let Some(capture) = &mut self.capture {
            capture.datagram(SystemTime::now(), from.1, to.1, &packet.bytes)?;
        }
        self.count += 1;
        Ok(writeln!(self.out, "{}", self.ladder.arrow(from.0, to.0, meaning))?)
    }
}
