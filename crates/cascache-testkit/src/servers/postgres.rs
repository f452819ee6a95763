use std::env;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use cascache_core::internal::Mutex;
use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use super::{free_port, wait_until};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;
const SETTINGS: &str = "listen_addresses = '127.0.0.1'\nunix_socket_directories = ''\nfsync = off\n\
                        shared_buffers = 16MB\nmax_prepared_transactions = 4\nlc_messages = 'C'";

/// One PostgreSQL server. Its database belongs to the role `app`, which is no superuser.
///
/// It runs the programs in the folder that `CASCACHE_TEST_POSTGRES` names, or else those that are
/// installed.
#[derive(Debug)]
pub struct Postgres {
    port: u16,
    folder: TempDir,
    process: Mutex<Option<Child>>,
}

impl Postgres {
    /// Starts a server with an empty database.
    pub fn start() -> Self {
        Self::with_config("")
    }

    /// Starts a server with these further lines of configuration.
    pub fn with_config(config: &str) -> Self {
        let server = Self::unstarted();
        let options = ["--username=admin", "--auth=trust", "--encoding=UTF8", "--locale=C"];
        succeed(server.command("initdb").args(options).args(["--no-sync", "--wal-segsize=1"]));
        server.configure(&format!("{SETTINGS}\n{config}"));
        server.resume();
        server.run_as_admin("CREATE ROLE app LOGIN; ALTER DATABASE postgres OWNER TO app");
        server
    }

    /// A standby that streams from this server.
    pub fn standby(&self) -> Self {
        let standby = self.copy(&["--write-recovery-conf"]);
        standby.resume();
        standby
    }

    /// A base backup of this moment. [`resume`](Self::resume) restores it, as a server of its own.
    pub fn backup(&self) -> Self {
        self.copy(&[])
    }

    fn copy(&self, options: &[&str]) -> Self {
        let copy = Self::unstarted();
        let mut backup = copy.command("pg_basebackup");
        backup.args([
            "--dbname",
            &self.admin_url(),
            "--pgdata=data",
            "--checkpoint=fast",
            "--no-sync",
        ]);
        succeed(backup.args(options));
        copy
    }

    fn unstarted() -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        hand_over(folder.path());
        Self { port: free_port(), folder, process: Mutex::default() }
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The URL of `app`.
    pub fn url(&self) -> String {
        format!("postgres://app@127.0.0.1:{}/postgres", self.port)
    }

    /// The URL of a superuser.
    pub fn admin_url(&self) -> String {
        self.url().replace("//app@", "//admin@")
    }

    /// Has `psql` run `script` as `app`, and returns the rows that it printed.
    pub fn run(&self, script: &str) -> String {
        self.try_run(&self.url(), script).unwrap_or_else(|error| panic!("{script}: {error}"))
    }

    /// The same as a superuser.
    pub fn run_as_admin(&self, script: &str) -> String {
        self.try_run(&self.admin_url(), script).unwrap_or_else(|error| panic!("{script}: {error}"))
    }

    /// The same for any `url`, with an error in place of a panic.
    pub fn try_run(&self, url: &str, script: &str) -> Result<String, String> {
        let mut psql = self.command("psql");
        psql.args([url, "--no-psqlrc", "--quiet", "--tuples-only", "--no-align"]);
        psql.arg("--set=ON_ERROR_STOP=1").env("PGCLIENTENCODING", "UTF8");
        let psql = psql.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut psql = psql.spawn().expect("starting psql");
        // If psql has ended early, its own error says more.
        let _ = psql.stdin.take().expect("a pipe").write_all(script.as_bytes());
        let output = psql.wait_with_output().expect("the output of psql");
        let text = |bytes| String::from_utf8_lossy(bytes).trim_end().to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    /// Adds lines of configuration, which count from the next start.
    pub fn configure(&self, lines: &str) {
        let file =
            File::options().append(true).open(self.folder.path().join("data/postgresql.conf"));
        writeln!(file.expect("the configuration"), "{lines}").expect("writing the configuration");
    }

    /// Writes a file among the server's data that only the server can read.
    pub fn write_file(&self, name: &str, contents: &str) {
        let path = self.folder.path().join("data").join(name);
        fs::write(&path, contents).expect("writing a file for the server");
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600))
            .expect("closing it to others");
        hand_over(&path);
    }

    /// Shuts it down in good order.
    pub fn stop(&self) {
        self.end(Signal::INT);
    }

    /// Ends it as a crash does.
    pub fn crash(&self) {
        self.end(Signal::QUIT);
    }

    fn end(&self, signal: Signal) {
        if let Some(mut process) = self.process.lock().take() {
            let _ = kill_process(Pid::from_child(&process), signal);
            let _ = process.wait();
        }
    }

    /// Starts it again, on the same port, and waits until it takes connections.
    pub fn resume(&self) {
        let path = self.folder.path().join("server.log");
        let log = File::create(&path).expect("a log file");
        let mut server = self.command("postgres");
        server.args(["-p", &self.port.to_string()]).stdout(Stdio::null()).stderr(log);
        let mut process = self.process.lock();
        let process = process.insert(server.spawn().expect("starting PostgreSQL"));
        wait_until("PostgreSQL starts", || {
            let log = fs::read_to_string(&path).unwrap_or_default();
            assert!(matches!(process.try_wait(), Ok(None)), "PostgreSQL did not start:\n{log}");
            log.contains("ready to accept")
        });
    }

    /// The id of the server's first process, whose children do the work.
    pub fn pid(&self) -> u32 {
        self.process.lock().as_ref().expect("a running server").id()
    }

    /// A program of PostgreSQL's, in this server's folder and as its user.
    pub fn command(&self, program: &str) -> Command {
        self.command_of(programs().join(program))
    }

    /// The same for any program.
    pub fn command_of(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.folder).env("PGDATA", self.folder.path().join("data"));
        command.env("HOME", self.folder.path());
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

fn hand_over(path: &Path) {
    if geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).expect("giving a file to the server's user");
    }
}

fn succeed(command: &mut Command) {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

/// Debian keeps the server's programs out of `PATH`.
fn programs() -> PathBuf {
    let installed = || {
        let path = env::var_os("PATH").unwrap_or_default();
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let mut folders = env::split_paths(&path).chain(versions.map(|it| it.path().join("bin")));
        let initdb = folders.find_map(|folder| folder.join("initdb").canonicalize().ok())?;
        initdb.parent().map(Path::to_owned)
    };
    env::var_os("CASCACHE_TEST_POSTGRES").map(PathBuf::from).or_else(installed).expect(
        "no PostgreSQL server is installed: install one, name the folder of its programs in \
         CASCACHE_TEST_POSTGRES, or run `cargo xtask test`, which fetches one",
    )
}
