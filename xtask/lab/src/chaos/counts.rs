//! The sums of several runs.

use std::fmt;

use fleet::Totals;

use crate::report::{Table, count};

#[derive(Default)]
pub(super) struct Counts {
    runs: u64,
    calls: u64,
    pub(super) keys_read: u64,
    stale_reads: u64,
}

impl Counts {
    pub(super) fn of(totals: &Totals) -> Self {
        let mut counts = Self::default();
        counts.add(totals);
        counts
    }

    pub(super) fn add(&mut self, totals: &Totals) {
        self.runs += 1;
        self.calls += totals.calls();
        self.keys_read += totals.keys_read;
        self.stale_reads += totals.stale_reads;
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [stale, calls, keys] = [self.stale_reads, self.calls, self.keys_read].map(count);
        write!(f, "{stale} stale reads in {calls} calls, which read {keys} keys")
    }
}

/// A row for each kind of fleet.
pub(super) fn table(fleets: &[(String, Counts)]) -> String {
    let mut table = Table::new(&["Topology", "Runs", "Calls", "Keys read", "Stale reads"]);
    for (name, it) in fleets {
        let figures = [it.runs, it.calls, it.keys_read, it.stale_reads].map(count);
        table.row(&[std::slice::from_ref(name), &figures].concat());
    }
    table.into_markdown()
}
