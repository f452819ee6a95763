//! Faults that overlap. Several lanes each strike at seeded times, and know nothing of the others.
//!
//! They stay within the promise: no primary is ever read after it has been replaced, and no slot
//! returns from a node that has lost writes.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{Scope, sleep};
use std::time::{Duration, Instant};

use cascache_testkit::servers::{Cluster, Proxy, Sentinel, Server, Traffic};
use fastrand::Rng;

pub(super) enum Deployment {
    Standalone(Server, Proxy),
    Sentinel(Sentinel),
    Cluster(Cluster),
}

/// What the lanes share.
#[derive(Default)]
pub(super) struct Schedule {
    pub(super) is_over: AtomicBool,
    pub(super) faults: AtomicU64,
    /// Those that began while another was going on.
    pub(super) overlapping: AtomicU64,
    going_on: AtomicU64,
}

impl Schedule {
    pub(super) fn strike<T>(&self, fault: impl FnOnce() -> T) -> T {
        self.faults.fetch_add(1, SeqCst);
        self.overlapping.fetch_add(self.going_on.fetch_add(1, SeqCst).min(1), SeqCst);
        let result = fault();
        self.going_on.fetch_sub(1, SeqCst);
        result
    }

    /// Strikes with `fault` after each quiet time, until the schedule is over. A panic ends it.
    pub(super) fn spawn_lane<'a>(
        &'a self,
        scope: &'a Scope<'a, '_>,
        mut random: Rng,
        quiet_millis: Range<u64>,
        mut fault: impl FnMut(&mut Rng) + Send + 'a,
    ) {
        let lane = move || {
            pause(&mut random, quiet_millis.clone());
            while !self.is_over.load(SeqCst) {
                self.strike(|| fault(&mut random));
                pause(&mut random, quiet_millis.clone());
            }
        };
        scope.spawn(|| {
            let ended = catch_unwind(AssertUnwindSafe(lane));
            self.is_over.store(true, SeqCst);
            ended.unwrap_or_else(|panic| resume_unwind(panic))
        });
    }
}

pub(super) fn pause(random: &mut Rng, millis: Range<u64>) {
    sleep(Duration::from_millis(random.u64(millis)));
}

/// Another lane may have killed the server.
fn attempt(server: &Server, command: &str) -> Option<String> {
    let words: Vec<_> = command.split(' ').map(str::as_bytes).collect();
    server.try_run(&words).ok().and_then(|reply| String::from_utf8(reply).ok())
}

impl Deployment {
    pub(super) fn standalone() -> Self {
        let server = Server::start();
        let proxy = Proxy::start(&server);
        Self::Standalone(server, proxy)
    }

    pub(super) fn url(&self) -> String {
        match self {
            Self::Standalone(_, proxy) => proxy.url(),
            Self::Sentinel(sentinel) => sentinel.url(),
            Self::Cluster(cluster) => cluster.url(),
        }
    }

    /// The servers that fail: one alone, or a primary and its replica.
    pub(super) fn victims(&self) -> Vec<&Server> {
        match self {
            Self::Standalone(server, _) => vec![server],
            Self::Sentinel(sentinel) => vec![sentinel.primary(), sentinel.replica()],
            Self::Cluster(cluster) => vec![&cluster.primaries()[0], cluster.replica()],
        }
    }

    /// How many keys there are, counting those of the `victims` once.
    pub(super) fn keys(&self, victims: &[&Server]) -> u64 {
        let keys = |server: &Server| {
            attempt(server, "DBSIZE").and_then(|keys| keys.parse().ok()).unwrap_or(0)
        };
        let others =
            if let Self::Cluster(cluster) = self { &cluster.primaries()[1..] } else { &[] };
        victims.iter().map(|it| keys(it)).max().unwrap_or(0) + others.iter().map(keys).sum::<u64>()
    }

