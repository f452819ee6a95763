//! Real processes that read and write one SQLite database through a cache, and record a history.

#![allow(missing_docs, missing_debug_implementations, reason = "only the lab uses it")]

pub mod crowd;
#[cfg(feature = "unreleased")]
pub mod followed;
pub mod samples;
pub mod stopwatch;

mod build;
mod checker;
mod database;
mod journal;
mod ledger;
mod process;
mod subject;
#[cfg(feature = "derived")]
mod views;
mod worker;

use std::process::{Child, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

pub use self::build::Build;
pub use self::checker::Totals;
pub use self::journal::{Tally, now};
pub use self::process::skewed;
pub use self::subject::{Client, Topology, plain_fred};
pub use self::worker::work;

/// The rows after the others, which are cached only as parts of views.
const TAGGED_ROWS: u64 = 50;

/// What every process of a fleet does.
#[derive(Clone, Serialize, Deserialize)]
pub struct Job {
    pub topology: Topology,
    pub client: Client,
    pub workload: Workload,
    pub url: String,
    pub seed: u64,
    /// Goes before each namespace, so that fleets can share a server.
    pub prefix: String,
    /// The PostgreSQL of `Workload::Followed`.
    pub postgres: PostgresUrls,
    duty: Duty,
    /// How many times longer a process pauses, so that a large fleet does no more than a small one.
    slowness: u32,
}

/// Two ways to one database, so that its followers can be cut off while its writers go on.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct PostgresUrls {
    pub of_application: String,
    pub of_followers: String,
}

impl Job {
    pub fn new(
        topology: Topology,
        client: Client,
        workload: Workload,
        url: String,
        seed: u64,
    ) -> Self {
        Self {
            topology,
            client,
            workload,
            url,
            seed,
            prefix: String::new(),
            postgres: PostgresUrls::default(),
            duty: Duty::Both,
            slowness: 1,
        }
    }

    pub fn at(&self, url: String) -> Self {
        Self { url, ..self.clone() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Duty {
    Read,
    /// Read and write.
    Both,
    /// The same in two processes: it builds a cache, and then forks.
    BothAndFork,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Workload {
    /// Every kind of read and write, with slow loaders.
    Mixed,
    /// The same without `clear`, which is repeated after a failover and would wipe out the evidence.
    KeyByKey,
    /// The same with `write_with` alone, and a write counts from its commit: its process may die.
    HeldWrites,
    /// `Mixed` with a `clear` only now and then, some work cancelled, and a watch for calls that hang.
    Soak,
    /// 95% reads as fast as they go.
    Throughput,
    /// Only SQL writes, to a PostgreSQL that the caches follow.
    Followed,
}

impl Workload {
    /// How many keys it can have in Redis: its rows, views and tags, a board for each kind, and a
    /// cursor for each kind that follows.
    pub fn most_redis_keys(self) -> u64 {
        let cursors = if self == Self::Followed { 2 } else { 0 };
        2 * self.keys() + TAGGED_ROWS + 3 + cursors
    }

    fn keys(self) -> u64 {
        if self == Self::Throughput { 10_000 } else { 500 }
    }
}

pub struct Fleet {
    job: Job,
    folder: TempDir,
    members: Vec<(Build, Duty)>,
    processes: Vec<Child>,
    started: u64,
    totals: Totals,
}

impl Fleet {
    /// Starts `size` processes, and waits until each is at work.
    pub fn start(job: Job, size: usize) -> Result<Self> {
        Self::of(job, &vec![(Build::Checkout, Duty::Both); size])
    }

    /// The same for processes that differ.
    pub fn of(job: Job, members: &[(Build, Duty)]) -> Result<Self> {
        let folder = TempDir::new()?;
        database::create(folder.path(), job.workload.keys() + TAGGED_ROWS)?;
        let mut fleet = Self {
            job,
            folder,
            members: members.to_vec(),
            processes: Vec::new(),
            started: 0,
            totals: Totals::default(),
        };
        for index in 0..members.len() {
            let process = fleet.spawn(index)?;
            fleet.processes.push(process);
        }
        fleet.processes.iter_mut().try_for_each(process::await_ready)?;
        Ok(fleet)
    }

    fn spawn(&mut self, index: usize) -> Result<Child> {
        let (build, duty) = self.members[index];
        self.started += 1;
        let job = Job {
            seed: self.job.seed.wrapping_mul(1_000).wrapping_add(self.started),
            duty,
            slowness: (self.members.len() as u32 / 3).max(1),
            ..self.job.clone()
        };
        let mut command = build.command()?;
        command.args(["work", &serde_json::to_string(&job)?]).current_dir(&self.folder);
        Ok(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?)
    }

    pub fn size(&self) -> usize {
        self.processes.len()
    }

    /// Kills a process as `kill -9` does, and starts another.
    pub fn replace(&mut self, index: usize) -> Result<()> {
        ensure!(self.processes[index].try_wait()?.is_none(), "a worker has ended by itself");
        self.processes[index].kill()?;
        self.processes[index].wait()?;
        self.processes[index] = self.spawn(index)?;
        process::await_ready(&mut self.processes[index])
    }

    /// Stops a process with SIGSTOP, at a moment when it does not have the database locked.
    pub fn freeze(&self, index: usize, time: Duration) -> Result<()> {
        let process = Pid::from_child(&self.processes[index]);
        database::while_locked(self.folder.path(), || kill_process(process, Signal::STOP))??;
        std::thread::sleep(time);
        Ok(kill_process(process, Signal::CONT)?)
    }

    /// Notes a write of every row, made by no process of the fleet, that reads must see from `at` on.
    pub fn confirm_all(&self, revision: u64, at: Duration) -> Result<()> {
        let journal = journal::Journal::create_in(self.folder.path())?;
        for key in 0..self.job.workload.keys() + TAGGED_ROWS {
            journal.write_due(key, revision, at);
        }
        journal.flush();
        Ok(())
    }

    /// Checks what no process can still be recording, and frees its room.
    pub fn check_so_far(&mut self) -> Result<&Totals> {
        self.totals.check(self.folder.path(), journal::period() - 1)?;
        for process in &mut self.processes {
            ensure!(process.try_wait()?.is_none(), "a worker has ended by itself");
        }
        Ok(&self.totals)
    }

    /// Ends the processes, and adds up what they recorded.
    pub fn finish(mut self) -> Result<Totals> {
        for process in &mut self.processes {
            process.stdin = None;
        }
        for process in &mut self.processes {
            ensure!(process.wait()?.success(), "a worker failed");
        }
        self.totals.check(self.folder.path(), u64::MAX)?;
        Ok(std::mem::take(&mut self.totals))
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for process in &mut self.processes {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}
