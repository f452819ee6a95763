use std::env;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::Duration;

use cascache_core::internal::Mutex;
use redis::Value;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{free_port, wait_until};

/// The ACL user that [`Server::run`] logs in as, so that tests are free to lock the default one.
const ADMIN: &str = "testkit";

/// One Redis server.
#[derive(Debug)]
pub struct Server {
    port: u16,
    dir: TempDir,
    arguments: &'static [&'static str],
    process: Mutex<Child>,
}

impl Server {
    /// Starts a server that saves nothing by itself.
    pub fn start() -> Self {
        Self::with_config("")
    }

    /// Starts a server with these further lines of configuration.
    pub fn with_config(config: &str) -> Self {
        Self::try_with_config(config)
            .unwrap_or_else(|log| panic!("the server did not start:\n{log}"))
    }

    /// [`with_config`](Self::with_config), but a server that does not start gives its log.
    pub fn try_with_config(config: &str) -> Result<Self, String> {
        Self::launch(&format!("save \"\"\nrepl-diskless-sync-delay 0\n{config}"), &[])
    }

    /// [`try_with_config`](Self::try_with_config) for a Sentinel.
    #[doc(hidden)]
    pub fn try_sentinel(config: &str) -> Result<Self, String> {
        Self::launch(config, &["--sentinel"])
    }

    fn launch(config: &str, arguments: &'static [&'static str]) -> Result<Self, String> {
        let mut log = String::new();
        // Another process may take the port first.
        for _ in 0..3 {
            let port = free_port();
            let dir = TempDir::new().expect("a temporary folder");
            let config = config.replace("<free port>", &free_port().to_string());
            let config = format!(
                "bind 127.0.0.1\nport {port}\nuser {ADMIN} on >{ADMIN} ~* &* +@all\n{config}\n"
            );
            fs::write(dir.path().join("server.conf"), config).expect("writing the configuration");
            let server = Self { port, process: Mutex::new(spawn(&dir, arguments)), dir, arguments };
            match server.await_start() {
                Ok(()) => return Ok(server),
                Err(failure) => log = failure,
            }
        }
        Err(log)
    }

    fn await_start(&self) -> Result<(), String> {
        let log = || fs::read_to_string(self.dir.path().join("server.log")).unwrap_or_default();
        let mut exited = false;
        // The log, unlike the port, can only be this server's.
        wait_until("the server starts", || {
            exited = self.process.lock().try_wait().expect("the server's status").is_some();
            exited || ["eady to accept", "Sentinel ID is"].iter().any(|line| log().contains(line))
        });
        if exited { Err(log()) } else { Ok(()) }
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its `redis://` URL.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs a command, and returns the reply as text, with one line for each element of an array.
    pub fn run(&self, command: &[&str]) -> String {
        let words: Vec<_> = command.iter().map(|word| word.as_bytes()).collect();
        let reply = self.try_run(&words).unwrap_or_else(|error| panic!("{command:?}: {error}"));
        String::from_utf8_lossy(&reply).into_owned()
    }

    /// [`run`](Self::run) in bytes, with an error in place of a panic.
    pub fn try_run(&self, command: &[&[u8]]) -> Result<Vec<u8>, String> {
        let query = || {
            let client =
                redis::Client::open(format!("redis://{ADMIN}:{ADMIN}@127.0.0.1:{}", self.port))?;
            let mut connection = client.get_connection_with_timeout(Duration::from_secs(30))?;
            connection.set_read_timeout(Some(Duration::from_secs(30)))?;
            command
                .iter()
                .fold(&mut redis::Cmd::new(), |cmd, word| cmd.arg(*word))
                .query(&mut connection)
        };
        query().map(render).map_err(|error| error.to_string())
    }

    /// A field of `INFO everything`, or nothing if there is no such field.
    pub fn info(&self, field: &str) -> String {
        let info = self.run(&["INFO", "everything"]);
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_default().to_owned()
    }

    /// Kills it as `kill -9` does.
    pub fn kill(&self) {
        let mut process = self.process.lock();
        let _ = process.kill();
        let _ = process.wait();
    }

    /// Kills it, and starts it again on the same port from its last `SAVE`, if there was one.
    pub fn restart(&self) {
        self.kill();
        *self.process.lock() = spawn(&self.dir, self.arguments);
        self.await_start().unwrap_or_else(|log| panic!("the server did not restart:\n{log}"));
    }

    /// Stops its process, with its sockets left open.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
    }

    /// Lets a frozen server go on.
    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.lock()), signal).expect("signalling the server");
    }

    /// Waits until this replica has its primary's data.
    #[doc(hidden)]
    pub fn await_sync(&self) {
        wait_until("the replica has synced", || self.info("master_link_status") == "up");
    }

    /// Lets this primary take writes that `replica` never gets, then kills it.
    #[doc(hidden)]
    pub fn die_ahead_of(&self, replica: &Self, meanwhile: impl FnOnce()) {
        let offset = |server: &Self| server.info("master_repl_offset").parse().unwrap_or(0_u64);
        let written = offset(self);
        wait_until("the replica has caught up", || offset(replica) >= written);
        replica.freeze();
        self.run(&["CLIENT", "KILL", "TYPE", "replica"]);
        meanwhile();
        self.kill();
        replica.thaw();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

fn program() -> PathBuf {
    let in_path = || {
        let folders: Vec<_> = env::split_paths(&env::var_os("PATH")?).collect();
        let candidates = |name| folders.iter().map(move |folder| folder.join(name));
        ["redis-server", "valkey-server"]
            .into_iter()
            .flat_map(candidates)
            .find(|path| path.is_file())
    };
    env::var_os("CASCACHE_TEST_SERVER").map(PathBuf::from).or_else(in_path).expect(
        "no redis-server or valkey-server in PATH: install one, name one in CASCACHE_TEST_SERVER, \
         or run `cargo xtask test`, which fetches one",
    )
}

fn spawn(dir: &TempDir, arguments: &[&str]) -> Child {
    let log = File::create(dir.path().join("server.log")).expect("a log file");
    let mut command = Command::new(program());
    command.arg(dir.path().join("server.conf")).args(arguments).current_dir(dir.path());
    command
        .stderr(log.try_clone().expect("a log file"))
        .stdout(log)
        .spawn()
        .expect("starting the server")
}

fn render(value: Value) -> Vec<u8> {
    match value {
        Value::Nil => Vec::new(),
        Value::Okay => "OK".into(),
        Value::Int(number) => number.to_string().into(),
        Value::SimpleString(text) => text.into(),
        Value::BulkString(bytes) => bytes,
        Value::Array(items) => items.into_iter().map(render).collect::<Vec<_>>().join(&b'\n'),
        other => format!("{other:?}").into(),
    }
}
