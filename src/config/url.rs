//! The URLs of other servers.

use reqwest::Url;
use std::net::IpAddr;

/// One that keys and tokens may travel by: `https`, or `http` on loopback. The error does not repeat the text.
pub(crate) fn secure_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).map_err(|error| format!("it is not a URL such as \"https://example.org\" ({error})"))?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("the URL holds a user or a password; take that out".into());
    }
    match url.scheme() {
        "https" => Ok(url),
        "http" if is_loopback(&url) => Ok(url),
        _ => Err("the URL must begin with https://, for http:// is allowed only on loopback".into()),
    }
}

pub(crate) fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}
