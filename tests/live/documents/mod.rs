//! The documents of the directory over HTTP (RFC 4825).

mod reading;
mod schemas;
mod temporary;
mod writing;

use crate::support::{Answer, Http, Lab, Server, assert_contains};

const INITIAL: &str = "org.3gpp.mcptt.ue-init-config/users/ue1/ue1";
const UE: &str = "org.3gpp.mcptt.ue-config/users/ue1/ue1";
const SERVICE: &str = "org.3gpp.mcptt.service-config/global/service-config.xml";
const DEFAULT_PROFILE: &str = "org.3gpp.mcptt.user-profile/users/sip:default@anonymous.invalid/mcptt-user-profile.xml";
const GROUP_TYPE: &str = "application/vnd.oma.poc.groups+xml";
const ELEMENT_TYPE: &str = "application/xcap-el+xml";
const SERVER_TOKEN: &str = "token-of-another-server";

/// Somebody's requests beneath the XCAP root.
struct Xcap(Http);

impl Xcap {
    fn with_token(server: &Server, token: Option<&str>) -> Self {
        Self(Http { address: server.documents_address(), token: token.map(String::from) })
    }

    fn of(server: &Server, user: &str) -> Self {
        Self::with_token(server, Some(&Server::token(user)))
    }

    fn send(&self, method: &str, path: &str, fields: &str, body: &str) -> Answer {
        self.0.send_with(method, &format!("/xcap-root/{path}"), fields, body)
    }

    #[track_caller]
    fn get(&self, path: &str) -> Answer {
        let answer = self.send("GET", path, "", "");
        assert_eq!(answer.status, 200, "{path}: {}", answer.body);
        answer
    }

    fn tag(&self, path: &str) -> String {
        self.get(path).header("etag").into()
    }

    fn status(&self, method: &str, path: &str) -> u16 {
        self.send(method, path, "", "").status
    }

    fn put(&self, path: &str, media_type: &str, body: &str) -> Answer {
        self.send("PUT", path, &format!("Content-Type: {media_type}\r\n"), body)
    }

    /// A request of the group management protocol.
    fn post(&self, path: &str, request: &str) -> Answer {
        let body = format!("<document xmlns='urn:3gpp:ns:mcpttGMOP:1.0'><request>{request}</request></document>");
        self.send("POST", path, "Content-Type: application/vnd.3gpp.GMOP+xml\r\n", &body)
    }
}

fn profile(user: &str, index: u8) -> String {
    format!("org.3gpp.mcptt.user-profile/users/~{user}/mcptt-user-profile-{index}.xml")
}

fn group(name: &str) -> String {
    format!("org.openmobilealliance.groups/global/byGroupID/~{name}")
}

/// Where a user creates a group.
fn own(user: &str, name: &str) -> String {
    format!("org.openmobilealliance.groups/users/~{user}/{name}.xml")
}

/// Its last element is one that the server does not act on.
fn group_document(name: &str, members: &[&str], extra: &str) -> String {
    let entries: String = members.iter().map(|member| format!("<entry uri=\"~{member}\"/>")).collect();
    format!(
        r#"<group xmlns="urn:oma:xml:poc:list-service" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
       xmlns:oxe="urn:oma:xml:xdm:extensions" xmlns:g="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <list-service uri="~{name}">
    <display-name>Team {name}</display-name>
    <list>{entries}</list>
    <cp:ruleset><cp:rule id="all">
      <cp:conditions><is-list-member/></cp:conditions>
      <cp:actions><allow-initiate-conference>true</allow-initiate-conference><join-handling>true</join-handling></cp:actions>
    </cp:rule></cp:ruleset>
    <oxe:supported-services><oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcptt">
      <oxe:group-media><g:mcptt-speech/></oxe:group-media>
    </oxe:service></oxe:supported-services>
    <g:on-network-invite-members>true</g:on-network-invite-members>{extra}
    <v:colour xmlns:v="urn:example:vendor">red</v:colour>
  </list-service>
</group>"#
    )
}

fn temporary_mark(constituents: &[&str]) -> String {
    let listed = |group| format!("<g:constituent-MCPTT-group-ID>~{group}</g:constituent-MCPTT-group-ID>");
    let listed: String = constituents.iter().map(listed).collect();
    format!(
        "<g:on-network-temporary><g:constituent-MCPTT-group-IDs>{listed}</g:constituent-MCPTT-group-IDs></g:on-network-temporary>"
    )
}

/// The request that forms a temporary group.
fn creation(name: &str, constituents: &[&str]) -> String {
    let document = group_document(name, &[], &temporary_mark(constituents));
    format!("<group-regroup-creation>{document}</group-regroup-creation>")
}

/// Another server may read all.
fn with_reader(lab: Lab) -> Lab {
    let entry = toml::toml! { psi = "sip:as@other.example.org" token = SERVER_TOKEN };
    lab.with("documents.server", vec![toml::Value::from(entry)])
}

#[track_caller]
fn assert_conflict(answer: &Answer, element: &str) {
    assert_eq!((answer.status, answer.header("content-type")), (409, "application/xcap-error+xml"), "{}", answer.body);
    assert_contains(&answer.body, &format!("<{element} phrase="));
}
