//! Who is asking (RFC 6750), and what they may ask for.

use crate::config::Config;
use crate::directory::User;
use crate::directory::token::TokenError;
use crate::runtime::refusal::Refusal;
use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use std::sync::Arc;
use std::time::SystemTime;

/// Whom a route is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Open,
    /// A user or an administrator.
    AnyToken,
    User,
    Administrator,
    /// The administrator who is not limited to an organisation.
    Operator,
}

#[derive(Debug, Clone)]
pub(super) enum Caller {
    Stranger,
    User(Arc<User>),
    /// With the organisation that they are limited to.
    Administrator(Option<String>),
}

impl Caller {
    pub fn identify(headers: &HeaderMap, config: &Config) -> Result<Self, Refusal> {
        let credentials = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let Some((_, token)) = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer")) else {
            return Err(Refusal::unauthorised("there is no token; send `Authorization: Bearer TOKEN`"));
        };
        if let Some(organisation) = config.admin.as_ref().and_then(|admin| admin.recognise(token.trim())) {
            return Ok(Self::Administrator(organisation.map(String::from)));
        }
        let id = config.keys.verify(token.trim(), SystemTime::now()).map_err(|error| match error {
            TokenError::Malformed => {
                Refusal::unauthorised("the token is no administrator's, and no user's access token")
            }
            other => Refusal::unauthorised(other),
        })?;
        let user = config.directory.users.get(&id).filter(|user| user.preselected().is_some());
        user.cloned().map(Self::User).ok_or_else(|| Refusal::unauthorised("the token's user is removed or disabled"))
    }

    pub fn check(&self, access: Access) -> Result<(), Refusal> {
        match (access, self) {
            (Access::Open, _)
            | (Access::AnyToken | Access::User, Self::User(_))
            | (Access::AnyToken | Access::Administrator, Self::Administrator(_))
            | (Access::Operator, Self::Administrator(None)) => Ok(()),
            (Access::User | Access::AnyToken, _) => Err(Refusal::forbidden("this needs a user's access token")),
            (Access::Administrator, _) => Err(Refusal::forbidden("this needs an administrator's token")),
            (Access::Operator, _) => {
                Err(Refusal::forbidden("this needs admin.token, which is not limited to an organisation"))
            }
        }
    }

    /// The organisation that an administrator is limited to.
    pub fn organisation(&self) -> Option<&str> {
        if let Self::Administrator(organisation) = self { organisation.as_deref() } else { None }
    }

    /// Whether this is an administrator with authority over something of `organisation`.
    pub fn governs(&self, organisation: Option<&str>) -> bool {
        matches!(self, Self::Administrator(own) if own.is_none() || own.as_deref() == organisation)
    }

    pub fn require(&self, organisation: Option<&str>, what: impl std::fmt::Display) -> Result<(), Refusal> {
        match self.governs(organisation) {
            true => Ok(()),
            false => Err(Refusal::forbidden(format_args!("{what} is not under this token's authority"))),
        }
    }

    /// For the audit trail.
    pub fn name(&self) -> String {
        match self {
            Self::Stranger => "stranger".into(),
            Self::User(user) => user.id.to_string(),
            Self::Administrator(None) => "administrator".into(),
            Self::Administrator(Some(organisation)) => format!("administrator of {organisation}"),
        }
    }
}
