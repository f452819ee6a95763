//! A process of a fleet that writes by SQL alone, and whose caches follow the database.
//!
//! A write must be seen `MAX_LAG` after its commit, or as soon as a `sync` after it has returned.

use std::time::Duration;

use anyhow::Result;
use cascache::{Builder, Cache, MemoryStore, Postgres};
use fastrand::Rng;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use crate::journal::{Journal, Tally, now};
use crate::process::{self, MILLISECOND, count, skewed};
use crate::{Job, TAGGED_ROWS, Topology, Workload};

pub const MAX_LAG: Duration = Duration::from_millis(600);
const ROWS: &str = "followed row";
const TAGS: &str = "followed tag";
const TIMEOUT: Duration = Duration::from_secs(1);

/// The SQL that makes the table of `job`, and has its caches follow it. It needs a Tokio runtime.
pub async fn schema(job: &Job) -> Result<String> {
    let last = Workload::Followed.keys() + TAGGED_ROWS - 1;
    let postgres = Postgres::builder(&job.postgres.of_followers).connect_lazy()?;
    let build = |name| follower::<()>(job, name, &postgres).build(MemoryStore::new(1));
    let _caches = [build(ROWS)?, build(TAGS)?];
    Ok(format!(
        "CREATE TABLE IF NOT EXISTS rows (key bigint PRIMARY KEY, revision bigint NOT NULL);
         INSERT INTO rows SELECT generate_series(0, {last}), 0 ON CONFLICT DO NOTHING;
         {}",
        postgres.migration()
    ))
}

pub(crate) fn work(job: &Job) -> Result<()> {
    let runtime = process::runtime()?;
    let worker: &Worker = Box::leak(Box::new(runtime.block_on(Worker::start(job))?));
    let journal: &Journal = Box::leak(Box::new(Journal::create()?));
    let mut seeds = Rng::with_seed(job.seed);
    for number in 0..6 {
        let session =
            Session { url: job.postgres.of_application.clone(), client: Mutex::default() };
        let task = Task { worker, journal, session };
        match number {
            ..2 => runtime.spawn(task.keep_writing(seeds.fork())),
            _ => runtime.spawn(task.keep_reading(seeds.fork())),
        };
    }
    process::stay(&runtime, || worker.record_tallies(journal))?;
    std::process::exit(0)
}

/// Each value is made of revisions.
struct Worker {
    postgres: Postgres,
    rows: Cache<u64, u64>,
    tags: Cache<(), u64>,
    /// A row, and the row that its tag stands for.
    views: Cache<[u64; 2], u64>,
    topology: Topology,
}

impl Worker {
    async fn start(job: &Job) -> Result<Self> {
        let postgres = Postgres::builder(&job.postgres.of_followers)
            .max_lag(MAX_LAG)
            .timeout(TIMEOUT)
            .connect_timeout(TIMEOUT)
            .log_retention(Duration::from_secs(5))
            .connect_lazy()?;
        let redis = job.connect().await?;
        let rows = job.topology.build(follower(job, ROWS, &postgres), &redis)?.keyed();
        let tags = job.topology.build(follower(job, TAGS, &postgres), &redis)?.keyed();
        let views = job.builder("followed view").source(&rows).source(&tags);
        let views = job.topology.build(views, &redis)?.keyed();
        Ok(Self { postgres, rows, tags, views, topology: job.topology })
    }

    fn record_tallies(&self, journal: &Journal) {
        let mut tallies = process::tallies();
        let rows = self.rows.stats();
        let views = self.views.stats();
        tallies[Tally::Hits as usize] = rows.hits + 2 * views.hits;
        tallies[Tally::LocalHits as usize] = rows.local_hits + 2 * views.local_hits;
        tallies[Tally::DerivedHits as usize] = 2 * views.hits;
        tallies[Tally::Errors as usize] = rows.errors;
        tallies[Tally::AuditedHits as usize] = rows.audited_hits + views.audited_hits;
        journal.tallies(tallies);
    }
}

fn follower<V: Clone + PartialEq + Send + Sync + 'static>(
    job: &Job,
    name: &str,
    postgres: &Postgres,
) -> Builder<V> {
    match job.topology {
        Topology::Unfollowed => job.builder(name),
        _ => job.builder(name).follows(postgres.table("rows").key(["key"])),
    }
}

