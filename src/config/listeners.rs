//! Checks `server.listen` and `server.clients`.

use super::problem::Problems;
use super::sections::Server;
use crate::sip::flow::{Endpoint, Transport};

/// What the rest of the file provides.
#[derive(Debug, Clone, Copy)]
pub(super) struct Provided {
    pub has_lab_secret: bool,
    pub has_certificate: bool,
    pub allows_plain_text: bool,
}

pub(super) fn check(server: &Server, provided: Provided, problems: &mut Problems) {
    let (for_core, mut seen) = (server.listen.get_ref(), Vec::<Endpoint>::new());
    if for_core.is_empty() && server.clients.is_empty() {
        problems.at(&server.listen, "the server would hear nothing; add an address such as \"udp:127.0.0.1:5060\"");
    }
    for (index, listener) in for_core.iter().chain(&server.clients).enumerate() {
        let endpoint = listener.get_ref().0;
        let (is_exposed, is_tls) = (!endpoint.address.ip().is_loopback(), endpoint.transport == Transport::Tls);
        if provided.has_lab_secret && is_exposed {
            problems.at(
                listener,
                "anyone can sign with the lab's tokens.hs256_secret; set your own to listen beyond loopback",
            );
        }
        if is_tls && !provided.has_certificate {
            problems.at(listener, format!("{endpoint} needs a certificate; set tls.certificate and tls.key"));
        }
        if index >= for_core.len() && is_exposed && !is_tls && !provided.allows_plain_text {
            problems.at(
                listener,
                "tokens would cross the network in clear; use a tls: address, or set registrar.allow_plain_text = true",
            );
        }
        let clashes = |earlier: &&Endpoint| {
            earlier.address == endpoint.address && earlier.transport.is_reliable() == endpoint.transport.is_reliable()
        };
        match seen.iter().find(clashes).filter(|_| endpoint.address.port() != 0) {
            Some(earlier) if *earlier == endpoint => {
                problems.at(listener, format!("{endpoint} is listed twice; remove one"))
            }
            Some(earlier) => problems.at(listener, format!("{earlier} has this port; choose another")),
            None => seen.push(endpoint),
        }
    }
}
