//! A process of a fleet that invalidates what it writes.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use cascache::{Cache, MemoryStore};
use fastrand::Rng;
use fork::{Fork, fork};
use tokio::time::sleep;

use crate::database::Row;
use crate::journal::{Tally, now};
use crate::ledger::Ledger;
use crate::process::{self, MILLISECOND, TimedWrite, count, skewed};
use crate::subject::Subject;
#[cfg(feature = "derived")]
use crate::views::Views;
use crate::{Duty, Job, Workload};

pub fn work(job: &str) -> Result<()> {
    let mut job: Job = serde_json::from_str(job)?;
    #[cfg(feature = "unreleased")]
    if job.workload == Workload::Followed {
        return crate::followed::work(&job);
    }
    let child =
        if job.duty == Duty::BothAndFork { fork_after_building_a_cache(&mut job)? } else { None };
    let runtime = process::runtime()?;
    #[allow(unused_variables, reason = "the first release has no views")]
    let (subject, redis) = runtime.block_on(Subject::connect(&job))?;
    let worker = Worker {
        #[cfg(feature = "derived")]
        views: match (&subject, redis) {
            (Subject::Cascache(rows), Some(redis)) if job.workload != Workload::Throughput => {
                Some(Views::new(&job, &redis, rows)?)
            }
            _ => None,
        },
        subject,
        ledger: Ledger::open(job.workload)?,
        workload: job.workload,
        pause: job.slowness * MILLISECOND,
    };
    let worker: &Worker = Box::leak(Box::new(worker));

    let mut seeds = Rng::with_seed(job.seed);
    for task in 0..10 {
        match (job.workload, task) {
            (Workload::Throughput, _) => runtime.spawn(worker.race(seeds.fork())),
            (_, ..2) if job.duty != Duty::Read => runtime.spawn(worker.keep_writing(seeds.fork())),
            _ => runtime.spawn(worker.keep_reading(seeds.fork())),
        };
    }
    process::stay(&runtime, || worker.record_tallies())?;
    child.map(fork::waitpid).transpose()?;
    std::process::exit(0)
}

/// As a server does that forks its workers. Returns the child's id, in the parent.
fn fork_after_building_a_cache(job: &mut Job) -> Result<Option<i32>> {
    Cache::<u32>::builder("before the fork").build(MemoryStore::new(1))?;
    if let Fork::Parent(child) = fork()? {
        return Ok(Some(child));
    }
    job.seed = !job.seed;
    Ok(None)
}

struct Worker {
    #[cfg(feature = "derived")]
    views: Option<Views>,
    subject: Subject,
    ledger: Ledger,
    workload: Workload,
    pause: Duration,
}

impl Worker {
    fn key(&self, random: &mut Rng) -> u64 {
        skewed(random, self.workload.keys())
    }

    async fn race(&self, mut random: Rng) {
        loop {
            match random.u8(..20) {
                0 => self.write(self.key(&mut random)).await,
                _ => self.read(self.key(&mut random)).await,
            }
            tokio::task::consume_budget().await;
        }
    }

    async fn keep_reading(&self, mut random: Rng) {
        loop {
            self.supervise(random.u8(..), self.read_some(&mut random)).await;
            sleep(self.pause).await;
        }
    }

    async fn keep_writing(&self, mut random: Rng) {
        loop {
            self.supervise(random.u8(..), self.write_some(&mut random)).await;
            sleep(random.u32(1..6) * self.pause).await;
        }
    }

    async fn supervise(&self, dice: u8, round: impl Future<Output = ()>) {
        match self.workload {
            Workload::Soak => process::supervise(dice, round).await,
            _ => round.await,
        }
    }

    async fn read_some(&self, random: &mut Rng) {
        for _ in 0..16 {
            self.read(self.key(random)).await;
        }
        if let Subject::Cascache(cache) = &self.subject {
            self.read_many(cache, [(); 8].map(|()| self.key(random))).await;
            if self.workload == Workload::Soak {
                self.read_many(cache, [(); 128].map(|()| self.key(random))).await;
            }
        }
        #[cfg(feature = "derived")]
        for views in self.views.iter().cycle().take(4) {
            views.read(&self.ledger, self.key(random)).await;
        }
    }