struct Task {
    worker: &'static Worker,
    journal: &'static Journal,
    session: Session,
}

impl Task {
    async fn keep_reading(self, mut random: Rng) {
        loop {
            let keys = [(); 8].map(|()| skewed(&mut random, Workload::Followed.keys()));
            process::supervise(random.u8(..), async {
                let _ = self.read(keys).await;
            })
            .await;
            sleep(2 * MILLISECOND).await;
        }
    }

    /// Fails while the database is away.
    async fn read(&self, keys: [u64; 8]) -> Result<()> {
        let Worker { rows, tags, views, .. } = self.worker;
        for key in keys {
            let began = now();
            let revision = rows.get_or_load(&key, || self.load(key)).await?;
            self.record_read([(key, revision)], began);
        }

        let began = now();
        self.record_read(rows.get_many(&keys).await?.found, began);

        let began = now();
        let [key, ..] = keys;
        let tag = Workload::Followed.keys() + key % TAGGED_ROWS;
        let view = views.get_or_derive(&key, async |sources| {
            sources.depend_on(tags, &tag).await;
            let tagged = self.load(tag).await?;
            anyhow::Ok([sources.get_or_load(rows, &key, || self.load(key)).await?, tagged])
        });
        self.record_read([key, tag].into_iter().zip(view.await?), began);
        Ok(())
    }

    fn record_read(&self, revisions: impl IntoIterator<Item = (u64, u64)>, began: Duration) {
        count(Tally::Reads);
        for (key, revision) in revisions {
            self.journal.read(key, revision, began);
        }
    }

    /// Reads the row, and is then sometimes slow to hand it over.
    async fn load(&self, key: u64) -> Result<u64> {
        count(Tally::Loads);
        let revision =
            self.session.number(&format!("SELECT revision FROM rows WHERE key = {key}")).await?;
        if fastrand::u8(..100) == 0 {
            sleep(80 * MILLISECOND).await;
        }
        Ok(revision)
    }

    async fn keep_writing(self, mut random: Rng) {
        loop {
            let key = match random.u8(..8) {
                0 => Workload::Followed.keys() + random.u64(..TAGGED_ROWS),
                _ => skewed(&mut random, Workload::Followed.keys()),
            };
            let _ = self.write(key, &mut random).await;
            sleep(random.u32(5..30) * MILLISECOND).await;
        }
    }

    async fn write(&self, key: u64, random: &mut Rng) -> Result<()> {
        // A revision is a time, so that it goes on rising in a database that has lost its latest writes.
        // Some transactions stay open while later ones commit.
        let open_for = if random.u8(..8) == 0 { 0.08 } else { 0.0 };
        let update = format!(
            "UPDATE rows SET revision = greatest(revision + 1, {}) WHERE key = {key}
             RETURNING revision, pg_sleep({open_for})",
            now().as_nanos()
        );
        let revision = self.session.number(&update).await?;
        count(Tally::Writes);
        self.journal.write_due(key, revision, now() + MAX_LAG);
        if random.u8(..8) == 0 && self.worker.topology != Topology::Unfollowed {
            self.worker.postgres.sync().await?;
            count(Tally::Syncs);
            self.journal.write_confirmed(key, revision);
        }
        Ok(())
    }
}

/// A connection of the application's, which is opened again after any failure.
struct Session {
    url: String,
    client: Mutex<Option<Client>>,
}

impl Session {
    async fn number(&self, statement: &str) -> Result<u64> {
        let mut slot = self.client.lock().await;
        let client = match slot.take() {
            Some(client) => client,
            None => {
                let (client, driver) =
                    timeout(TIMEOUT, tokio_postgres::connect(&self.url, NoTls)).await??;
                tokio::spawn(driver);
                client
            }
        };
        let replies = timeout(TIMEOUT, client.simple_query(statement)).await??;
        *slot = Some(client);
        let number = replies.iter().find_map(|reply| match reply {
            SimpleQueryMessage::Row(row) => row.get(0)?.parse().ok(),
            _ => None,
        });
        Ok(number.expect("every key has a row"))
    }
}
