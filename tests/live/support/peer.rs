//! A blocking socket for literal messages: those of a core, of a peer that misbehaves, or that a test pins.

use super::requests::{self, Request};
use super::{PATIENCE, Server};
use mcptt::sip::{Message, Name};
use mcptt::{Endpoint, Transport};
use std::collections::{HashSet, VecDeque};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub fn code(response: &Message) -> u16 {
    response.status().unwrap_or_else(|| panic!("{response:?} is no response")).code()
}

pub fn text(message: &Message) -> String {
    String::from_utf8_lossy(&message.to_bytes()).into()
}

fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub(super) enum Link {
    /// With the address to send to, which becomes that of whoever has last sent to us.
    Udp(UdpSocket, SocketAddr),
    Tcp(BufReader<TcpStream>),
}

pub struct Peer {
    pub user: String,
    link: Link,
    /// Where Via and Contact say that we listen.
    pub listening: SocketAddr,
    /// Requests that came while a response was awaited.
    inbox: VecDeque<Message>,
    seen: HashSet<Vec<u8>>,
}

impl Peer {
    pub fn new(user: &str, server: Endpoint) -> Self {
        let link = match server.transport {
            Transport::Udp => Link::Udp(UdpSocket::bind((server.address.ip(), 0)).unwrap(), server.address),
            _ => Link::Tcp(BufReader::new(TcpStream::connect(server.address).unwrap())),
        };
        Self::over(user, link)
    }

    pub(super) fn over(user: &str, link: Link) -> Self {
        let listening = match &link {
            Link::Udp(socket, _) => socket.set_read_timeout(Some(PATIENCE)).and(socket.local_addr()),
            Link::Tcp(reader) => {
                let stream = reader.get_ref();
                let limits = stream.set_read_timeout(Some(PATIENCE)).and(stream.set_write_timeout(Some(PATIENCE)));
                limits.and(stream.set_nodelay(true)).and(stream.local_addr())
            }
        };
        Self { user: user.into(), link, listening: listening.unwrap(), inbox: VecDeque::new(), seen: HashSet::new() }
    }

    /// Turns a UDP peer to a server that has taken the place of another.
    pub fn turn_to(&mut self, server: &Server) {
        let Link::Udp(socket, address) = &mut self.link else { panic!("a connection cannot be turned") };
        *address = server.address(Transport::Udp);
        socket.set_nonblocking(true).unwrap();
        while socket.recv(&mut [0]).is_ok() {}
        socket.set_nonblocking(false).unwrap();
        self.inbox.clear();
    }

    pub fn socket(&self) -> UdpSocket {
        let Link::Udp(socket, _) = &self.link else { panic!("this is a TCP peer") };
        socket.try_clone().unwrap()
    }

    pub fn stream(&mut self) -> &mut BufReader<TcpStream> {
        let Link::Tcp(reader) = &mut self.link else { panic!("this is a UDP peer") };
        reader
    }

    pub fn server(&self) -> Endpoint {
        match &self.link {
            Link::Udp(_, address) => Endpoint::new(Transport::Udp, *address),
            Link::Tcp(reader) => Endpoint::new(Transport::Tcp, reader.get_ref().peer_addr().unwrap()),
        }
    }

    /// The user's public identity.
    pub fn identity(&self) -> String {
        format!("sip:{}@ims.example.org", self.user.split('@').next().unwrap())
    }

    /// The public service identity of the user's system.
    pub fn service(&self) -> String {
        format!("sip:mcptt@{}.example.org", self.user.split_once('@').map_or("mcptt", |(_, system)| system))
    }

    /// The text of a request with a new Call-ID.
    pub fn write(&self, request: &Request) -> String {
        let (user, psi, number) = (self.identity(), self.service(), unique());
        let dialog = format!(
            "From: <{user}>;tag={number}\r\nTo: <{psi}>\r\nCall-ID: {number}\r\n\
             P-Asserted-Identity: <{user}>\r\n"
        );
        self.write_in(&dialog, &psi, 1, request)
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        match &mut self.link {
            Link::Udp(socket, server) => socket.send_to(bytes.as_ref(), *server).map(drop).unwrap(),
            Link::Tcp(reader) => reader.get_mut().write_all(bytes.as_ref()).unwrap(),
        }
    }

    /// Sends a request, and does not wait.
    pub fn begin(&mut self, request: &Request) {
        self.send(self.write(request));
    }

    /// Sends a request, and gives its final response.
    pub fn ask(&mut self, request: &Request) -> Message {
        self.begin(request);
        self.response()
    }

    /// The next final response.
    pub fn response(&mut self) -> Message {
        loop {
            let message = self.next();
            match message.status() {
                None => self.inbox.push_back(message),
                Some(status) if status.code() >= 200 => return message,
                Some(_) => {}
            }
        }
    }

    /// The next request, which must have this method.
    #[track_caller]
    pub fn request(&mut self, method: &str) -> Message {
        let request = self.inbox.pop_front().unwrap_or_else(|| self.next());
        assert!(request.start_line().starts_with(method), "expected {method}, but got {request:?}");
        request
    }

    pub fn respond(&mut self, request: &Message, status: &str) {
        self.respond_with(request, status, "");
    }

