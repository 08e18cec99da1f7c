//! Every route. The OpenAPI description is made from this table, so the two cannot differ.

use super::access::Access::{self, Administrator, Open, Operator, Token, User};
use super::request::Request;
use super::{Answer, entries, live, metrics, openapi, users};
use crate::config::Kind;
use crate::runtime::operations::{Lane, Operations};
use crate::runtime::refusal::Refusal;
use crate::service::Listing;
use percent_encoding::percent_decode_str;

#[derive(Debug)]
pub(super) struct Route {
    pub method: &'static str,
    pub path: &'static str,
    pub access: Access,
    pub action: Action,
    /// The name of the schema of what it takes and gives.
    pub schema: &'static str,
    pub summary: &'static str,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Action {
    Health,
    Readiness,
    Metrics,
    Describe,
    Live(Listing),
    EndCall,
    EndRegroup,
    Audit,
    Reload,
    List(Kind),
    Create(Kind),
    Read(Kind),
    Replace(Kind),
    Delete(Kind),
    Changes,
    Revert,
    Preselection,
    Preselect,
    Members,
    TemporaryGroups,
    FormTemporaryGroup,
    DeleteTemporaryGroup,
}

macro_rules! routes {
    ($($method:ident $path:literal $access:ident $action:expr, $schema:ident $summary:literal;)*) => {{
        use Action::*;
        &[$(Route {
            method: stringify!($method), path: $path, access: $access, action: $action,
            schema: stringify!($schema), summary: $summary,
        }),*]
    }};
}

pub(super) static ROUTES: &[Route] = routes! {
    GET "/healthz" Open Health, Status "Whether the core answers";
    GET "/readyz" Open Readiness, Status "Whether new calls are taken";
    GET "/metrics" Open Metrics, None "Metrics for Prometheus";
    GET "/v1/openapi.json" Token Describe, OpenApi "This description";

    GET "/v1/clients" Administrator Live(Listing::Clients), Client "The clients that are logged on";
    GET "/v1/affiliations" Administrator Live(Listing::Affiliations), Affiliation "The groups of each client";
    GET "/v1/calls" Administrator Live(Listing::Calls), Call "The calls that ring or are up";
    DELETE "/v1/calls/{id}" Administrator EndCall, None "End a call";
    GET "/v1/regroups" Administrator Live(Listing::Regroups), Regroup "The regroups in force";
    DELETE "/v1/regroups/{id}" Administrator EndRegroup, None "Cancel a regroup";
    GET "/v1/alias-activations" Administrator Live(Listing::AliasActivations), AliasActivation "Who holds each functional alias";
    GET "/v1/emergencies" Administrator Live(Listing::Emergencies), Emergency "The groups in emergency or imminent peril";
    GET "/v1/alerts" Administrator Live(Listing::Alerts), Alert "The emergency alerts that are outstanding";
    GET "/v1/forwarding-settings" Administrator Live(Listing::ForwardingSettings), ForwardingSettings "What users have set";
    GET "/v1/audit" Administrator Audit, AuditRecord "The audit trail, oldest first";

    POST "/v1/reload" Operator Reload, Reload "Read the configuration files again";
    GET "/v1/changes" Administrator Changes, Change "What overrides the files";
    DELETE "/v1/changes/{kind}/{id}" Administrator Revert, None "Drop a change, so that the files hold again";

    GET "/v1/users" Administrator List(Kind::User), User "The users";
    POST "/v1/users" Administrator Create(Kind::User), User "Create a user";
    GET "/v1/users/{id}" Administrator Read(Kind::User), User "One user";
    PUT "/v1/users/{id}" Administrator Replace(Kind::User), User "Create or replace a user";
    DELETE "/v1/users/{id}" Administrator Delete(Kind::User), None "Delete a user";
    GET "/v1/profiles" Administrator List(Kind::Profile), Profile "The profiles";
    POST "/v1/profiles" Administrator Create(Kind::Profile), Profile "Create a profile";
    GET "/v1/profiles/{id}" Administrator Read(Kind::Profile), Profile "One profile";
    PUT "/v1/profiles/{id}" Administrator Replace(Kind::Profile), Profile "Create or replace a profile";
    DELETE "/v1/profiles/{id}" Administrator Delete(Kind::Profile), None "Delete a profile that nobody has";
    GET "/v1/groups" Administrator List(Kind::Group), Group "The groups";
    POST "/v1/groups" Administrator Create(Kind::Group), Group "Create a group";
    GET "/v1/groups/{id}" Administrator Read(Kind::Group), Group "One group";
    PUT "/v1/groups/{id}" Administrator Replace(Kind::Group), Group "Create or replace a group";
    DELETE "/v1/groups/{id}" Administrator Delete(Kind::Group), None "Delete a group";
    GET "/v1/functional-aliases" Administrator List(Kind::FunctionalAlias), FunctionalAlias "The functional aliases";
    POST "/v1/functional-aliases" Administrator Create(Kind::FunctionalAlias), FunctionalAlias "Create a functional alias";
    GET "/v1/functional-aliases/{id}" Administrator Read(Kind::FunctionalAlias), FunctionalAlias "One functional alias";
    PUT "/v1/functional-aliases/{id}" Administrator Replace(Kind::FunctionalAlias), FunctionalAlias "Create or replace a functional alias";
    DELETE "/v1/functional-aliases/{id}" Administrator Delete(Kind::FunctionalAlias), None "Delete a functional alias";

    GET "/v1/users/{id}/preselected-profile" Token Preselection, Preselection "The profile that a log-on starts with";
    PUT "/v1/users/{id}/preselected-profile" Token Preselect, Preselection "Choose the profile that a log-on starts with";
    GET "/v1/groups/{id}/members" Token Members, Member "The members of a group";
    GET "/v1/temporary-groups" User TemporaryGroups, TemporaryGroup "The temporary groups that the user is in";
    POST "/v1/temporary-groups" User FormTemporaryGroup, TemporaryGroup "Create a temporary group";
    DELETE "/v1/temporary-groups/{id}" User DeleteTemporaryGroup, None "Delete a temporary group of one's own";
};

