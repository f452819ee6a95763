//! What a process saw, in files of fixed-size entries that are still good when it has been killed.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use rustix::time::{ClockId, clock_gettime};

/// The time on a clock that all processes share.
pub fn now() -> Duration {
    clock_gettime(ClockId::Monotonic).try_into().expect("a time after boot")
}

/// Each process starts a new file in each period, so that a long run can be checked as it goes.
pub(crate) fn period() -> u64 {
    now().as_secs() / 10
}

/// The things that a process only counts.
#[derive(Clone, Copy)]
pub enum Tally {
    Writes,
    /// Calls that have read, whether one key or many.
    Reads,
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
    /// Calls of `sync` that have returned `Ok`.
    Syncs,
    /// Times that a cache fell behind its database.
    Stops,
    /// Rounds of work whose future was dropped halfway.
    Cancellations,
    AuditedHits,
    /// Values that the audit has called stale.
    Accusations,
    /// Writes whose invalidation was not confirmed within the audit's grace.
    LateInvalidations,
    /// No count, but its resident bytes just now.
    Memory,
}

pub(crate) const TALLIES: usize = Tally::Memory as usize + 1;

pub(crate) const READ: u64 = 0;
pub(crate) const WRITE: u64 = 1;
const TALLY: u64 = 2;

pub(crate) struct Journal(Mutex<Page>);

struct Page {
    folder: PathBuf,
    period: u64,
    file: BufWriter<File>,
}

impl Page {
    fn create(folder: &Path) -> Result<Self> {
        let period = period();
        let path = folder.join(format!("{period}-{}.journal", std::process::id()));
        let file = File::options().create(true).append(true).open(path)?;
        Ok(Self {
            folder: folder.to_owned(),
            period,
            file: BufWriter::with_capacity(1 << 16, file),
        })
    }
}

impl Journal {
    pub(crate) fn create() -> Result<Self> {
        Self::create_in(Path::new("."))
    }

    pub(crate) fn create_in(folder: &Path) -> Result<Self> {
        Page::create(folder).map(Mutex::new).map(Self)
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
        self.write_due(key, revision, now());
    }

    /// Notes a write that reads must see from `at` on.
    pub(crate) fn write_due(&self, key: u64, revision: u64, at: Duration) {
        self.append([WRITE, key, revision, at.as_nanos() as u64, 0]);
    }

    pub(crate) fn tallies(&self, tallies: [u64; TALLIES]) {
        for (index, count) in tallies.into_iter().enumerate() {
            self.append([TALLY, index as u64, count, 0, 0]);
        }
        self.flush();
    }

    pub(crate) fn flush(&self) {
        let mut page = self.0.lock().expect("no write panics");
        page.file.flush().expect("room for the journal");
        if page.period != period() {
            *page = Page::create(&page.folder).expect("room for the journal");
        }
    }

    fn append(&self, entry: [u64; 5]) {
        let bytes = entry.map(u64::to_le_bytes);
        self.0
            .lock()
            .expect("no write panics")
            .file
            .write_all(bytes.as_flattened())
            .expect("room for the journal");
    }
}
