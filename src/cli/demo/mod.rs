//! `mcptt demo`: a real server on loopback, and scripted clients that check all that it sends.

mod crew;
pub(super) mod incident;
mod radio;
mod stage;
mod story;

use super::Failure;
use crate::runtime::PcapWriter;
use crate::{Config, Endpoint, Server, Transport};
use stage::Stage;
use std::fs::File;
use std::io::Write;
use std::net::Ipv4Addr;
use std::path::Path;

pub(super) fn run(out: &mut impl Write, pcap: Option<&Path>) -> Result<(), Failure> {
    play(Config::lab(), out, pcap)
}

fn play(mut config: Config, out: &mut impl Write, pcap: Option<&Path>) -> Result<(), Failure> {
    let create = |path: &Path| {
        File::create(path)
            .and_then(PcapWriter::new)
            .map_err(|error| Failure::CouldNotRun(format!("cannot write {}: {error}", path.display())))
    };
    let capture = pcap.map(create).transpose()?;
    config.listen = vec![Endpoint::new(Transport::Udp, (Ipv4Addr::LOCALHOST, 0).into())];
    (config.admin, config.documents, config.clients) = (None, None, Vec::new());
    let server = Server::bind(config.clone())?;
    let endpoint = server.endpoints()[0];
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let serving = std::thread::spawn(move || runtime.block_on(server.run(async { drop(stopped.await) })));

    writeln!(out, "The lab system is running on {endpoint}. Each arrow is one packet.")?;
    let mut stage = Stage::new(config, endpoint, story::CAST, out, capture)?;
    let outcome = story::play(&mut stage).and_then(|()| stage.finish());
    drop(stop);
    serving.join().map_err(|_| Failure::CouldNotRun("the server crashed".into()))??;
    let count = outcome?;
    writeln!(out, "\nAll {count} messages were as expected.")?;
    if let Some(path) = pcap {
        writeln!(out, "They are saved in {}.", path.display())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_demo_fails_if_the_server_is_wrong() {
        let lab = include_str!("../../config/lab.toml");
        let other_target = lab.replace("forwarding.target = \"sip:carol@", "forwarding.target = \"sip:bob@");
        let outcome = play(Config::parse(&other_target, "lab.toml").unwrap(), &mut Vec::new(), None);
        assert!(matches!(&outcome, Err(Failure::Found(why)) if why.contains("frank forwards to bob")), "{outcome:?}");
    }
}
