//! Finding SIP servers by NAPTR, SRV, A and AAAA records (RFC 3263 §4.1, §4.2), on a thread of its own.

use crate::sip::flow::{Endpoint, Lookup, Transport};
use futures_util::future::join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::{NAPTR, SRV};
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use tokio::sync::mpsc;

const QUERY_TIME: Duration = Duration::from_secs(2);
const LOOKUP_TIME: Duration = Duration::from_secs(15);
/// How long a failure is remembered, and the longest that an answer is.
const FAILURE_TTL: Duration = Duration::from_secs(5);
const MAX_TTL: Duration = Duration::from_secs(3600);
const MAX_SERVICES: usize = 8;
const MAX_SRV_TARGETS: usize = 8;
const MAX_ADDRESSES: usize = 4;

/// The endpoints that were found, and for how long they hold.
pub(crate) type Answer = (Lookup, Vec<Endpoint>, Duration);

/// The channels need no bound, for the core limits its look-ups. The thread ends when this is dropped.
#[derive(Debug)]
pub(crate) struct Resolver {
    lookups: mpsc::UnboundedSender<Lookup>,
    answers: mpsc::UnboundedReceiver<Answer>,
}

impl Resolver {
    /// With no `servers`, those of the system are used.
    pub fn start(servers: Vec<SocketAddr>) -> io::Result<Self> {
        let (lookups, mut questions) = mpsc::unbounded_channel::<Lookup>();
        let (replies, answers) = mpsc::unbounded_channel();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let serve = async move {
            let resolver = build(&servers);
            if let Err(error) = &resolver {
                tracing::warn!(%error, "host names cannot be looked up; set dns.servers");
            }
            let resolver = resolver.ok();
            while let Some(lookup) = questions.recv().await {
                let (resolver, replies) = (resolver.clone(), replies.clone());
                tokio::spawn(async move {
                    let (endpoints, ttl) = answer(resolver, &lookup).await;
                    let _ = replies.send((lookup, endpoints, ttl));
                });
            }
        };
        std::thread::Builder::new().name("dns".into()).spawn(move || runtime.block_on(serve))?;
        Ok(Self { lookups, answers })
    }

    pub(super) fn look_up(&self, lookup: Lookup) {
        // Were the thread gone, the request that waits would time out.
        let _ = self.lookups.send(lookup);
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Answer> {
        std::task::ready!(self.answers.poll_recv(cx)).map_or(Poll::Pending, Poll::Ready)
    }
}

fn build(servers: &[SocketAddr]) -> Result<TokioResolver, hickory_resolver::net::NetError> {
    let name_server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        for connection in &mut server.connections {
            connection.port = address.port();
        }
        server
    };
    let mut builder = match servers {
        [] => TokioResolver::builder_tokio()?,
        _ => TokioResolver::builder_with_config(
            ResolverConfig::from_name_servers(servers.iter().map(name_server).collect()),
            TokioRuntimeProvider::default(),
        ),
    };
    let options = builder.options_mut();
    (options.ip_strategy, options.timeout, options.attempts) = (LookupIpStrategy::Ipv4AndIpv6, QUERY_TIME, 1);
    builder.build()
}

async fn answer(resolver: Option<TokioResolver>, lookup: &Lookup) -> (Vec<Endpoint>, Duration) {
    let mut found = Found { endpoints: Vec::new(), valid_until: Instant::now() + MAX_TTL };
    if let Some(resolver) = resolver {
        // What was found before the time ran out is still of use.
        let _ = tokio::time::timeout(LOOKUP_TIME, found.locate(&resolver, lookup)).await;
    }
    if found.endpoints.is_empty() {
        tracing::warn!(host = lookup.host(), "DNS gave no address");
        return (Vec::new(), FAILURE_TTL);
    }
    (found.endpoints, found.valid_until.saturating_duration_since(Instant::now()))
}

/// A transport, and the name of its SRV records.
type Service = (Transport, Name);

/// A record for another protocol or transport, or that does not lead straight to SRV records, gives none.
fn service_of(naptr: &NAPTR) -> Option<Service> {
    let transport = match &naptr.services.to_ascii_uppercase()[..] {
        b"SIP+D2U" => Transport::Udp,
        b"SIP+D2T" => Transport::Tcp,
        b"SIPS+D2T" => Transport::Tls,
        _ => return None,
    };
    let is_usable = naptr.flags.eq_ignore_ascii_case(b"s") && naptr.regexp.is_empty() && !naptr.replacement.is_root();
    is_usable.then(|| (transport, naptr.replacement.clone()))
}

