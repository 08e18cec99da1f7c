//! How a client with no core proves who it is: by an access token (RFC 8898) or by digest (RFC 8760).

use crate::body::Field;
use crate::body::identity::McpttId;
use crate::directory::knows_only_md5;
use crate::service::base::{Context, Rejection, Request};
use crate::sip::digest::{self, Algorithm, Parameters};
use crate::sip::flow::Flow;
use crate::sip::transaction::Incoming;
use crate::sip::{Name, StatusCode};
use crate::support::recent::{Recent, digest as key};
use crate::support::{Map, Token};
use siphasher::sip::SipHasher24;
use std::collections::VecDeque;
use std::hash::{Hash, Hasher};
use std::time::{Duration, Instant};
use subtle::ConstantTimeEq;

const NONCE_LIFETIME: Duration = Duration::from_secs(120);
/// How many nonces may have been used and not yet have expired.
const MAX_USED_NONCES: usize = 1_000_000;
/// How many senders of wrong guesses are remembered, at least, and how many of right passwords.
const MAX_GUESSERS: usize = 100_000;

/// How many failures may come at once, and how long it then takes until one more may.
#[derive(Debug, Clone, Copy)]
struct Rate(u32, Duration);

const BY_FLOW: Rate = Rate(5, Duration::from_secs(12));
const BY_ADDRESS: Rate = Rate(30, Duration::from_secs(1));
const BY_USER: Rate = Rate(10, Duration::from_secs(6));
/// For each address, once a username has had too many. So the real user, who does not fail, is not locked out.
const WHILE_ATTACKED: Rate = Rate(1, Duration::from_secs(300));
/// And for all addresses together, but for those from which the user has registered.
const FROM_ELSEWHERE: Rate = Rate(20, Duration::from_secs(6));
/// A token cannot be guessed, but takes time to verify.
const TOKENS: Rate = Rate(100, Duration::from_millis(50));

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Proof {
    Token,
    Password,
    /// It came by a flow that a token has registered. That is enough to renew or end that one registration.
    Flow,
}

#[derive(Debug)]
pub(super) struct Authentication {
    /// The key of our nonces, and when it was drawn.
    secret: Option<(Token, Token, Instant)>,
    /// The highest nonce count that has been accepted with each nonce.
    used: Map<u64, u32>,
    expiries: VecDeque<(Instant, u64)>,
    /// For each guesser, when all its failures will have been forgiven.
    failures: Recent<Instant>,
    /// Each username with each address from which its password has come.
    familiar: Recent<()>,
}

impl Default for Authentication {
    fn default() -> Self {
        Self {
            secret: None,
            used: Map::default(),
            expiries: VecDeque::new(),
            failures: Recent::new(MAX_GUESSERS),
            familiar: Recent::new(MAX_GUESSERS),
        }
    }
}