    /// Freezes the primary, or makes it lose its latest writes.
    pub(super) fn harm_primary(&self, victims: &[&Server], random: &mut Rng) {
        let is_primary = |server: &Server| {
            attempt(server, "ROLE").is_some_and(|role| role.starts_with("master"))
        };
        let (primary, replica) = match *victims {
            [first, second] if is_primary(second) => (second, Some(first)),
            _ => (victims[0], victims.get(1).copied()),
        };
        match (random.u8(..3), replica) {
            (0, _) => {
                primary.freeze();
                // Too short for a failover, after which it would wake up deposed.
                pause(random, 300..800);
                primary.thaw();
            }
            (_, None) => {
                primary.run(&["SAVE"]);
                pause(random, 300..1_500);
                primary.restart();
            }
            (_, Some(replica)) => {
                replica.await_sync();
                primary.die_ahead_of(replica, || pause(random, 200..600));
                let deadline = Instant::now() + Duration::from_secs(120);
                while !is_primary(replica) {
                    assert!(Instant::now() < deadline, "the replica was not promoted");
                    pause(random, 50..100);
                }
                // It comes back as a primary, so first every worker must have heard of the new one.
                pause(random, 4_000..5_000);
                primary.restart();
                if let Self::Sentinel(_) = self {
                    primary.run(&["REPLICAOF", "127.0.0.1", &replica.port().to_string()]);
                }
            }
        }
    }

    /// Takes data, scripts, room or connections from the servers.
    pub(super) fn harm_data(victims: &[&Server], random: &mut Rng) {
        let on_all = |command: &str| {
            for server in victims {
                let _ = attempt(server, command);
            }
        };
        match random.u8(..8) {
            0 => on_all("FLUSHALL"),
            1 | 2 => on_all("SCRIPT FLUSH"),
            3 | 4 => on_all("CLIENT KILL USER default"),
            kind => {
                let used = |server: &&Server| {
                    let info = attempt(server, "INFO memory")?;
                    info.lines()
                        .find_map(|line| line.strip_prefix("used_memory:")?.parse::<u64>().ok())
                };
                on_all(&match (kind, victims.iter().filter_map(used).min()) {
                    (5, Some(used)) => format!(
                        "CONFIG SET maxmemory-policy allkeys-lru maxmemory {}",
                        used - 50_000
                    ),
                    _ => "CONFIG SET maxmemory-policy noeviction maxmemory 1".to_owned(),
                });
                pause(random, 200..1_500);
                on_all("CONFIG SET maxmemory 0");
            }
        }
    }

    /// Gets between the workers and their keys: on the network, or by moving a slot.
    pub(super) fn harm_routes(&self, victims: &[&Server], random: &mut Rng, hot_keys: &[String]) {
        match self {
            Self::Standalone(_, proxy) => {
                let delayed = Traffic::Delayed(Duration::from_millis(random.u64(5..80)));
                let faults = [
                    Traffic::Refused,
                    Traffic::Silent,
                    Traffic::RepliesHeld,
                    Traffic::NextReplyLost,
                    delayed,
                ];
                proxy.set(faults[random.usize(..faults.len())]);
                pause(random, 100..1_500);
                proxy.set(Traffic::Flowing);
            }
            Self::Sentinel(sentinel) => {
                attempt(sentinel.sentinel(), "CLIENT KILL USER default");
                for server in victims {
                    let _ = attempt(server, "CLIENT PAUSE 400 WRITE");
                }
                pause(random, 400..401);
            }
            Self::Cluster(cluster) => {
                let mut slots = hot_keys
                    .iter()
                    .cycle()
                    .skip(random.usize(..hot_keys.len()))
                    .map(|key| cluster.slot_of(key));
                let (slot, home) = slots.find(|(_, home)| *home != 0).expect("the keys go round");
                for (from, to) in [(home, 3 - home), (3 - home, home)] {
                    cluster.move_slot(slot, from, to, || pause(random, 20..400));
                    pause(random, 20..400);
                }
            }
        }
    }
}
