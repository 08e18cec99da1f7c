//! The state of one dialog, and the requests that follow from it (RFC 3261 §12).

use crate::sip::flow::{Endpoint, Flow, Path};
use crate::sip::transaction::{Incoming, NextHop, Request, Transactions};
use crate::sip::{Address, Checked, Content, Headers, Method, Name, Uri, Value};
use crate::support::{Text, Token};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// How a request outside a dialog leaves us.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Route {
    /// Through the loose router with this URI.
    Proxy(Arc<str>),
    /// Straight to the peer, with no Route header.
    Direct(Path),
    /// To a client by the flow that it has registered, with its Contact as the Request-URI.
    Flow(Flow, Arc<str>),
    /// To a server at a configured address, which is used in the dialog too.
    Server(Endpoint),
}

impl Route {
    /// The URI of a proxy as a Route needs it: with `lr`, and without the `orig` that would make an
    /// S-CSCF take the request for one from its user (TS 24.229 §5.4.3.1).
    pub fn loose(proxy: &Uri<'_>) -> Arc<str> {
        let mut uri = String::from(proxy.base());
        for (name, value) in
            proxy.params().filter(|(name, _)| !name.eq_ignore_ascii_case("orig") && !name.eq_ignore_ascii_case("lr"))
        {
            uri.extend([";", name, if value.is_empty() { "" } else { "=" }, value]);
        }
        (uri + ";lr").into()
    }
}

/// The parties to a request outside a dialog.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Addressing<'a> {
    pub from: &'a str,
    /// The Request-URI and To.
    pub to: &'a str,
    pub route: &'a Route,
}

/// Before the first response it is the dialog-to-be of a request of ours: it has no remote tag.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Dialog {
    call_id: Box<str>,
    local_tag: Token,
    remote_tag: Box<str>,
    /// The From of our requests.
    local: Box<str>,
    /// The To of our requests.
    remote: Box<str>,
    local_sequence: u32,
    remote_sequence: u32,
    remote_target: Box<str>,
    route_set: Vec<Box<str>>,
    /// Ours, for the request that forms a dialog with a client.
    #[serde(skip)]
    record_route: Option<Box<str>>,
    reach: Reach,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reach {
    /// By the route set or the remote target.
    Routed,
    /// The peer is next to us: by its connection while that lasts, else by its Contact.
    Connected(Path),
    /// By this path alone, for there is no Contact yet, or the peer is a client whose Contact is not believed.
    Pinned(Path),
    /// At a configured address, for its Contact may name a domain that only its own core can resolve.
    Server(Endpoint),
}

impl Dialog {
    /// §8.1.1
    pub fn outgoing<U: Copy>(addressing: Addressing<'_>, transactions: &mut Transactions<U>) -> Self {
        let (remote_target, record_route) = match addressing.route {
            Route::Flow(flow, contact) => (&**contact, Some(transactions.record_route(*flow).into())),
            _ => (addressing.to, None),
        };
        let random = transactions.random();
        let local_tag = random.token();
        let (route_set, reach) = match addressing.route {
            Route::Proxy(uri) => (vec![("<", uri, ">").joined().into()], Reach::Routed),
            Route::Direct(path) => (Vec::new(), Reach::Pinned(*path)),
            Route::Flow(flow, _) => (Vec::new(), Reach::Pinned(Path::pinned(*flow))),
            Route::Server(address) => (Vec::new(), Reach::Server(*address)),
        };
        Self {
            call_id: (random.token(), random.token()).joined().into(),
            local_tag,
            remote_tag: Box::default(),
            local: ("<", addressing.from, ">;tag=", local_tag).joined().into(),
            remote: ("<", addressing.to, ">").joined().into(),
            local_sequence: 0,
            remote_sequence: 0,
            remote_target: remote_target.into(),
            record_route,
            route_set,
            reach,
        }
    }