impl Authentication {
    /// The user whom a REGISTER proves to have sent it, and how.
    pub fn authenticate(&mut self, cx: &mut Context<'_>, request: &Request<'_>) -> Result<(McpttId, Proof), Rejection> {
        let (flow, values) = (request.incoming.path.flow, || request.message.headers(Name::Authorization));
        let bearer = values().find_map(|value| digest::after_scheme(value, "Bearer"));
        if let Some(token) = bearer.or(request.info().text(Field::AccessToken)) {
            return Ok((self.verify_token(cx, flow, token)?, Proof::Token));
        }
        // An IMS client begins with an empty response (TS 24.229 §5.1.1.2).
        let is_for_us = |given: &Parameters<'_>| {
            given.get("realm") == cx.settings().registrar.realm && !given.get("response").is_empty()
        };
        match values().filter_map(Parameters::of).find(is_for_us) {
            Some(given) => Ok((self.verify_digest(cx, request, given)?, Proof::Password)),
            None if let Some(known) = cx.flows().get(flow).filter(|known| known.by_token) => {
                Ok((known.user.clone(), Proof::Flow))
            }
            None => Err(self.challenge(cx, request.incoming, false, "the request has no credentials")),
        }
    }

    /// Clients that know only digest give up on any other challenge, so Bearer is offered only alone.
    pub fn challenge(&mut self, cx: &mut Context<'_>, request: &Incoming, is_stale: bool, reason: &str) -> Rejection {
        let (registrar, rejection) = (&cx.settings().registrar, Rejection::new(StatusCode::Unauthorized, reason));
        if registrar.credentials.is_empty() {
            return rejection.header(Name::WwwAuthenticate, bearer_challenge(cx));
        }
        let (serial, age) = (cx.token().0, self.age(cx).as_secs());
        let nonce = format!("{serial:x}.{age:x}.{:x}", self.sign(request.path.flow, serial, age));
        let is_md5_alone = registrar.algorithms.contains(&Algorithm::Md5)
            && request.message.header(Name::UserAgent).is_some_and(knows_only_md5);
        let offered = registrar.algorithms.iter().filter(|algorithm| !is_md5_alone || **algorithm == Algorithm::Md5);
        offered.fold(rejection, |rejection, algorithm| {
            let (realm, name, stale) = (&registrar.realm, algorithm.name(), if is_stale { ", stale=true" } else { "" });
            let value = format!("Digest realm=\"{realm}\", nonce=\"{nonce}\", algorithm={name}, qop=\"auth\"{stale}");
            rejection.header(Name::WwwAuthenticate, value)
        })
    }

    fn verify_token(&mut self, cx: &Context<'_>, flow: Flow, token: &str) -> Result<McpttId, Rejection> {
        // The source of a datagram may be forged, and must not shut out the connections from there.
        let sender = ("token", flow.network(), flow.transport.is_reliable());
        if cx.flows().user_on(flow).is_none() && !self.allows(cx, sender, TOKENS) {
            return Err(too_many_failures());
        }
        cx.settings().keys.verify(token, cx.wall_time(cx.now())).map_err(|error| {
            self.count_failure(cx, sender, TOKENS);
            let challenge = bearer_challenge(cx) + ", error=\"invalid_token\"";
            Rejection::new(StatusCode::Unauthorized, error.to_string()).header(Name::WwwAuthenticate, challenge)
        })
    }

    /// An unknown user takes the same steps as a wrong password.
    fn verify_digest(
        &mut self,
        cx: &mut Context<'_>,
        request: &Request<'_>,
        given: Parameters<'_>,
    ) -> Result<McpttId, Rejection> {
        let (registrar, flow, username) = (&cx.settings().registrar, request.incoming.path.flow, given.get("username"));
        let algorithm = given.algorithm().filter(|algorithm| registrar.algorithms.contains(algorithm));
        let is_whole = given.get("qop") == "auth"
            && request.message.request_uri().is_some_and(|uri| given.get("uri") == uri.as_str());
        let (Some(algorithm), Ok(count), true) = (algorithm, u32::from_str_radix(&given.get("nc"), 16), is_whole)
        else {
            return Err(self.challenge(
                cx,
                request.incoming,
                false,
                "the digest lacks qop=auth or a count, or has another algorithm or URI",
            ));
        };
        let serial = self.fresh_serial(cx, flow, &given.get("nonce"), count);
        if serial.is_none() && !registrar.is_replay {
            return Err(self.challenge(
                cx,
                request.incoming,
                true,
                "the nonce has expired, has been used, or is not for this flow",
            ));
        }

        let credential = registrar.credentials.get(&*username);
        let is_renewal = credential.is_some_and(|credential| cx.flows().user_on(flow) == Some(&credential.user));
        let (by_user, by_pair) = (("user", &*username), (&*username, flow.network()));
        let is_attacked = !self.allows(cx, by_user, BY_USER);
        let registered = credential.into_iter().flat_map(|credential| cx.flows().of_user(&credential.user));
        let is_familiar = self.familiar.get(key(by_pair)).is_some()
            || registered.map(|known| known.flow.network()).any(|network| network == flow.network());
        let from_elsewhere = ("elsewhere", &*username);
        let is_spared = self.allows(cx, by_pair, WHILE_ATTACKED)
            && (is_familiar || self.allows(cx, from_elsewhere, FROM_ELSEWHERE));
        let may_try = self.allows(cx, flow.network(), BY_ADDRESS) && (!is_attacked || is_spared);
        if !self.allows(cx, flow, BY_FLOW) || !(may_try || is_renewal) || self.used.len() >= MAX_USED_NONCES {
            return Err(too_many_failures());
        }
        let ha1 = credential.and_then(|credential| credential.hashes.iter().find(|(known, _)| *known == algorithm));
        let expected = given.response(algorithm, ha1.map_or("", |(_, ha1)| ha1), "REGISTER");
        let is_right = bool::from(expected.as_bytes().ct_eq(given.get("response").to_ascii_lowercase().as_bytes()));
        let Some(credential) = credential.filter(|_| is_right && ha1.is_some()) else {
            self.count_failure(cx, flow, BY_FLOW);
            self.count_failure(cx, flow.network(), BY_ADDRESS);
            if is_attacked {
                self.count_failure(cx, by_pair, WHILE_ATTACKED);
                self.count_failure(cx, from_elsewhere, FROM_ELSEWHERE);
            } else {
                self.count_failure(cx, by_user, BY_USER);
            }
            let reason = match given.get("response").len() == expected.len() {
                true => "the password is wrong, or no [[credential]] has the username",
                false => {
                    "the response is not by the algorithm that it names; the client may need MD5 in registrar.digest"
                }
            };
            // After another challenge some phones try the same password at once, until they are taken for guessers.
            return Err(Rejection::new(StatusCode::Forbidden, reason));
        };
        if let Some(serial) = serial
            && self.used.insert(serial, count).is_none()
        {
            self.expiries.push_back((cx.now() + NONCE_LIFETIME + Duration::from_secs(1), serial));
        }
        self.familiar.insert(key(by_pair), ());
        Ok(credential.user.clone())
    }

    /// The serial number of a nonce that we gave this flow lately, unless it has been used with this count.
    fn fresh_serial(&mut self, cx: &mut Context<'_>, flow: Flow, nonce: &str, count: u32) -> Option<u64> {
        while let Some((_, serial)) = self.expiries.pop_front_if(|(due, _)| *due <= cx.now()) {
            self.used.remove(&serial);
        }
        let mut numbers = nonce.splitn(3, '.').map(|number| u64::from_str_radix(number, 16).ok());
        let (serial, age, signature) = (numbers.next()??, numbers.next()??, numbers.next()??);
        let is_recent = self.age(cx).as_secs().checked_sub(age)? < NONCE_LIFETIME.as_secs();
        let is_new = self.used.get(&serial).is_none_or(|highest| count > *highest);
        (is_recent && is_new && signature == self.sign(flow, serial, age)).then_some(serial)
    }

    /// The time since the secret was drawn, which is when it is first needed.
    fn age(&mut self, cx: &mut Context<'_>) -> Duration {
        let (.., drawn) = *self.secret.get_or_insert_with(|| (cx.token(), cx.token(), cx.now()));
        cx.now() - drawn
    }

    fn sign(&self, flow: Flow, serial: u64, age: u64) -> u64 {
        let (Token(first), Token(second), _) = self.secret.expect("its age has been asked for");
        let mut hasher = SipHasher24::new_with_keys(first, second);
        (flow, serial, age).hash(&mut hasher);
        hasher.finish()
    }

    fn allows(&mut self, cx: &Context<'_>, guesser: impl Hash, Rate(burst, interval): Rate) -> bool {
        self.failures.get(key(guesser)).is_none_or(|forgiven| *forgiven <= cx.now() + interval * (burst - 1))
    }

    fn count_failure(&mut self, cx: &Context<'_>, guesser: impl Hash, Rate(_, interval): Rate) {
        let forgiven = self.failures.get_or(key(guesser), || cx.now());
        *forgiven = cx.now().max(*forgiven) + interval;
    }
}

fn bearer_challenge(cx: &Context<'_>) -> String {
    let issuer =
        cx.settings().keys.issuer().filter(|issuer| issuer.starts_with("https://") && !issuer.contains(['"', '\\']));
    let server = issuer.map(|issuer| format!(", authz_server=\"{issuer}\"")).unwrap_or_default();
    format!("Bearer realm=\"{}\", scope=\"3gpp:mc:ptt_service\"{server}", cx.settings().registrar.realm)
}

fn too_many_failures() -> Rejection {
    Rejection::overloaded("too many attempts to register have failed")
}
