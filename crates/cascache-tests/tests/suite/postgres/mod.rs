//! Following PostgreSQL, on real servers. Nothing here calls `invalidate`.

mod connecting;
mod faults;
mod fleets;
mod install;
mod keys;
mod stores;
mod writers;

use std::convert::Infallible;
use std::time::Duration;

use cascache::hooks::EventKind;
use cascache::{Builder, Cache, Key, MemoryStore, Postgres, PostgresBuilder};
use cascache_testkit::servers::{self, Proxy};
use cascache_testkit::{EventLog, TestClock};
use tokio_postgres::NoTls;

use crate::rig::{Db, PATIENCE, eventually};

const MAX_LAG: Duration = Duration::from_secs(3_600);
const ITEMS: &str = "CREATE TABLE items (id bigint PRIMARY KEY, price int NOT NULL);
                     INSERT INTO items SELECT id, 0 FROM generate_series(1, 9) id;";

/// A connection whose deadlines a busy machine will not miss. Only a test's clock can outrun its lag.
fn patient(url: &str) -> PostgresBuilder {
    let builder = Postgres::builder(url).max_lag(MAX_LAG);
    builder.timeout(PATIENCE).connect_timeout(PATIENCE).sync_timeout(PATIENCE)
}

fn through(proxy: &Proxy) -> String {
    format!("postgres://app@127.0.0.1:{}/postgres", proxy.port())
}

/// A session of the application's, which stays open.
struct Session(tokio_postgres::Client);

impl Session {
    async fn open(url: &str) -> Self {
        let (client, driver) = tokio_postgres::connect(url, NoTls).await.unwrap();
        tokio::spawn(driver);
        Self(client)
    }

    async fn run(&self, sql: &str) {
        self.0.batch_execute(sql).await.unwrap_or_else(|error| panic!("{sql}: {error:?}"));
    }

    async fn number(&self, query: &str) -> u32 {
        let row = self.0.query_one(&format!("SELECT ({query})::int"), &[]).await.unwrap();
        row.get::<_, i32>(0).unsigned_abs()
    }
}

/// One process with a cache in its memory. Its values only show whether a key is still cached.
struct Process {
    postgres: Postgres,
    cache: Cache<u32>,
    events: EventLog,
    clock: TestClock,
}

impl Process {
    /// It follows `items` by `id`.
    async fn of_items(builder: PostgresBuilder) -> Self {
        Self::start(builder, |postgres, cache| cache.follows(postgres.table("items").key(["id"])))
            .await
    }

    async fn start(
        builder: PostgresBuilder,
        follow: impl FnOnce(&Postgres, Builder<u32>) -> Builder<u32>,
    ) -> Self {
        let postgres = builder.connect().await.unwrap();
        let events = EventLog::default();
        let clock = TestClock::stopped();
        let cache = Cache::builder("item").hooks(events.clone()).clock(clock.clone());
        let cache = follow(&postgres, cache.ttl(100 * MAX_LAG)).build(MemoryStore::new(1_000));
        let process = Self { postgres, cache: cache.unwrap(), events, clock };
        process.postgres.install().await.unwrap();
        process
    }

    /// The keys from 1 to 9 that `write` ends, by the time that a `sync` has returned.
    async fn ended_by<T>(&self, write: impl AsyncFnOnce() -> T) -> Vec<u64> {
        let cache = self.cache.keyed::<u64>();
        let keys = Vec::from_iter(1..=9);
        self.postgres.sync().await.unwrap();
        for key in &keys {
            fill(&cache, key).await;
        }
        write().await;
        self.postgres.sync().await.unwrap();
        cache.get_many(&keys).await.unwrap().missing
    }

    /// Waits until hits have stopped for a cause that has these `words` in it.
    async fn await_stop(&self, words: &str) {
        eventually(async || {
            let events = self.events.events();
            let mut stops = events.iter().filter(|it| it.kind() == EventKind::FollowingStopped);
            stops.any(|event| event.error().unwrap().to_string().contains(words))
        })
        .await;
    }

    async fn assert_stores_nothing(&self) {
        let db = Db::default();
        for loads in 1..=2 {
            db.read(&self.cache, "1").await;
            assert_eq!(db.loads(), loads);
        }
        assert_eq!(self.cache.get("1").await.unwrap(), None);
    }

    async fn await_healing(&self) {
        eventually(async || self.postgres.sync().await.is_ok()).await;
    }
}

/// Has `key` cached.
async fn fill<K: Key + ?Sized>(cache: &Cache<u32, K>, key: &K) {
    cache.get_or_load(key, async || Ok::<_, Infallible>(0)).await.unwrap();
    assert_eq!(cache.get(key).await.unwrap(), Some(0), "it is not cached");
}

const ALL: [u64; 9] = [1, 2, 3, 4, 5, 6, 7, 8, 9];

/// A server with the table `items`.
fn shop() -> servers::Postgres {
    let server = servers::Postgres::start();
    server.run(ITEMS);
    server
}
