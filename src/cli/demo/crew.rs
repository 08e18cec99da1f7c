//! One unit in the simulated incident. It moves, calls, talks, and now and then is in trouble.

use crate::client::{
    CallError, Client, Dial, EventKind, GroupId, McpttId, Position, Priority, Settings, SpeechFrame, Target,
};
use crate::{ClientDriver, Config};
use std::f64::consts::TAU;
use std::io;
use std::time::{Duration, SystemTime};

/// A unit decides what to do this often.
const TICK: Duration = Duration::from_millis(250);
/// One group after another has trouble, this many ticks apart. It lasts for two such turns.
const TROUBLE_TICKS: usize = 240;
/// An AMR-WB frame that holds no sound (RFC 4867 §4.3.2).
const SILENCE: [u8; 1] = [0x7c];
const CENTRE: Position = Position { latitude: 52.19, longitude: -2.22 };

pub(super) struct Unit {
    pub group: GroupId,
    pub colleague: McpttId,
    /// Its place in the group. The first is the one that gets into trouble.
    pub place: usize,
    /// That of its group, among so many.
    pub number: usize,
    pub groups: usize,
}

pub(super) async fn play(config: Config, settings: Settings, unit: Unit) -> io::Result<()> {
    let token = config.issue_token(settings.user.as_str(), SystemTime::now() + Duration::from_secs(60));
    let mut driver = ClientDriver::connect(settings).await?;
    driver.client().log_on(&token.map_err(io::Error::other)?);
    driver.client().affiliate(std::slice::from_ref(&unit.group));
    let (mut clock, mut group, mut ticks, mut talks_until) = (tokio::time::interval(TICK), unit.group.clone(), 0, 0);
    loop {
        tokio::select! {
            event = driver.next_event() => match event?.kind {
                EventKind::Regrouped { regroup, .. } => {
                    group = regroup;
                    for call in driver.client().calls() {
                        let _ = driver.client().hang_up(call);
                    }
                }
                EventKind::RegroupCancelled { .. } => group = unit.group.clone(),
                _ => {}
            },
            _ = clock.tick() => {
                ticks += 1;
                unit.act(driver.client(), &group, ticks, &mut talks_until, getrandom::u32().map_err(io::Error::other)?);
            }
        }
    }
}

impl Unit {
    /// The groups stand in a ring around the flood, and each unit circles its group's post at a pace of its own.
    fn position(&self, ticks: usize) -> Position {
        let (post, place) = (TAU * self.number as f64 / self.groups as f64, self.place as f64);
        let (radius, angle) = (0.0012 + 0.0007 * place, post + 2.4 * place + ticks as f64 / (90.0 + 70.0 * place));
        Position {
            latitude: CENTRE.latitude + 0.008 * post.sin() + radius * angle.sin(),
            longitude: CENTRE.longitude + 0.024 * post.cos() + 1.6 * radius * angle.cos(),
        }
    }

    /// A command that its call's state does not allow is refused by the client, and nothing is lost by that.
    fn act(&self, client: &mut Client, group: &GroupId, ticks: usize, talks_until: &mut usize, chance: u32) {
        client.set_position(self.position(ticks));
        let turn = ticks / TROUBLE_TICKS;
        if self.place == 0 && ticks % TROUBLE_TICKS == 30 {
            if (turn + 2) % self.groups == self.number {
                client.alert(group);
                if turn % 2 == 1 {
                    client.call(Dial::group(group.clone()).priority(Priority::Emergency));
                }
            } else if turn % self.groups == self.number {
                client.cancel_alert(group, None);
            }
        }
        let _ = match (client.calls().pop(), chance % 2000) {
            (Some(call), _) if ticks < *talks_until => {
                client.talk(call, &SpeechFrame::new(&SILENCE).expect("it is a whole frame"))
            }
            (Some(call), _) if ticks == *talks_until => client.release_floor(call),
            (Some(call), 0..50) => {
                *talks_until = ticks + 6 + chance as usize / 2000 % 10;
                client.request_floor(call)
            }
            (Some(call), 50..60) => client.hang_up(call),
            (None, 0..10) => dial(client, Dial::group(group.clone())),
            (None, 10..12) => dial(client, Dial::private(Target::User(self.colleague.clone()))),
            // Most are no members there, and are refused.
            (None, 12) => dial(client, Dial::group(super::stage::id("fire-command"))),
            _ => Ok(()),
        };
    }
}

fn dial(client: &mut Client, dial: Dial) -> Result<(), CallError> {
    client.call(dial);
    Ok(())
}