    /// §12.1.1. Without a Contact, as from an RFC 2543 peer, From is the target.
    pub fn incoming(request: &Incoming) -> Self {
        let message = &request.message;
        let to = message.header(Name::To).unwrap_or_default();
        let (local_tag, local) = match Token::parse(message.recipient_tag()) {
            Some(tag) => (tag, to.into()),
            None => (request.tag, (to, ";tag=", request.tag).joined().into()),
        };
        let adjacent = message.values(Name::Via).nth(1).is_none();
        Self {
            call_id: message.call_id().into(),
            local_tag,
            remote_tag: message.sender_tag().into(),
            local,
            remote: message.header(Name::From).unwrap_or_default().into(),
            local_sequence: 0,
            remote_sequence: message.sequence(),
            remote_target: message.target().or_else(|| target(message, Name::From)).unwrap_or_default().into(),
            route_set: message.values(Name::RecordRoute).map(Box::from).collect(),
            record_route: None,
            reach: request.server.map_or(Reach::by(request.path, adjacent), Reach::Server),
        }
    }

    /// §12.1.2: the dialog that a response forms. `request` is the dialog-to-be, if it still exists.
    pub fn answered(response: &Checked, path: Path, request: Option<&Self>) -> Self {
        let mut route_set: Vec<Box<str>> = response.values(Name::RecordRoute).map(Box::from).collect();
        route_set.reverse();
        let adjacent = request.is_some_and(|request| !matches!(request.reach, Reach::Routed));
        let contact = response.target();
        Self {
            call_id: response.call_id().into(),
            local_tag: Token::parse(response.sender_tag()).unwrap_or(Token(0)),
            remote_tag: response.recipient_tag().into(),
            local: response.header(Name::From).unwrap_or_default().into(),
            remote: response.header(Name::To).unwrap_or_default().into(),
            local_sequence: request.map_or(response.sequence(), |request| request.local_sequence),
            remote_sequence: 0,
            reach: match request.map(|request| request.reach) {
                Some(server @ Reach::Server(_)) => server,
                Some(Reach::Pinned(own)) if own.is_pinned() => Reach::Pinned(own),
                _ if contact.is_some() => Reach::by(path, adjacent),
                _ => Reach::Pinned(path),
            },
            remote_target: contact.or_else(|| target(response, Name::To)).unwrap_or_default().into(),
            record_route: None,
            route_set,
        }
    }

    pub fn call_id(&self) -> &str {
        &self.call_id
    }

    pub fn local_tag(&self) -> Token {
        self.local_tag
    }

    pub fn remote_tag(&self) -> &str {
        &self.remote_tag
    }

    pub fn remote_target(&self) -> &str {
        &self.remote_target
    }

    /// The CSeq number of our last request.
    pub fn sequence(&self) -> u32 {
        self.local_sequence
    }

    /// Passes over CSeq numbers that have been, or may have been, used elsewhere.
    pub fn skip_to(&mut self, sequence: u32) {
        self.local_sequence = self.local_sequence.max(sequence);
    }

    /// Goes on from the dialog-to-be of our SUBSCRIBE, if a NOTIFY has formed this one.
    pub fn succeed(&mut self, request: &Self) {
        self.skip_to(request.local_sequence);
        if let Reach::Server(_) = request.reach {
            self.reach = request.reach;
        }
    }

    /// Whether a request that bears our tag belongs here.
    pub fn matches(&self, request: &Checked) -> bool {
        *self.call_id == *request.call_id() && *self.remote_tag == *request.sender_tag()
    }

    /// Whether a Target-Dialog (RFC 4538) or a Replaces (RFC 3891) names it. Peers differ on whose tag is whose.
    pub fn is_named_by(&self, value: &str) -> bool {
        let Some(Value { word, params }) = Value::parse(value) else { return false };
        let tags = ["local-tag", "remote-tag", "to-tag", "from-tag"].map(|name| params.get(name));
        *self.call_id == *word
            && tags.contains(&Some(&self.remote_tag))
            && tags.into_iter().flatten().any(|tag| Token::parse(tag) == Some(self.local_tag))
    }

    /// The value of a Target-Dialog that names it to the peer.
    pub fn as_target(&self) -> String {
        format!("{};local-tag={};remote-tag={}", self.call_id, self.remote_tag, self.local_tag)
    }

    /// The value of a Replaces that names it to the peer.
    pub fn as_replaced(&self) -> String {
        format!("{};to-tag={};from-tag={}", self.call_id, self.remote_tag, self.local_tag)
    }