impl Action {
    pub fn carry_out(self, operations: &Operations, request: &Request) -> Result<Answer, Refusal> {
        let needs_state = !matches!(
            self,
            Self::Health | Self::Readiness | Self::Metrics | Self::Describe | Self::Audit | Self::Reload
        );
        if needs_state && operations.link.ask(|driver| driver.is_standby)? {
            return Err(Refusal::standby());
        }
        match self {
            Self::Health => live::probe(operations, false),
            Self::Readiness => live::probe(operations, true),
            Self::Metrics => metrics::scrape(operations),
            Self::Describe => Ok(Answer::Json(openapi::description())),
            Self::Live(listing) => live::list(operations, request, listing),
            Self::EndCall => live::end_call(operations, request),
            Self::EndRegroup => live::end_regroup(operations, request),
            Self::Audit => live::audit(operations, request),
            Self::Reload => entries::reload(operations, request),
            Self::List(kind) => entries::list(operations, request, kind),
            Self::Create(kind) => entries::write(operations, request, kind, None),
            Self::Read(kind) => entries::read(operations, request, kind),
            Self::Replace(kind) => entries::write(operations, request, kind, Some(request.id())),
            Self::Delete(kind) => entries::delete(operations, request, kind),
            Self::Changes => entries::changes(operations, request),
            Self::Revert => entries::revert(operations, request),
            Self::Preselection => users::preselection(operations, request),
            Self::Preselect => users::preselect(operations, request),
            Self::Members => users::members(operations, request),
            Self::TemporaryGroups => users::temporary_groups(operations, request),
            Self::FormTemporaryGroup => users::form_temporary_group(operations, request),
            Self::DeleteTemporaryGroup => users::delete_temporary_group(operations, request),
        }
    }

    /// Those of the query. Whatever has any gives a page.
    pub fn parameters(self) -> &'static [&'static str] {
        match self {
            Self::Live(Listing::Clients | Listing::Affiliations) => &["limit", "after", "user", "group"],
            Self::Audit => &["limit", "after", "kind", "since", "until"],
            Self::Live(_) | Self::List(_) | Self::Changes | Self::Members | Self::TemporaryGroups => {
                &["limit", "after"]
            }
            _ => &[],
        }
    }
}

impl Route {
    pub fn lane(&self) -> Lane {
        match (self.access, self.method, self.action) {
            (Open, ..) => Lane::Probe,
            (_, "GET", _) | (.., Action::EndCall) => Lane::Read,
            _ => Lane::Provision,
        }
    }

    /// The variable parts of `path`, if it is this route's.
    fn fit<'a>(&self, path: &'a str) -> Option<Vec<&'a str>> {
        let (mut given, mut ids) = (path.split('/'), Vec::new());
        for wanted in self.path.split('/') {
            match given.next()? {
                id if wanted.starts_with('{') && !id.is_empty() => ids.push(id),
                segment if segment == wanted => {}
                _ => return None,
            }
        }
        given.next().is_none().then_some(ids)
    }
}

pub(super) fn find(method: &str, path: &str) -> Result<(&'static Route, Vec<String>), Refusal> {
    let found = ROUTES.iter().filter(|route| route.method == method).find_map(|route| Some((route, route.fit(path)?)));
    let (route, ids) = found.ok_or_else(|| match methods(path) {
        none if none.is_empty() => Refusal::not_found("there is no such route; /v1/openapi.json lists them"),
        methods => Refusal::method_not_allowed(format_args!("this route takes {methods}")),
    })?;
    let ids: Result<_, _> = ids.into_iter().map(|id| percent_decode_str(id).decode_utf8().map(String::from)).collect();
    Ok((route, ids.map_err(|_| Refusal::bad_request("the path is not UTF-8"))?))
}

/// As the value of Allow.
pub(super) fn methods(path: &str) -> String {
    ROUTES.iter().filter(|route| route.fit(path).is_some()).map(|route| route.method).collect::<Vec<_>>().join(", ")
}
