//! Private Redis servers on loopback, which stop when they are dropped.
//!
//! They run the program named by the environment variable `CASCACHE_TEST_SERVER`, or else
//! `redis-server` or `valkey-server` from `PATH`. A missing server is a panic, never a skipped test.
//!
//! ```no_run
//! let server = cascache_testkit::servers::Server::start();
//! assert_eq!(server.run(&["PING"]), "PONG");
//! println!("{}", server.url());
//! ```
//!
//! All methods block.

mod cluster;
mod postgres;
mod proxy;
mod sentinel;
mod server;

use std::net::{Ipv4Addr, TcpListener};
use std::sync::LazyLock;
use std::thread::sleep;
use std::time::{Duration, Instant};

use cascache_core::internal::{Mutex, TokenSequence};

pub use self::cluster::Cluster;
#[doc(hidden)]
pub use self::postgres::Postgres;
pub use self::proxy::{Proxy, Traffic};
pub use self::sentinel::Sentinel;
pub use self::server::Server;

/// A loopback port that is free just now. It is below the range that the system hands out to
/// clients, so a server that restarts finds it free again.
pub fn free_port() -> u16 {
    // In sequence, so that no test takes the port of a server that another has just killed.
    static PORTS: LazyLock<Mutex<TokenSequence>> = LazyLock::new(Mutex::default);
    let candidate = || 10_000 + (PORTS.lock().mint().to_bits() % 22_000) as u16;
    let is_free = |port: &u16| TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok();
    std::iter::repeat_with(candidate).take(1_000).find(is_free).expect("a free port")
}

/// Waits for a server to reach a state that only it controls.
fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_so() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(5));
    }
}
