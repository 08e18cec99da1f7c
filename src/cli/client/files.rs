//! The files that flags and commands name.

use std::fs::File;
use std::io::Read;
use std::path::Path;

pub(super) fn read(path: &Path, limit: u64) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes)) {
        Ok(length) if length as u64 <= limit => Ok(bytes),
        Ok(_) => Err(format!("{} is longer than {} KiB", path.display(), limit >> 10)),
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
    }
}
