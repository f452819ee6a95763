//! Real processes that read and write one SQLite database through a cache, and record a history.

mod database;
mod journal;
mod subject;
mod worker;

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

pub(crate) use self::journal::{Tally, Totals};
pub(crate) use self::subject::{Client, Topology, plain_fred};
pub(crate) use self::worker::{skewed, work};

/// What every process of a fleet does.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Job {
    pub(crate) topology: Topology,
    pub(crate) client: Client,
    pub(crate) workload: Workload,
    pub(crate) url: String,
    pub(crate) seed: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Workload {
    /// Every kind of read and write, with slow loaders.
    Mixed,
    /// The same without `clear`, which is repeated after a failover and would wipe out the evidence.
    KeyByKey,
    /// The same with `write_with` alone, and a write counts from its commit: its process may die.
    HeldWrites,
    /// 95% reads as fast as they go.
    Throughput,
}

impl Workload {
    fn keys(self) -> u64 {
        if self == Self::Throughput { 10_000 } else { 500 }
    }
}

pub(crate) struct Fleet {
    job: Job,
    folder: TempDir,
    processes: Vec<Child>,
    started: u64,
}

impl Fleet {
    /// Starts `size` processes, and waits until each is at work.
    pub(crate) fn start(job: Job, size: usize) -> Result<Self> {
        let folder = TempDir::new()?;
        database::create(folder.path(), job.workload.keys())?;
        let mut fleet = Self { job, folder, processes: Vec::new(), started: 0 };
        for _ in 0..size {
            let process = fleet.spawn()?;
            fleet.processes.push(process);
        }
        fleet.processes.iter_mut().try_for_each(worker::await_ready)?;
        Ok(fleet)
    }

    fn spawn(&mut self) -> Result<Child> {
        self.started += 1;
        let job = Job {
            seed: self.job.seed.wrapping_mul(1_000).wrapping_add(self.started),
            ..self.job.clone()
        };
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["worker", &serde_json::to_string(&job)?]).current_dir(&self.folder);
        Ok(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?)
    }

    pub(crate) fn size(&self) -> usize {
        self.processes.len()
    }

    /// Kills a process as `kill -9` does, and starts another.
    pub(crate) fn replace(&mut self, index: usize) -> Result<()> {
        ensure!(self.processes[index].try_wait()?.is_none(), "a worker has ended by itself");
        self.processes[index].kill()?;
        self.processes[index].wait()?;
        self.processes[index] = self.spawn()?;
        worker::await_ready(&mut self.processes[index])
    }

    /// Stops a process with SIGSTOP, at a moment when it does not have the database locked.
    pub(crate) fn freeze(&self, index: usize, time: Duration) -> Result<()> {
        let process = Pid::from_child(&self.processes[index]);
        database::while_locked(self.folder.path(), || kill_process(process, Signal::STOP))??;
        std::thread::sleep(time);
        Ok(kill_process(process, Signal::CONT)?)
    }

    /// Ends the processes, and adds up what they recorded.
    pub(crate) fn finish(mut self) -> Result<Totals> {
        self.processes.iter_mut().for_each(|process| drop(process.stdin.take()));
        for process in &mut self.processes {
            ensure!(process.wait()?.success(), "a worker failed");
        }
        journal::read_all(self.folder.path())
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for process in &mut self.processes {
            let _ = (process.kill(), process.wait());
        }
    }
}
