//! `recording.folder`. It has a folder for each hour, named as its files begin, and the names tell their age.

use crate::service::audit::file_stem;
use std::fs::{self, DirBuilder};
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// The length of `20300501T09`.
const HOUR: usize = 11;

/// Gives `None` for a name that we cannot have given.
pub(in crate::runtime) fn path_of(folder: &Path, name: &str) -> Option<PathBuf> {
    let (stem, extension) = name.split_once('.')?;
    let is_plain = stem.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    let hour = stem.get(..HOUR).filter(|hour| is_hour(hour) && is_plain && ["awb", "pcap"].contains(&extension))?;
    Some(folder.join(hour).join(name))
}

/// Only the server's own user may look into it.
pub(super) fn create(folder: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}

/// Deletes the files that were begun before a time, and nothing that is not ours. What cannot be deleted
/// holds up nothing else, and gives the error.
pub(super) fn purge(folder: &Path, before: SystemTime) -> io::Result<()> {
    let (limit, mut outcome) = (file_stem(before), Ok(()));
    for hour in names_in(folder)?.filter(|hour| is_hour(hour) && **hour <= limit[..HOUR]) {
        let names = names_in(&folder.join(&hour)).into_iter().flatten().filter(|name| *name < limit);
        for path in names.filter_map(|name| path_of(folder, &name)) {
            outcome = outcome.and(fs::remove_file(path));
        }
        if *hour < limit[..HOUR] {
            // It stays if anything is left in it.
            let _ = fs::remove_dir(folder.join(hour));
        }
    }
    outcome
}

fn names_in(folder: &Path) -> io::Result<impl Iterator<Item = String> + use<>> {
    Ok(fs::read_dir(folder)?.filter_map(|entry| entry.ok()?.file_name().into_string().ok()))
}

fn is_hour(name: &str) -> bool {
    name.len() == HOUR
        && name.bytes().enumerate().all(|(at, byte)| if at == 8 { byte == b'T' } else { byte.is_ascii_digit() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_purge_takes_what_is_old_and_ours() {
        let folder = tempfile::tempdir().unwrap();
        let files = [
            ("20300430T23/20300430T235959Z-a-1.pcap", false),
            ("20300501T08/notes.txt", true),
            ("20300501T09/20300501T092959Z-a-1.awb", false),
            ("20300501T09/20300501T093000Z-a-2.awb", true),
            ("2029/20290101T000000Z-a-1.awb", true),
        ];
        for (name, _) in files {
            create(folder.path().join(name).parent().unwrap()).unwrap();
            fs::write(folder.path().join(name), "").unwrap();
        }
        purge(folder.path(), humantime::parse_rfc3339("2030-05-01T09:30:00Z").unwrap()).unwrap();
        assert_eq!(files.map(|(name, _)| (name, folder.path().join(name).exists())), files);
        assert!(!folder.path().join("20300430T23").exists());
    }

    #[test]
    fn no_name_leads_out_of_the_folder() {
        for name in ["20300501T09/../x.awb", "20300501T093000Z.awb/..", "../20300501T09.awb", "20300501T0é.awb", ""] {
            assert_eq!(path_of("speech".as_ref(), name), None, "{name}");
        }
    }
}
