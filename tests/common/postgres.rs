//! A PostgreSQL server of a test's own, on a free loopback port.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use tempfile::TempDir;

pub const PASSWORD: &str = "password-of-the-test-database";

/// Dropping it stops the server and deletes its files.
pub struct Cluster {
    folder: TempDir,
    /// Whom it runs as, if we are root, which PostgreSQL refuses to be.
    user: Option<u32>,
    port: u16,
    /// A process whose network namespace it runs in, and its address there.
    namespace: Option<(u32, &'static str)>,
    process: Option<Child>,
}

impl Cluster {
    /// It has the database `mcptt`, which the role `mcptt` owns.
    pub fn new() -> Self {
        Self::new_in(None)
    }

    /// The same in the network namespace of a process, at an address of that.
    pub fn new_in(namespace: Option<(u32, &'static str)>) -> Self {
        let mut cluster = Self::without_data(namespace);
        output(cluster.command(program("initdb")).args([
            "-D",
            "data",
            "-U",
            "postgres",
            "-E",
            "UTF8",
            "--no-locale",
            "-N",
        ]));
        let access = "local all postgres trust\nlocal replication postgres trust\nhost all all samenet scram-sha-256\n";
        fs::write(cluster.path("data/pg_hba.conf"), access).unwrap();
        cluster.start();
        cluster.sql_in("postgres", &format!("CREATE ROLE mcptt LOGIN PASSWORD '{PASSWORD}'"));
        cluster.sql_in("postgres", "CREATE DATABASE mcptt OWNER mcptt");
        cluster
    }

    /// A streaming replica, which is asynchronous.
    pub fn replica(&self) -> Self {
        let mut replica = Self::without_data(None);
        let mut backup = replica.command(program("pg_basebackup"));
        backup.args(["-D", "data", "-R", "-N", "-c", "fast", "-U", "postgres", "-p", &self.port.to_string(), "-h"]);
        output(backup.arg(self.folder.path()));
        replica.start();
        replica
    }

    fn without_data(namespace: Option<(u32, &'static str)>) -> Self {
        let folder = TempDir::new().unwrap();
        let is_root = folder.path().metadata().unwrap().uid() == 0;
        let user = is_root.then(|| output(Command::new("id").args(["-u", "postgres"])).parse().unwrap());
        chown(folder.path(), user, None).unwrap();
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        Self { folder, user, port, namespace, process: None }
    }

    pub fn url(&self) -> String {
        format!("postgres://mcptt:{PASSWORD}@{}/mcptt", self.address())
    }

    pub fn address(&self) -> String {
        format!("{}:{}", self.host(), self.port)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn start(&mut self) {
        let mut command = self.command(program("postgres"));
        if let Some(((process, _), user)) = self.namespace.zip(self.user) {
            command = Command::new("nsenter");
            command.args(["--net", &format!("--target={process}"), &format!("--setuid={user}")]);
            command.arg(program("postgres")).current_dir(self.folder.path()).env("LC_ALL", "C").stdin(Stdio::null());
        }
        command.args(["-D", "data", "-h", self.host(), "-p", &self.port.to_string(), "-k"]).arg(self.folder.path());
        self.process = Some(command.stderr(File::create(self.path("log")).unwrap()).spawn().unwrap());
        let (deadline, log) = (Instant::now() + Duration::from_secs(60), self.path("log"));
        let log = || fs::read_to_string(&log).unwrap();
        while !log().contains("ready to accept") {
            let is_running = self.process.as_mut().unwrap().try_wait().unwrap().is_none();
            assert!(is_running && Instant::now() < deadline, "PostgreSQL did not start:\n{}", log());
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Stops it with no checkpoint, so that the next start recovers from the log.
    pub fn crash(&mut self) {
        if let Some(mut process) = self.process.take()
            && let Ok(None) = process.try_wait()
        {
            let _ = Command::new("sh").args(["-c", &format!("kill -QUIT {}", process.id())]).status();
            let _ = process.wait();
        }
    }

    /// Runs statements as the superuser, and gives what they print.
    pub fn sql(&self, statements: &str) -> String {
        self.sql_in("mcptt", statements)
    }

    /// From now on it takes only TLS, with a certificate for 127.0.0.1. Gives the file to trust.
    pub fn require_tls(&mut self) -> PathBuf {
        let certificate = self.certify("data/server");
        self.sql("ALTER SYSTEM SET ssl = on");
        let access = fs::read_to_string(self.path("data/pg_hba.conf")).unwrap();
        fs::write(self.path("data/pg_hba.conf"), access.replace("host ", "hostssl ")).unwrap();
        self.crash();
        self.start();
        certificate
    }

    /// Makes a key and a self-signed certificate, and gives the file of the latter.
    pub fn certify(&self, name: &str) -> PathBuf {
        let request = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout {name}.key \
             -out {name}.crt -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
        );
        output(self.command("openssl".into()).args(request.split(' ')));
        self.path(&format!("{name}.crt"))
    }

    fn host(&self) -> &'static str {
        self.namespace.map_or("127.0.0.1", |(_, address)| address)
    }

    fn sql_in(&self, database: &str, statements: &str) -> String {
        let mut command = self.command(program("psql"));
        command.args(["-XqAt", "-U", "postgres", "-d", database, "-p", &self.port.to_string(), "-c", statements]);
        output(command.arg("-h").arg(self.folder.path()))
    }

    fn command(&self, program: PathBuf) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder.path()).env("LC_ALL", "C").stdin(Stdio::null());
        if let Some(user) = self.user {
            command.uid(user);
        }
        command
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.crash();
    }
}

/// Debian keeps the server's programs off the path.
fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let installed = versions.map(|version| version.path().join("bin")).filter(|bin| bin.join("initdb").exists());
    installed.max().unwrap_or_default().join(name)
}

#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}; is it installed? {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim().into()
}
