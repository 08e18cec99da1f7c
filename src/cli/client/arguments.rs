//! The flags of `mcptt client`.

use super::commands;
use crate::client::{ClientId, PublicId};
use crate::{Endpoint, config};
use reqwest::Url;
use std::path::PathBuf;

#[derive(Debug, clap::Args)]
#[command(after_help = commands::HELP)]
pub(in crate::cli) struct Arguments {
    /// The user's MCPTT ID, or its user part, such as alice
    pub user: String,
    /// Run the commands in this file; standard input is a script too, unless it is a terminal
    #[arg(long, value_name = "FILE")]
    pub script: Option<PathBuf>,
    /// Print each event as a line of JSON
    #[arg(long)]
    pub json: bool,
    /// Save the speech that is heard, as an .awb file
    #[arg(long, value_name = "FILE")]
    pub record: Option<PathBuf>,
    /// Let calls ring until they are answered or declined
    #[arg(long)]
    pub manual: bool,
    /// Listen to the multicast bearers that the server announces
    #[arg(long)]
    pub multicast: bool,
    /// Call and be called on a pre-established session, at this PSI or else the configuration's
    #[arg(long, value_name = "URI", num_args = 0..=1, require_equals = true)]
    pub pre_established: Option<Option<PublicId>>,
    /// The server's configuration, for its address, PSI, names and token secret; without it, the built-in lab system
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The XCAP root of the document server; the client then finds the server, logs in and learns its groups
    #[arg(long, value_name = "URL", value_parser = config::secure_url, conflicts_with = "password_file")]
    pub documents: Option<Url>,
    /// What the identity provider calls this program
    #[arg(long, value_name = "ID", default_value = "mcptt-client", requires = "documents")]
    pub oidc_client: String,
    /// The port on 127.0.0.1 that the browser comes back to after the login; without it, any free one
    #[arg(long, value_name = "PORT", requires = "documents")]
    pub redirect_port: Option<u16>,
    /// Where the server listens, such as udp:192.0.2.1:5060, tcp:192.0.2.1:5060 or tls:[2001:db8::1]:5061
    #[arg(long, value_name = "ENDPOINT")]
    pub server: Option<Endpoint>,
    /// The server's public service identity
    #[arg(long, value_name = "URI")]
    pub psi: Option<PublicId>,
    /// A file that holds the access token; without it MCPTT_TOKEN, or else a token made from the configuration
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// A file that holds the password, to register with instead of a token; without it MCPTT_PASSWORD
    #[arg(long, value_name = "FILE", conflicts_with = "token_file")]
    pub password_file: Option<PathBuf>,
    /// The username for the password, if it is not the user part of the MCPTT ID
    #[arg(long, value_name = "NAME")]
    pub username: Option<String>,
    /// The certificates, in PEM, of those who may vouch for a TLS server; without it, the system's
    #[arg(long, value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// The name that a TLS server's certificate must have; without it, the PSI's domain or the IP address
    #[arg(long, value_name = "NAME")]
    pub server_name: Option<String>,
    /// The identity in SIP headers, if it is not the MCPTT ID
    #[arg(long, value_name = "URI")]
    pub identity: Option<PublicId>,
    /// The MCPTT client ID; a user's second client needs one
    #[arg(long, value_name = "URN")]
    pub client_id: Option<ClientId>,
}
