//! The demo's clients: sockets, just enough SIP to hold a dialog, and the ladder of what passes.

use super::radio::Radio;
use crate::capture::{Ladder, label};
use crate::cli::Failure;
use crate::config::Config;
use crate::runtime::PcapWriter;
use crate::sip::{Content, Headers, Message, Method, Name, Reply, StatusCode};
use crate::support::{Map, Set};
use std::fs::File;
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, SystemTime};

pub(super) const SERVER: &str = "server";
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) type Outcome<T = ()> = Result<T, Failure>;

pub(super) struct Stage<'a> {
    pub config: Config,
    server: SocketAddr,
    sockets: Map<&'static str, UdpSocket>,
    radios: Map<&'static str, Radio>,
    ladder: Ladder,
    out: &'a mut dyn Write,
    capture: Option<PcapWriter<File>>,
    /// What has been received, so that a retransmission to a slow terminal is no surprise.
    seen: Set<Vec<u8>>,
    count: usize,
}

/// A client's side of a dialog.
#[derive(Debug)]
pub(super) struct Dialog {
    who: &'static str,
    target: String,
    local: String,
    remote: String,
    call_id: String,
    sequence: u32,
}

impl<'a> Stage<'a> {
    /// `cast` has the columns of the ladder, the server's among them.
    pub fn new(
        config: Config,
        server: SocketAddr,
        cast: &[&'static str],
        out: &'a mut dyn Write,
        capture: Option<PcapWriter<File>>,
    ) -> io::Result<Self> {
        let (mut sockets, mut radios) = (Map::default(), Map::default());
        for name in cast.iter().filter(|name| **name != SERVER) {
            let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
            socket.connect(server)?;
            socket.set_read_timeout(Some(PATIENCE))?;
            sockets.insert(*name, socket);
            radios.insert(*name, Radio::new(PATIENCE)?);
        }
        Ok(Self {
            config,
            server,
            sockets,
            radios,
            ladder: Ladder::new(cast.iter().copied()),
            out,
            capture,
            seen: Set::default(),
            count: 0,
        })
    }

    pub fn scene(&mut self, title: &str) -> Outcome {
        Ok(writeln!(self.out, "\n{title}\n\n{}", self.ladder.heading())?)
    }

    pub fn radio(&mut self, who: &str) -> &mut Radio {
        self.radios.get_mut(who).expect("the story names only its cast")
    }

    /// Adds a packet to the ladder and the capture. Each end is a name and an address.
    pub fn draw(&mut self, from: (&str, SocketAddr), to: (&str, SocketAddr), bytes: &[u8], label: &str) -> Outcome {
        if let Some(capture) = &mut self.capture {
            capture.datagram(SystemTime::now(), from.1, to.1, bytes)?;
        }
        self.count += 1;
        Ok(writeln!(self.out, "{}", self.ladder.arrow(from.0, to.0, label))?)
    }

    /// Sends a request outside a dialog, and gives it.
    pub fn request(&mut self, who: &'static str, method: Method, content: Content) -> Outcome<Message> {
        let (psi, identity) = (self.config.psi[0].to_string(), format!("<sip:{who}@ims.example.org>"));
        let content = content.header(Name::PAssertedIdentity, &identity);
        let (local, remote) = (format!("{identity};tag={who}"), format!("<{psi}>"));
        self.within(
            &mut Dialog { who, target: psi, local, remote, call_id: format!("demo-{}", self.count), sequence: 0 },
            method,
            content,
        )
    }

    /// Sends the next request of a dialog, and gives it.
    pub fn within(&mut self, dialog: &mut Dialog, method: Method, content: Content) -> Outcome<Message> {
        let via = format!("SIP/2.0/UDP {};branch=z9hG4bK{}", self.address(dialog.who)?, self.count);
        self.send_request(dialog, method, &via, content)
    }

    /// Sends the ACK of a final response to `invite`, and gives the dialog that a 2xx has formed.
    pub fn acknowledge(&mut self, who: &'static str, invite: &Message, response: &Message) -> Outcome<Dialog> {
        let accepted = response.status() == Some(StatusCode::OK);
        let mut dialog = Dialog::from_message(who, response, Name::From, Name::To, "");
        if accepted {
            self.within(&mut dialog, Method::Ack, Content::default())?;
        } else {
            dialog.target = self.config.psi[0].to_string();
            self.send_request(
                &mut dialog,
                Method::Ack,
                invite.header(Name::Via).unwrap_or_default(),
                Content::default(),
            )?;
        }
        Ok(dialog)
    }

    /// Answers a request, and gives the dialog that this may form.
    pub fn respond(
        &mut self,
        who: &'static str,
        request: &Message,
        status: StatusCode,
        content: Content,
    ) -> Outcome<Dialog> {
        let untagged = request.address(Name::To).is_ok_and(|to| to.tag().is_none());
        let dialog = Dialog::from_message(
            who,
            request,
            Name::To,
            Name::From,
            &if untagged { format!(";tag={who}") } else { String::new() },
        );
        let mut fields = Headers::default();
        for name in [Name::Via, Name::From, Name::CallId, Name::CSeq] {
            fields.push(name, request.header(name).unwrap_or_default());
        }
        fields.push(Name::To, &dialog.local);
        self.add_contact(who, request.method(), &mut fields)?;
        self.send(who, Reply::with(status, content).write(fields.as_str()))?;
        Ok(dialog)
    }

    /// Takes the client's next message, which must mean just this.
    pub fn expect(&mut self, who: &'static str, meaning: &str) -> Outcome<Message> {
        let wrong = |what: String| Failure::Found(format!("{who} expected \"{meaning}\", but {what}"));
        let message = self.receive(who)?.ok_or_else(|| wrong("nothing came".into()))?;
        if label(&message) != meaning {
            return Err(wrong(format!("got \"{}\"", label(&message))));
        }
        Ok(message)
    }

    /// Expects a request, and answers it with a plain 200.
    pub fn accept(&mut self, who: &'static str, meaning: &str) -> Outcome<Message> {
        let request = self.expect(who, meaning)?;
        self.respond(who, &request, StatusCode::OK, Content::default())?;
        Ok(request)
    }

    /// Checks that nobody was sent anything more, and gives the number of messages.
    pub fn finish(mut self) -> Outcome<usize> {
        std::thread::sleep(Duration::from_millis(50));
        for who in self.sockets.keys().copied().collect::<Vec<_>>() {
            self.sockets[who].set_nonblocking(true)?;
            if let Some(message) = self.receive(who)? {
                return Err(Failure::Found(format!("{who} expected nothing more, but got \"{}\"", label(&message))));
            }
        }
        Ok(self.count)
    }

    fn send_request(&mut self, dialog: &mut Dialog, method: Method, via: &str, content: Content) -> Outcome<Message> {
        dialog.sequence += u32::from(method != Method::Ack);
        let mut fields = Headers::default();
        for (name, value) in [
            (Name::Via, via),
            (Name::MaxForwards, "70"),
            (Name::From, &dialog.local),
            (Name::To, &dialog.remote),
            (Name::CallId, &dialog.call_id),
        ] {
            fields.push(name, value);
        }
        fields.push(Name::CSeq, format_args!("{} {method}", dialog.sequence));
        self.add_contact(dialog.who, Some(method), &mut fields)?;
        self.send(dialog.who, content.write_after((format!("{method} {} SIP/2.0\r\n", dialog.target), fields.as_str())))
    }

    fn add_contact(&self, who: &str, method: Option<Method>, fields: &mut Headers) -> io::Result<()> {
        if matches!(method, Some(Method::Invite | Method::Subscribe)) {
            fields.push(Name::Contact, format_args!("<sip:{who}@{}>;+g.3gpp.mcptt", self.address(who)?));
        }
        Ok(())
    }

    fn send(&mut self, who: &'static str, bytes: Vec<u8>) -> Outcome<Message> {
        self.sockets[who].send(&bytes)?;
        self.record(who, SERVER, bytes)
    }

    /// The next message that is neither a retransmission nor a 100.
    fn receive(&mut self, who: &'static str) -> Outcome<Option<Message>> {
        let mut buffer = vec![0; 65_536];
        loop {
            let bytes = match self.sockets[who].recv(&mut buffer) {
                Ok(length) => buffer[..length].to_vec(),
                Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut) => {
                    return Ok(None);
                }
                Err(error) => return Err(error.into()),
            };
            if !bytes.starts_with(b"SIP/2.0 100") && self.seen.insert(bytes.clone()) {
                return self.record(SERVER, who, bytes).map(Some);
            }
        }
    }

    fn record(&mut self, from: &str, to: &str, bytes: Vec<u8>) -> Outcome<Message> {
        let message = Message::parse(bytes.clone());
        let meaning = message.as_ref().map_or_else(ToString::to_string, label);
        self.draw((from, self.address(from)?), (to, self.address(to)?), &bytes, &meaning)?;
        message.map_err(|fault| Failure::Found(format!("{from} sent a bad message: {fault}")))
    }

    fn address(&self, who: &str) -> io::Result<SocketAddr> {
        self.sockets.get(who).map_or(Ok(self.server), UdpSocket::local_addr)
    }
}

impl Dialog {
    fn from_message(who: &'static str, message: &Message, local: Name, remote: Name, new_tag: &str) -> Self {
        let header = |name: Name| message.header(name).unwrap_or_default().to_owned();
        Self {
            who,
            target: message.address(Name::Contact).map(|contact| contact.uri().to_string()).unwrap_or_default(),
            local: header(local) + new_tag,
            remote: header(remote),
            call_id: header(Name::CallId),
            sequence: message.cseq().map_or(0, |cseq| cseq.number()),
        }
    }
}
