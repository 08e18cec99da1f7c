//! The files that flags and commands name.

use super::Failure;
use crate::config;
use rustls::RootCertStore;
use std::fs::File;
use std::io::Read;
use std::path::Path;

const MAX_AUTHORITIES_BYTES: u64 = 4 << 20;
pub(super) const MAX_TOKEN_BYTES: u64 = 32 << 10;

pub(super) fn read(path: &Path, limit: u64) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)) {
        Ok(length) if length as u64 <= limit => Ok(bytes),
        Ok(_) => Err(format!("{} is longer than {} KiB", path.display(), limit >> 10)),
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
    }
}

/// From the file, or else from the variable.
pub(super) fn read_token(file: Option<&Path>, variable: &str) -> Result<Option<String>, Failure> {
    let (text, source) = match (file, std::env::var_os(variable)) {
        (Some(path), _) => (read(path, MAX_TOKEN_BYTES).map_err(Failure::CouldNotRun)?, path.display().to_string()),
        (None, Some(text)) => (text.into_encoded_bytes(), variable.into()),
        (None, None) => return Ok(None),
    };
    let token = str::from_utf8(text.trim_ascii()).ok().filter(|token| is_token(token));
    token
        .map(|token| Some(token.into()))
        .ok_or_else(|| Failure::CouldNotRun(format!("{source} must hold one access token")))
}

/// Whether it can go into a header field as it is.
pub(super) fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic())
}

/// In PEM, and as roots of trust.
pub(super) fn read_authorities(path: &Path) -> Result<(String, RootCertStore), Failure> {
    let pem = read(path, MAX_AUTHORITIES_BYTES).map_err(Failure::CouldNotRun)?;
    let pem = String::from_utf8_lossy(&pem).trim_start_matches('\u{feff}').to_owned();
    let roots = config::authorities(&pem).map_err(|why| Failure::CouldNotRun(format!("{}: {why}", path.display())))?;
    Ok((pem, roots))
}
