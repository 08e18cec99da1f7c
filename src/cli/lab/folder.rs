//! A folder that is written whole or not at all, and in which nothing is overwritten.

use crate::cli::Failure;
use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};

/// Dropping it removes what it has made, unless it is [kept](Self::keep).
pub(super) struct Folder {
    root: PathBuf,
    /// Each folder comes before what is in it.
    made: Vec<PathBuf>,
}

impl Folder {
    /// Takes an empty folder, or makes a new one with its parents.
    pub fn claim(root: &Path) -> Result<Self, Failure> {
        let mut folder = Self { root: root.into(), made: Vec::new() };
        let missing = |path: &&Path| {
            !path.as_os_str().is_empty() && fs::metadata(path).is_err_and(|error| error.kind() == ErrorKind::NotFound)
        };
        for path in root.ancestors().take_while(missing).collect::<Vec<_>>().into_iter().rev() {
            if !path.is_dir() {
                folder.make_folder(path.into())?;
            }
        }
        if fs::read_dir(root).map_err(|error| unwritable(root, &error))?.next().is_some() {
            return Err(Failure::CouldNotRun(format!("{} is not empty; name a new or empty folder", root.display())));
        }
        Ok(folder)
    }

    pub fn add_folder(&mut self, name: &str) -> Result<(), Failure> {
        self.make_folder(self.root.join(name))
    }

    pub fn write(
        &mut self,
        name: &str,
        content: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> Result<(), Failure> {
        self.make_file(name, File::options(), content)
    }

    pub fn write_script(&mut self, name: &str, text: &str) -> Result<(), Failure> {
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o777);
        self.make_file(name, options, |file| file.write_all(text.as_bytes()))
    }

    pub fn keep(mut self) {
        self.made.clear();
    }

    fn make_folder(&mut self, path: PathBuf) -> Result<(), Failure> {
        fs::create_dir(&path).map_err(|error| unwritable(&path, &error))?;
        self.made.push(path);
        Ok(())
    }

    fn make_file(
        &mut self,
        name: &str,
        mut options: OpenOptions,
        content: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> Result<(), Failure> {
        let path = self.root.join(name);
        let written = options.write(true).create_new(true).open(&path).and_then(|file| {
            self.made.push(path.clone());
            let mut file = BufWriter::new(file);
            content(&mut file)?;
            file.flush()
        });
        written.map_err(|error| unwritable(&path, &error))
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        for path in self.made.iter().rev() {
            // The error that is being reported matters more than one here.
            let _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
        }
    }
}

fn unwritable(path: &Path, error: &io::Error) -> Failure {
    Failure::CouldNotRun(format!("cannot write to {}: {error}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_takes_back_what_was_made_and_nothing_else() {
        let parent = tempfile::tempdir().unwrap();
        let mut folder = Folder::claim(&parent.path().join("new/kit")).unwrap();
        folder.add_folder("test").unwrap();
        assert!(folder.write("test/half", |_| Err(ErrorKind::StorageFull.into())).is_err());
        let theirs = parent.path().join("new/kit/run");
        fs::write(&theirs, "theirs").unwrap();
        assert!(folder.write_script("run", "ours").is_err());
        drop(folder);
        assert_eq!(fs::read_to_string(theirs).unwrap(), "theirs");
        assert!(!parent.path().join("new/kit/test").exists());
    }
}
