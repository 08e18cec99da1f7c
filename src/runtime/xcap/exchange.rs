//! One request: who sends it, what it is about and on what conditions; and the forms of its answer.

use crate::body::xcap::{self, NodeSelector, Selector, Usage};
use crate::config::Config;
use crate::directory::documents::{Documents, EntityTag, Reader, Withheld};
use crate::directory::token::Scopes;
use crate::directory::{Settings, User};
use crate::runtime::refusal::Refusal;
use axum::http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_MATCH, IF_NONE_MATCH, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::request::Parts;
use axum::http::{HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
use percent_encoding::percent_decode_str;
use std::sync::Arc;
use std::time::SystemTime;

pub(super) type Outcome<T> = Result<T, Failure>;

#[derive(Debug)]
pub(super) enum Failure {
    Refused(Refusal),
    /// 409, with the standard's account of it.
    Conflict(xcap::Error),
}

#[derive(Debug)]
pub(super) struct Exchange {
    pub head: Parts,
    pub selector: Selector,
    pub node: Option<NodeSelector>,
    pub reader: Reader,
    /// A user's.
    scopes: Option<Scopes>,
}

impl Exchange {
    pub fn read(head: Parts, config: &Config) -> Outcome<Self> {
        let path = head.uri.path().trim_start_matches('/').strip_prefix("xcap-root/");
        let path = path.ok_or_else(|| Refusal::not_found("the documents are beneath /xcap-root/"))?;
        let separated = ["/~~/", "/%7E%7E/", "/%7e%7e/"].into_iter().find_map(|separator| path.split_once(separator));
        let selector = Selector::parse(separated.map_or(path, |(document, _)| document));
        let selector = selector.ok_or_else(|| Refusal::not_found("no document has such a path"))?;
        let decoded = |text| percent_decode_str(text).decode_utf8().ok();
        let parse = |node| {
            NodeSelector::parse(
                &decoded(node)?,
                &decoded(head.uri.query().unwrap_or_default())?,
                selector.usage().namespace,
            )
        };
        let malformed =
            || Refusal::bad_request("the node selector is malformed, or has a prefix that no xmlns() binds");
        let node = separated.map(|(_, node)| parse(node).ok_or_else(malformed)).transpose()?;
        // A handset may still hold a token that has expired when it starts.
        let (reader, scopes) = match identify(&head, config) {
            Err(_) if Documents::is_public(&selector) => (Reader::Stranger, None),
            identified => identified?,
        };
        let exchange = Self { head, selector, node, reader, scopes };
        if !Documents::is_public(&exchange.selector) && scopes.is_some_and(|it| !it.service) {
            exchange.require_scope()?;
        }
        Ok(exchange)
    }

    pub fn documents<'a>(&'a self, settings: &'a Settings) -> Outcome<Documents<'a>> {
        Ok(Documents::new(settings, &self.reader).ok_or_else(Refusal::stopping)?)
    }

    pub fn require_token(&self) -> Outcome<()> {
        if self.reader == Reader::Stranger { Err(no_token().into()) } else { Ok(()) }
    }

    /// The user, if the token is one with which such a document may be written.
    pub fn writer<'a>(&self, settings: &'a Settings) -> Outcome<&'a Arc<User>> {
        self.require_scope()?;
        let user = if let Reader::User(id) = &self.reader { settings.directory.users.get(id) } else { None };
        Ok(user.ok_or_else(|| Refusal::forbidden("only a user may write"))?)
    }

    /// Whether a condition names the document's present tag; `None` if there is no such condition.
    pub fn lists(&self, condition: HeaderName, tag: Option<EntityTag>) -> Option<bool> {
        let (value, tag) =
            (self.head.headers.get(&condition)?.to_str().unwrap_or_default(), tag.map(|tag| tag.to_string()));
        let mut listed = value.split(',').map(str::trim);
        Some(tag.is_some_and(|tag| {
            listed.any(|it| {
                let it = it.strip_prefix("W/").filter(|_| condition == IF_NONE_MATCH).unwrap_or(it);
                it == "*" || it.trim_matches('"') == tag.trim_matches('"')
            })
        }))
    }

    pub fn require_match(&self, tag: Option<EntityTag>) -> Outcome<()> {
        if self.lists(IF_MATCH, tag) == Some(false) { Err(Failure::stale()) } else { Ok(()) }
    }

    /// The body as text, which must be of this type.
    pub fn text<'b>(&self, body: &'b [u8], media_type: &str) -> Outcome<&'b str> {
        let given = self.head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
        if !given.is_some_and(|given| given.trim().eq_ignore_ascii_case(media_type)) {
            return Err(Refusal::wrong_type(format_args!("the Content-Type must be {media_type}")).into());
        }
        let text = str::from_utf8(body).map_err(xcap::Error::not_utf_8)?;
        Ok(text.trim_start_matches('\u{feff}').trim_start())
    }

    fn require_scope(&self) -> Outcome<()> {
        let (is_there, name) = match self.selector.usage() {
            Usage::GROUP => (self.scopes.is_none_or(|it| it.groups), "3gpp:mc:ptt_group_management_service"),
            Usage::CAPABILITIES => return Ok(()),
            _ => (self.scopes.is_none_or(|it| it.configuration), "3gpp:mc:ptt_config_management_service"),
        };
        if is_there { Ok(()) } else { Err(Refusal::forbidden(format_args!("the token's scope lacks {name}")).into()) }
    }
}

fn identify(head: &Parts, config: &Config) -> Result<(Reader, Option<Scopes>), Refusal> {
    let credentials = head.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let (_, token) = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer")).ok_or_else(no_token)?;
    if config.documents.as_ref().is_some_and(|documents| documents.is_servers_token(token.trim())) {
        return Ok((Reader::Server, None));
    }
    let (id, scopes) = config.keys.verify_any(token.trim(), SystemTime::now()).map_err(Refusal::unauthorised)?;
    match config.directory.users.get(&id).and_then(|user| user.preselected()) {
        Some(_) => Ok((Reader::User(id), Some(scopes))),
        None => Err(Refusal::unauthorised("the token's user is removed or disabled")),
    }
}

fn no_token() -> Refusal {
    Refusal::unauthorised("there is no token; send `Authorization: Bearer TOKEN`")
}

/// A body comes with its media type.
pub(super) fn respond(status: StatusCode, tag: Option<EntityTag>, body: Option<(&'static str, String)>) -> Response {
    let headers = [(CACHE_CONTROL, "private, no-cache"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    let tag = tag.map(|tag| [(ETAG, tag.to_string())]);
    match body {
        Some((media_type, text)) => (status, headers, tag, [(CONTENT_TYPE, media_type)], text).into_response(),
        None => (status, headers, tag, ()).into_response(),
    }
}

impl Failure {
    pub fn stale() -> Self {
        Refusal::precondition("the document is not as If-Match or If-None-Match demands").into()
    }

    pub fn no_node() -> Self {
        Refusal::not_found("the node selector selects nothing, or several things").into()
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Withheld> for Failure {
    fn from(why: Withheld) -> Self {
        Self::Refused(match why {
            Withheld::Absent => Refusal::not_found("there is no such document"),
            Withheld::Forbidden => Refusal::forbidden("the document is not this user's"),
        })
    }
}

impl From<xcap::Error> for Failure {
    fn from(error: xcap::Error) -> Self {
        Self::Conflict(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        match self {
            Self::Refused(refusal) => refusal.into_response(),
            Self::Conflict(error) => {
                respond(StatusCode::CONFLICT, None, Some((xcap::Error::MEDIA_TYPE, error.to_xml())))
            }
        }
    }
}