    async fn write_some(&self, random: &mut Rng) {
        let keys = [(); 3].map(|()| self.key(random));
        #[cfg(feature = "derived")]
        if let (Some(views), 0) = (&self.views, random.u8(..8)) {
            views.write(&self.ledger, keys[1]).await;
        }
        match (&self.subject, self.workload, random.u16(..2_000)) {
            (Subject::Cascache(cache), Workload::HeldWrites, _)
            | (Subject::Cascache(cache), _, ..500) => {
                self.write_held(cache, keys[0]).await;
            }
            (Subject::Cascache(cache), _, 500..700) => {
                self.write_then(&keys, cache.invalidate_many(&names(&keys))).await
            }
            (Subject::Cascache(cache), Workload::Mixed, 700..703) => {
                self.write_then(&keys, cache.clear()).await
            }
            (Subject::Cascache(cache), Workload::Soak, 700) if random.u8(..32) == 0 => {
                self.write_then(&keys, cache.clear()).await
            }
            _ => self.write(keys[0]).await,
        }
    }

    async fn read(&self, key: u64) {
        let name = key.to_string();
        let began = now();
        let load = async || Ok::<_, Infallible>(self.ledger.load(&[key]).await.remove(0));
        let Ok(row) = match &self.subject {
            Subject::Cascache(cache) => cache.get_or_load(&name, load).await,
            Subject::Control(control) => {
                match control.get(&name).await.expect("controls meet no faults") {
                    Some(row) => Ok(row).inspect(|_| count(Tally::Hits)),
                    None => {
                        let Ok(row) = load().await;
                        control.set(&name, &row).await.expect("controls meet no faults");
                        Ok(row)
                    }
                }
            }
        };
        count(Tally::Reads);
        self.record_read(key, &row, began);
    }

    async fn read_many<const N: usize>(&self, cache: &Cache<Row>, keys: [u64; N]) {
        let began = now();
        let load = |names: Vec<String>| async move {
            let keys: Vec<_> =
                names.iter().map(|name| name.parse().expect("a key is a number")).collect();
            Ok::<_, Infallible>(names.into_iter().zip(self.ledger.load(&keys).await))
        };
        let Ok(rows) = cache.get_or_load_many(&names(&keys), load).await;
        count(Tally::Reads);
        for key in keys {
            self.record_read(key, &rows[&key.to_string()], began);
        }
    }

    fn record_read(&self, key: u64, row: &Row, began: Duration) {
        assert_eq!(row.key, key, "the row of another key");
        self.ledger.journal.read(key, row.revision, began);
    }

    async fn write(&self, key: u64) {
        match &self.subject {
            Subject::Cascache(cache) => {
                self.write_then(&[key], cache.invalidate(&key.to_string())).await
            }
            Subject::Control(control) => {
                self.write_then(&[key], control.invalidate(&key.to_string())).await
            }
        }
    }

    async fn write_then<E>(&self, keys: &[u64], invalidate: impl Future<Output = Result<(), E>>) {
        let write = TimedWrite::begin();
        let rows = self.ledger.commit(keys);
        self.invalidate_views(keys).await;
        if invalidate.await.is_ok() {
            write.confirm();
            self.ledger.confirm(&rows);
        }
    }

    async fn write_held(&self, cache: &Cache<Row>, key: u64) {
        let write = TimedWrite::begin();
        let commit = async || {
            let rows = self.ledger.commit_held(&[key]).await;
            self.invalidate_views(&[key]).await;
            Ok::<_, Infallible>(rows)
        };
        if let Ok(rows) = cache.write_with(&key.to_string(), commit).await {
            write.confirm();
            self.ledger.confirm(&rows);
        }
    }

    #[allow(unused_variables, reason = "the first release has no views")]
    async fn invalidate_views(&self, rows: &[u64]) {
        #[cfg(feature = "derived")]
        if let Some(views) = &self.views {
            views.invalidate_by_hand(rows).await;
        }
    }

    fn record_tallies(&self) {
        let mut tallies = process::tallies();
        if let Subject::Cascache(cache) = &self.subject {
            let stats = cache.stats();
            tallies[Tally::Hits as usize] = stats.hits;
            tallies[Tally::LocalHits as usize] = stats.local_hits;
            tallies[Tally::Errors as usize] = stats.errors;
            #[cfg(feature = "unreleased")]
            {
                tallies[Tally::AuditedHits as usize] = stats.audited_hits;
            }
        }
        #[cfg(feature = "derived")]
        if let Some([hits, local_hits]) = self.views.as_ref().map(Views::hits) {
            tallies[Tally::DerivedHits as usize] = hits;
            tallies[Tally::Hits as usize] += hits;
            tallies[Tally::LocalHits as usize] += local_hits;
        }
        self.ledger.journal.tallies(tallies);
    }
}

fn names(keys: &[u64]) -> Vec<String> {
    keys.iter().map(u64::to_string).collect()
}