    /// With a Request-URI that differs from To.
    pub fn aimed_at(self, target: &str) -> Self {
        Self { remote_target: target.into(), ..self }
    }

    /// Whether a request came the way that it must: a client's on its flow, and no other on a client's.
    pub fn comes_by(&self, path: Path) -> bool {
        self.client_flow() == Some(path).filter(Path::is_pinned).map(|path| path.flow)
    }

    /// The client has registered by another flow.
    pub fn move_to(&mut self, flow: Flow) {
        if self.client_flow().is_some() {
            self.reach = Reach::Pinned(Path::pinned(flow));
        }
    }

    fn client_flow(&self) -> Option<Flow> {
        if let Reach::Pinned(path) = self.reach { path.is_pinned().then_some(path.flow) } else { None }
    }

    /// §12.2.2: takes in the CSeq of a request, unless it is out of order.
    pub fn admit(&mut self, request: &Incoming) -> bool {
        if request.message.sequence() < self.remote_sequence {
            return false;
        }
        self.remote_sequence = request.message.sequence();
        if let Reach::Connected(_) = self.reach {
            self.reach = Reach::by(request.path, true);
        }
        true
    }

    /// Takes the Contact of a target refresh request, or of its 2xx. The route set never changes.
    pub fn refresh_target(&mut self, message: &Checked) {
        if let Some(target) = message.target() {
            self.remote_target = target.into();
        }
    }

    /// The next request. `extra` holds the header fields of the dialog's usage.
    pub fn request(&mut self, method: Method, extra: &Headers, content: &Content) -> Request {
        self.local_sequence = self.local_sequence.saturating_add(1);
        self.write(method, self.local_sequence, extra, content)
    }

    /// The ACK of a 2xx (§13.2.2.4).
    pub fn ack(&self, answer: &Checked) -> Request {
        self.write(Method::Ack, answer.sequence(), &Headers::default(), &Content::default())
    }

    /// §12.2.1.1
    fn write(&self, method: Method, sequence: u32, extra: &Headers, content: &Content) -> Request {
        // Nothing that a client writes may send our requests elsewhere.
        let route_set = if self.client_flow().is_some() { &[] } else { &self.route_set[..] };
        let first_route = route_set.first().and_then(|route| Address::parse(route)).map(|route| route.uri());
        let strict_router = first_route.filter(|uri| uri.param("lr").is_none());

        let mut fields = Headers::with_capacity(384 + extra.as_str().len());
        for route in &route_set[usize::from(strict_router.is_some())..] {
            fields.push(Name::Route, route);
        }
        if strict_router.is_some() {
            fields.push(Name::Route, format_args!("<{}>", self.remote_target));
        }
        if let Some(route) = self.record_route.as_ref().filter(|_| method == Method::Invite) {
            fields.push(Name::RecordRoute, route);
        }
        fields.push(Name::From, &self.local);
        fields.push(Name::To, &self.remote);
        fields.push(Name::CallId, &self.call_id);
        fields.push(Name::CSeq, (sequence, " ", method.as_str()));
        fields.extend(extra);

        let needs_tls = self.remote_target.get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case("sips:"));
        let next_hop = match (first_route, self.reach) {
            (Some(route), _) => NextHop::new(None, Some(route), needs_tls),
            (None, Reach::Routed) => NextHop::new(None, Uri::parse(&self.remote_target).ok(), needs_tls),
            (None, Reach::Connected(path)) => NextHop::new(Some(path), Uri::parse(&self.remote_target).ok(), needs_tls),
            (None, Reach::Pinned(path)) => NextHop::new(Some(path), None, needs_tls),
            (None, Reach::Server(address)) => address.into(),
        };
        let uri = strict_router.map_or(&*self.remote_target, |uri| uri.without_headers());
        Request::new(method, uri, &fields, content, next_hop)
    }
}

impl Reach {
    fn by(path: Path, adjacent: bool) -> Self {
        match adjacent && path.flow.transport.is_reliable() {
            _ if path.is_pinned() => Self::Pinned(path),
            true => Self::Connected(path),
            false => Self::Routed,
        }
    }
}

fn target(message: &Checked, name: Name) -> Option<&str> {
    message.address(name).ok().map(|address| address.uri().without_headers())
}
