//! Checking the journals of a fleet against the promise, and adding them up.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use cascache_testkit::History;

use crate::journal::{READ, TALLIES, Tally, WRITE};

#[derive(Default)]
pub struct Totals {
    /// Each is checked. A batch counts for all its keys, and a view for all its rows.
    pub keys_read: u64,
    pub stale_reads: u64,
    /// One for each read since the last check, in nanoseconds.
    pub latencies: Vec<f64>,
    /// For each process, its resident bytes at the end of each period.
    pub memory: HashMap<u64, Vec<u64>>,
    /// For each process.
    tallies: HashMap<u64, [u64; TALLIES]>,
    /// For each key, the newest revision that is confirmed in the periods checked so far, and when.
    newest: HashMap<u64, (u64, Duration)>,
}

impl Totals {
    pub fn of(&self, tally: Tally) -> u64 {
        self.tallies.values().map(|tallies| tallies[tally as usize]).sum()
    }

    /// Reads and writes, each counted once however many keys it has.
    pub fn calls(&self) -> u64 {
        self.of(Tally::Reads) + self.of(Tally::Writes)
    }

    pub fn hit_rate(&self) -> f64 {
        self.of(Tally::Hits) as f64 / self.keys_read.max(1) as f64
    }

    /// Takes in the journals of the periods before `end`, and deletes them.
    pub(crate) fn check(&mut self, folder: &Path, end: u64) -> Result<()> {
        let mut history = History::default();
        for (key, (revision, at)) in &self.newest {
            history.write_confirmed(*key, *revision, *at);
        }
        self.latencies.clear();
        for ((_, process), path) in journals(folder)?.range(..(end, 0)) {
            let tallies = self.tallies.entry(*process).or_default();
            for entry in fs::read(path)?.as_chunks().0.as_chunks::<5>().0 {
                match entry.map(u64::from_le_bytes) {
                    [READ, key, revision, began, took] => {
                        history.read_began(key, revision, Duration::from_nanos(began));
                        self.latencies.push(took as f64);
                    }
                    [WRITE, key, revision, at, _] => {
                        let newest = self.newest.entry(key).or_default();
                        let at = Duration::from_nanos(at);
                        *newest = (revision, at).max(*newest);
                        history.write_confirmed(key, revision, at);
                    }
                    [_, index, count, ..] => {
                        *tallies.get_mut(index as usize).context("a damaged journal")? = count
                    }
                }
            }
            self.memory.entry(*process).or_default().push(tallies[Tally::Memory as usize]);
            fs::remove_file(path)?;
        }
        self.keys_read += self.latencies.len() as u64;
        self.stale_reads += history.stale_reads() as u64;
        Ok(())
    }
}

/// By period and process. Fails if a worker has panicked.
fn journals(folder: &Path) -> Result<BTreeMap<(u64, u64), PathBuf>> {
    let mut journals = BTreeMap::new();
    for file in fs::read_dir(folder)? {
        let (name, path) = file.map(|file| (file.file_name(), file.path()))?;
        if name == "panic" {
            bail!("a worker {}", fs::read_to_string(path)?);
        }
        if let Some((period, process)) =
            name.to_str().and_then(|name| name.strip_suffix(".journal")?.split_once('-'))
        {
            journals.insert((period.parse()?, process.parse()?), path);
        }
    }
    Ok(journals)
}
