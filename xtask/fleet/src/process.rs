//! What every worker does around its work. It runs until its standard input is closed.

use std::future::poll_fn;
use std::io::Read;
use std::pin::pin;
use std::process::Child;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use cascache::hooks::{Event, EventKind, Reason};
use cascache::{Builder, Cache};
use fastrand::Rng;
use tokio::runtime::Runtime;
use tokio::time::sleep;

use crate::journal::{TALLIES, Tally};
use crate::{Job, Workload};

pub(crate) const MILLISECOND: Duration = Duration::from_millis(1);
/// No round of work takes this long, whatever the faults.
const HANG: Duration = Duration::from_secs(30);

#[cfg(feature = "unreleased")]
const AUDITED_SHARE: f64 = 0.02;
const GRACE: Duration = Duration::from_millis(500);

static COUNTS: [AtomicU64; TALLIES] = [const { AtomicU64::new(0) }; TALLIES];

pub(crate) fn count(tally: Tally) {
    COUNTS[tally as usize].fetch_add(1, Relaxed);
}

impl Job {
    pub(crate) fn builder<V>(&self, namespace: &str) -> Builder<V>
    where
        V: Clone + PartialEq + Send + Sync + 'static,
    {
        let hooks = |event: &Event<'_>| match event.kind() {
            EventKind::Healed(Reason::Foreign) => count(Tally::Foreign),
            EventKind::WaitedForPeer(_) => count(Tally::PeerWaits),
            #[cfg(feature = "unreleased")]
            EventKind::FollowingStopped => count(Tally::Stops),
            #[cfg(feature = "unreleased")]
            EventKind::Stale => count(Tally::Accusations),
            _ => {}
        };
        let builder = Cache::builder([&self.prefix, namespace].concat())
            .hold_ttl(4_000 * MILLISECOND)
            .hooks(hooks);
        match self.workload {
            Workload::Throughput => builder,
            // Its grace is then the least that the cache allows, which is the `max_lag`.
            #[cfg(feature = "unreleased")]
            Workload::Followed => builder.audit(AUDITED_SHARE).audit_grace(Duration::ZERO),
            #[cfg(feature = "unreleased")]
            _ => builder.audit(AUDITED_SHARE).audit_grace(GRACE),
            #[cfg(not(feature = "unreleased"))]
            _ => builder,
        }
    }
}

/// A write that is being made. It counts as late unless it is confirmed within the audit's grace.
pub(crate) struct TimedWrite {
    began: Instant,
    is_confirmed: bool,
}

impl TimedWrite {
    pub(crate) fn begin() -> Self {
        Self { began: Instant::now(), is_confirmed: false }
    }

    pub(crate) fn confirm(mut self) {
        self.is_confirmed = true;
    }
}

impl Drop for TimedWrite {
    fn drop(&mut self) {
        if !self.is_confirmed || self.began.elapsed() > GRACE {
            count(Tally::LateInvalidations);
        }
    }
}

/// One of `keys`, such that the first 1% get a fifth of the picks.
pub fn skewed(random: &mut Rng, keys: u64) -> u64 {
    (random.f64().powi(3) * keys as f64) as u64
}

pub(crate) fn await_ready(process: &mut Child) -> Result<()> {
    let output = process.stdout.as_mut().context("a worker's output is piped")?;
    output.read_exact(&mut [0]).context("a worker did not start")
}

/// The counts so far, and the resident bytes.
pub(crate) fn tallies() -> [u64; TALLIES] {
    let mut tallies = COUNTS.each_ref().map(|count| count.load(Relaxed));
    tallies[Tally::Memory as usize] = resident_bytes().unwrap_or(0);
    tallies
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    Some(kib.trim().parse::<u64>().ok()? << 10)
}

pub(crate) fn runtime() -> Result<Runtime> {
    Ok(tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?)
}

/// Says that the work has begun, and returns when it is to end.
pub(crate) fn stay(
    runtime: &Runtime,
    record_tallies: impl Fn() + Copy + Send + 'static,
) -> Result<()> {
    runtime.spawn(async move {
        loop {
            record_tallies();
            sleep(20 * MILLISECOND).await;
        }
    });
    // A task that panics must fail the run, not just thin it out.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        let _ = std::fs::write("panic", panic.to_string());
        std::process::exit(1);
    }));
    println!();
    std::io::stdin().read_to_end(&mut Vec::new())?;
    record_tallies();
    Ok(())
}

/// Drops one round in sixteen at one of its first waits, and lets none hang.
pub(crate) async fn supervise(dice: u8, round: impl Future<Output = ()>) {
    let mut round = pin!(round);
    let mut waits_left = (dice < 16).then_some(dice % 4);
    let cancellable = poll_fn(|context| match (round.as_mut().poll(context), &mut waits_left) {
        (Poll::Pending, Some(0)) => {
            count(Tally::Cancellations);
            Poll::Ready(())
        }
        (polled, waits_left) => {
            *waits_left = waits_left.map(|waits| waits.saturating_sub(1));
            polled
        }
    });
    // The alarm goes first, or its wake-up could make up for one that was lost.
    tokio::select! {
        biased;
        () = sleep(HANG) => panic!("a call has hung for {HANG:?}"),
        () = cancellable => {}
    }
}