    /// The same with a session description, unless that is empty.
    pub fn respond_with(&mut self, request: &Message, status: &str, sdp: &str) {
        let mut response = format!("SIP/2.0 {status}\r\n");
        for name in [Name::Via, Name::From, Name::To, Name::CallId, Name::CSeq] {
            let needs_tag = name == Name::To && request.address(name).unwrap().tag().is_none();
            response +=
                &format!("{name}: {}{}\r\n", request.header(name).unwrap(), if needs_tag { ";tag=t" } else { "" });
        }
        if !sdp.is_empty() {
            response += &format!("{}Content-Type: application/sdp\r\n", self.contact());
        }
        self.send(format!("{response}Content-Length: {}\r\n\r\n{sdp}", sdp.len()));
    }

    /// Takes the next request and answers it with 200.
    #[track_caller]
    pub fn accept(&mut self, method: &str) -> Message {
        let request = self.request(method);
        self.respond(&request, "200 OK");
        request
    }

    #[track_caller]
    pub fn succeed(&mut self, request: &Request) {
        assert_eq!(self.ask(request).start_line(), "SIP/2.0 200 OK");
    }

    pub fn log_on(&mut self) {
        self.succeed(&requests::log_on(&self.user, &Server::token(&self.user)));
    }

    /// Sends the ACK or the BYE of the call that `answer` has set up.
    pub fn follow(&mut self, answer: &Message, method: &'static str) {
        let field = |name: Name| format!("{name}: {}\r\n", answer.header(name).unwrap());
        let dialog = [Name::From, Name::To, Name::CallId].map(field).concat();
        let target = answer.address(Name::Contact).unwrap().uri().to_string();
        self.send(self.write_in(&dialog, &target, if method == "ACK" { 1 } else { 2 }, &Request::bare(method)));
    }

    /// The next message that is no retransmission, or `None` if the connection has been closed.
    pub fn receive(&mut self) -> Option<Message> {
        loop {
            let bytes = self.read(PATIENCE).unwrap_or_else(|kind| panic!("{} got nothing: {kind}", self.user))?;
            let message = Message::parse(bytes.clone()).unwrap();
            // Over TCP, only the 2xx of an INVITE is repeated (RFC 3261 §13.3.1.4).
            let accepts_call = message.start_line().starts_with("SIP/2.0 2")
                && message.header(Name::CSeq).is_some_and(|sequence| sequence.ends_with("INVITE"));
            if (matches!(self.link, Link::Tcp(_)) && !accepts_call) || self.seen.insert(bytes) {
                return Some(message);
            }
        }
    }

    /// The next message, unread.
    pub fn receive_bytes(&mut self) -> Vec<u8> {
        self.read(PATIENCE).unwrap().unwrap()
    }

    /// Everything that has arrived, or does so without a pause.
    pub fn drain(&mut self) -> Vec<Message> {
        let arrived = std::iter::from_fn(|| self.read(Duration::from_millis(1)).ok()?);
        arrived.map(|bytes| Message::parse(bytes).unwrap()).collect()
    }

    fn next(&mut self) -> Message {
        self.receive().expect("the server closed the connection")
    }

    fn read(&mut self, patience: Duration) -> Result<Option<Vec<u8>>, ErrorKind> {
        let outcome = match &mut self.link {
            Link::Udp(socket, server) => {
                let mut buffer = [0; 65_536];
                socket.set_read_timeout(Some(patience)).unwrap();
                socket.recv_from(&mut buffer).map(|(length, from)| {
                    *server = from;
                    Some(buffer[..length].to_vec())
                })
            }
            Link::Tcp(reader) => {
                reader.get_ref().set_read_timeout(Some(patience)).unwrap();
                read_from_stream(reader)
            }
        };
        outcome.or_else(|error| if error.kind() == ErrorKind::ConnectionReset { Ok(None) } else { Err(error.kind()) })
    }

    fn write_in(&self, dialog: &str, target: &str, sequence: u32, request: &Request) -> String {
        let Request { method, fields, body } = request;
        let contact = if matches!(*method, "INVITE" | "SUBSCRIBE") { self.contact() } else { String::new() };
        format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/{} {};branch=z9hG4bK{}\r\nMax-Forwards: 70\r\n\
             {dialog}CSeq: {sequence} {method}\r\n{contact}{fields}Content-Length: {}\r\n\r\n{body}",
            self.transport(),
            self.listening,
            unique(),
            body.len()
        )
    }

    fn contact(&self) -> String {
        format!("Contact: <sip:client@{};transport={}>;+g.3gpp.mcptt\r\n", self.listening, self.transport())
    }

    fn transport(&self) -> &'static str {
        if matches!(self.link, Link::Udp(..)) { "UDP" } else { "TCP" }
    }
}

fn read_from_stream(reader: &mut BufReader<TcpStream>) -> std::io::Result<Option<Vec<u8>>> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if reader.read_line(&mut head)? == 0 {
            assert_eq!(head, "", "the connection closed within a message");
            return Ok(None);
        }
    }
    let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: ")).unwrap();
    let mut body = vec![0; length.parse().unwrap()];
    reader.read_exact(&mut body)?;
    Ok(Some([head.into_bytes(), body].concat()))
}