/// For a domain that names none. TLS is then used only if the URI needs it.
fn usual_services(lookup: &Lookup) -> Vec<Service> {
    let service = |transport: Transport| {
        let prefix = if transport == Transport::Tls { "_sips._tcp".into() } else { format!("_sip._{transport}") };
        Some((transport, Name::from_str_relaxed(format!("{prefix}.{}", lookup.host())).ok()?))
    };
    let transports = lookup.transport().map_or(vec![Transport::Udp, Transport::Tcp], |asked| vec![asked]);
    transports.into_iter().filter_map(service).collect()
}

struct Found {
    endpoints: Vec<Endpoint>,
    valid_until: Instant,
}

impl Found {
    async fn locate(&mut self, resolver: &TokioResolver, lookup: &Lookup) {
        let mut transport = lookup.transport();
        if lookup.port().is_none() {
            let offered = self.offered_services(resolver, lookup).await;
            if self.add_services(resolver, &offered).await || self.add_services(resolver, &usual_services(lookup)).await
            {
                return;
            }
            transport = transport.or(offered.first().map(|(transport, _)| *transport));
        }
        if let Ok(host) = Name::from_str_relaxed(lookup.host()) {
            let transport = transport.unwrap_or(Transport::Udp);
            self.add(resolver, host, transport, lookup.port().unwrap_or(transport.default_port())).await;
        }
    }

    /// Those that the domain's NAPTR records name, in its order. A URI that asks for UDP or TCP leaves it no say;
    /// one that needs TLS leaves it the name.
    async fn offered_services(&mut self, resolver: &TokioResolver, lookup: &Lookup) -> Vec<Service> {
        if matches!(lookup.transport(), Some(Transport::Udp | Transport::Tcp)) {
            return Vec::new();
        }
        let Ok(answer) = resolver.lookup(lookup.host(), RecordType::NAPTR).await else { return Vec::new() };
        self.valid_until = self.valid_until.min(answer.valid_until());
        let mut records: Vec<&NAPTR> = answer
            .answers()
            .iter()
            .filter_map(|record| if let RData::NAPTR(naptr) = &record.data { Some(naptr) } else { None })
            .collect();
        records.sort_by_key(|naptr| (naptr.order, naptr.preference));
        let is_wanted = |(transport, _): &Service| lookup.transport().is_none_or(|asked| asked == *transport);
        records.into_iter().filter_map(service_of).filter(is_wanted).take(MAX_SERVICES).collect()
    }

    /// Gives whether any has SRV records.
    async fn add_services(&mut self, resolver: &TokioResolver, services: &[Service]) -> bool {
        let answers = join_all(services.iter().map(|(_, name)| resolver.srv_lookup(name.clone()))).await;
        let mut has_srv = false;
        for (&(transport, _), answer) in services.iter().zip(answers) {
            let Ok(answer) = answer else { continue };
            self.valid_until = self.valid_until.min(answer.valid_until());
            let records: Vec<SRV> = answer
                .answers()
                .iter()
                .filter_map(|record| if let RData::SRV(srv) = &record.data { Some(srv.clone()) } else { None })
                .collect();
            has_srv |= !records.is_empty();
            // A target of "." says that the service is not offered.
            for srv in in_order(records).into_iter().filter(|srv| !srv.target.is_root()).take(MAX_SRV_TARGETS) {
                self.add(resolver, srv.target, transport, srv.port).await;
            }
        }
        has_srv
    }

    async fn add(&mut self, resolver: &TokioResolver, host: Name, transport: Transport, port: u16) {
        if let Ok(addresses) = resolver.lookup_ip(host).await {
            self.valid_until = self.valid_until.min(addresses.valid_until());
            let of_family = |v4: bool| addresses.iter().filter(move |ip| ip.is_ipv4() == v4).take(MAX_ADDRESSES);
            self.endpoints
                .extend(of_family(true).chain(of_family(false)).map(|ip| Endpoint::new(transport, (ip, port).into())));
        }
    }
}

/// RFC 2782: by priority, and within one at random in proportion to weight. Sorting by an
/// exponential variate with the weight as its rate draws just such an order.
fn in_order(mut records: Vec<SRV>) -> Vec<SRV> {
    records.sort_by_cached_key(|srv| {
        let uniform = (f64::from(getrandom::u32().unwrap_or(0)) + 1.0) / (f64::from(u32::MAX) + 2.0);
        (srv.priority, (-uniform.ln() / (f64::from(srv.weight) + 0.01)).to_bits())
    });
    records
}
