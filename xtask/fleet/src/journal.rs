//! What a process saw, in a file of fixed-size entries that is still good when it has been killed.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result};
use cascache_testkit::History;
use rustix::time::{ClockId, clock_gettime};

/// The time on a clock that all processes share.
pub(crate) fn now() -> Duration {
    clock_gettime(ClockId::Monotonic).try_into().expect("a time after boot")
}

/// The things that a process only counts.
#[derive(Clone, Copy)]
pub enum Tally {
    Writes,
    Hits,
    LocalHits,
    Loads,
    Errors,
    /// Records that a restart, a failover or a slot's move had left behind.
    Foreign,
    /// Of views, and counted by rows.
    DerivedHits,
    /// Confirmed writes that span caches.
    Changes,
    PeerWaits,
}

pub(crate) const TALLIES: usize = Tally::PeerWaits as usize + 1;

const READ: u64 = 0;
const WRITE: u64 = 1;
const TALLY: u64 = 2;

pub(crate) struct Journal(Mutex<BufWriter<File>>);

impl Journal {
    pub(crate) fn create() -> Result<Self> {
        let file = File::create(format!("{}.journal", std::process::id()))?;
        Ok(Self(Mutex::new(BufWriter::with_capacity(1 << 16, file))))
    }

    pub(crate) fn read(&self, key: u64, revision: u64, began: Duration) {
        self.append([
            READ,
            key,
            revision,
            began.as_nanos() as u64,
            (now() - began).as_nanos() as u64,
        ]);
    }

    pub(crate) fn write_confirmed(&self, key: u64, revision: u64) {
        self.append([WRITE, key, revision, now().as_nanos() as u64, 0]);
    }

    pub(crate) fn tallies(&self, tallies: [u64; TALLIES]) {
        for (index, count) in tallies.into_iter().enumerate() {
            self.append([TALLY, index as u64, count, 0, 0]);
        }
        self.flush();
    }

    pub(crate) fn flush(&self) {
        self.0.lock().expect("no write panics").flush().expect("room for the journal");
    }

    fn append(&self, entry: [u64; 5]) {
        let bytes = entry.map(u64::to_le_bytes);
        self.0
            .lock()
            .expect("no write panics")
            .write_all(bytes.as_flattened())
            .expect("room for the journal");
    }
}

#[derive(Default)]
pub struct Totals {
    pub stale_reads: u64,
    /// One for each read, in nanoseconds.
    pub latencies: Vec<f64>,
    tallies: [u64; TALLIES],
}

impl Totals {
    pub fn of(&self, tally: Tally) -> u64 {
        self.tallies[tally as usize]
    }

    pub fn operations(&self) -> u64 {
        self.latencies.len() as u64 + self.of(Tally::Writes)
    }

    pub fn hit_rate(&self) -> f64 {
        self.of(Tally::Hits) as f64 / self.latencies.len().max(1) as f64
    }
}

pub(crate) fn read_all(folder: &Path) -> Result<Totals> {
    let (mut history, mut totals) = (History::default(), Totals::default());
    for file in fs::read_dir(folder)? {
        let path = file?.path();
        if path.extension().is_none_or(|extension| extension != "journal") {
            continue;
        }
        let (bytes, mut tallies) = (fs::read(path)?, [0; TALLIES]);
        for entry in bytes.as_chunks().0.as_chunks::<5>().0 {
            match entry.map(u64::from_le_bytes) {
                [READ, key, revision, began, took] => {
                    history.read_began(key, revision, Duration::from_nanos(began));
                    totals.latencies.push(took as f64);
                }
                [WRITE, key, revision, at, _] => {
                    history.write_confirmed(key, revision, Duration::from_nanos(at))
                }
                [_, index, count, ..] => {
                    *tallies.get_mut(index as usize).context("a damaged journal")? = count
                }
            }
        }
        totals.tallies.iter_mut().zip(tallies).for_each(|(total, count)| *total += count);
    }
    totals.stale_reads = history.stale_reads() as u64;
    Ok(totals)
}
