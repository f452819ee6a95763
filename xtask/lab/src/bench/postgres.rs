//! What following PostgreSQL costs the reader, the writer and the database.

use std::convert::Infallible;
use std::fs;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use cascache::codec::Json;
use cascache::{Builder, Cache, IntoStore, MemoryStore, Postgres, Redis};
use cascache_testkit::servers::{self, Server};
use tokio::time::sleep;
use tokio_postgres::{Client, NoTls};

use super::fixture::{KEYS, Value, fill, hits, keys, value, warm};
use super::measure::{Comparisons, leak, work};
use crate::report::{Table, quantile, time};
use crate::{Depth, Plan};

const WRITES_A_SECOND: usize = 1_000;
const INSTANCES: usize = 100;
const MILLION: usize = 1_000_000;

/// A server with two tables alike, `followed` and `plain`.
struct Database {
    server: servers::Postgres,
    session: Client,
}

impl Database {
    async fn start(rows: usize) -> Result<Self> {
        let server = servers::Postgres::with_config(
            "max_connections = 200\nshared_buffers = 512MB\nmax_wal_size = 4GB\nautovacuum = off",
        );
        for table in ["followed", "plain"] {
            server.run(&format!(
                "CREATE TABLE {table} (id bigint PRIMARY KEY, price int);
                 INSERT INTO {table} SELECT generate_series(0, {rows} - 1), 0; VACUUM ANALYZE {table}"
            ));
        }
        let (session, driver) = tokio_postgres::connect(&server.url(), NoTls).await?;
        tokio::spawn(driver);
        Ok(Self { server, session })
    }

    /// One more instance, with a connection of its own.
    async fn follower<V: Clone + Send + Sync + 'static>(
        &self,
        namespace: &str,
        store: impl IntoStore<V>,
    ) -> Result<(Cache<V>, Postgres)> {
        let postgres = Postgres::connect(&self.server.url()).await?;
        let builder: Builder<V> = Cache::builder(namespace);
        let cache = builder.follows(postgres.table("followed").key(["id"])).build(store)?;
        postgres.install().await?;
        Ok((cache, postgres))
    }

    /// pgbench, which updates one row of `table` in each transaction. It leaves row 0 alone.
    fn writers(&self, table: &str, options: &[&str]) -> Result<Child> {
        let script = format!(
            "\\set id random(1, {KEYS} - 1)\nUPDATE {table} SET price = price + 1 WHERE id = :id;\n"
        );
        self.server.write_file("update.sql", &script);
        let mut pgbench = self.server.command("pgbench");
        pgbench
            .args(["--no-vacuum", "--protocol=prepared", "--file=data/update.sql"])
            .args(options);
        Ok(pgbench.arg(self.server.url()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?)
    }

    /// The nanoseconds that all the server's processes have used, past ones included. For Linux.
    fn cpu(&self) -> f64 {
        let pid = self.server.pid().to_string();
        let ticks = |entry: fs::DirEntry| {
            let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
            let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
            let is_of_server = entry.file_name() == *pid || fields[1] == pid;
            is_of_server
                .then(|| fields[11..15].iter().filter_map(|it| it.parse::<f64>().ok()).sum::<f64>())
        };
        1e7 * fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(ticks).sum::<f64>()
    }

    async fn count(&self, query: &str) -> Result<f64> {
        Ok(self.session.query_one(query, &[]).await?.get::<_, i64>(0) as f64)
    }
}

pub(super) async fn costs(bench: &mut Comparisons<'_>) -> Result<()> {
    hits_of_a_follower(bench).await?;
    one_row(bench).await?;
    a_million_rows(bench).await
}

async fn hits_of_a_follower(bench: &mut Comparisons<'_>) -> Result<()> {
    let [in_memory, near] = ["`MemoryStore`", "Near"].map(|store| {
        work(format!("{store} hit, following PostgreSQL"), "one that follows nothing").within(1.15)
    });
    if !bench.includes(&in_memory) {
        return Ok(());
    }
    let database = Database::start(KEYS).await?;
    let server = Server::start();
    let redis = Redis::connect(&server.url()).await?;
    let pairs: [(_, (Cache<Value>, _), _); 2] = [
        (
            in_memory,
            database.follower("memory", MemoryStore::new(2 * KEYS)).await?,
            warm(MemoryStore::new(2 * KEYS)).await?,
        ),
        (
            near,
            database.follower("near", redis.near(Json, 2 * KEYS)).await?,
            warm(redis.near(Json, 2 * KEYS)).await?,
        ),
    ];
    let count = bench.scaled(400_000);
    for (work, (ours, _), theirs) in pairs {
        let ours = leak(ours);
        fill(ours, &keys(0, KEYS), &value()).await;
        bench
            .compare(
                work,
                async || hits(ours, 1, count).await,
                async || hits(theirs, 1, count).await,
            )
            .await;
        ours.close().await?;
        theirs.close().await?;
    }
    Ok(())
}

async fn one_row(bench: &mut Comparisons<'_>) -> Result<()> {
    let work = work("The server's CPU for a one-row update, following PostgreSQL", "no trigger");
    if !bench.includes(&work) {
        return Ok(());
    }
    let database = Database::start(KEYS).await?;
    database.follower::<()>("item", MemoryStore::new(1)).await?.0.close().await?;
    let count = bench.scaled(8_000);
    let measure = async |table| {
        let before = database.cpu();
        let pgbench = database.writers(table, &["--transactions", &count.to_string()]);
        assert!(pgbench.and_then(|mut it| Ok(it.wait()?)).expect("pgbench runs").success());
        // The time of a session is booked to the server once that has noticed its end.
        sleep(Duration::from_millis(50)).await;
        (database.cpu() - before) / count as f64
    };
    bench.compare(work, async || measure("followed").await, async || measure("plain").await).await;
    Ok(())
}

async fn a_million_rows(bench: &mut Comparisons<'_>) -> Result<()> {
    let work = work("One update of a million rows, following PostgreSQL", "no trigger").within(2.5);
    if !bench.includes(&work) {
        return Ok(());
    }
    let database = Database::start(MILLION).await?;
    let (_cache, postgres) = database.follower::<()>("item", MemoryStore::new(1)).await?;
    let measure = async |table: &str| {
        let run = async |sql: String| database.session.batch_execute(&sql).await.expect("SQL runs");
        let start = Instant::now();
        run(format!("UPDATE {table} SET price = price + 1")).await;
        let took = start.elapsed().as_nanos() as f64;
        run(format!("VACUUM {table}")).await;
        took
    };
    bench.compare(work, async || measure("followed").await, async || measure("plain").await).await;
    postgres.sync().await?;
    let most = "SELECT max(count) FROM (SELECT count(*) FROM cascache.log GROUP BY xid) counts";
    ensure!(database.count(most).await? <= 10_001.0, "one transaction has logged too many rows");
    Ok(())
}

/// The lag under steady writes, and what a large fleet costs.
pub(super) async fn lag_and_fleets(plan: &Plan) -> Result<String> {
    let length = Duration::from_secs(if plan.depth == Depth::Quick { 8 } else { 20 });
    let mut table =
        Table::new(&["At 1,000 writes a second", "From commit to miss: median (p99)", "`sync`"]);
    let server = Server::start();
    let redis = Redis::connect(&server.url()).await?;
    let lags = [
        ("`MemoryStore`", lags(MemoryStore::new(10), length).await?),
        ("`store`", lags(redis.store(Json), length).await?),
        ("`near`", lags(redis.near(Json, 10), length).await?),
    ];
    for (store, columns) in lags {
        let [to_miss, syncs] = columns.map(|mut nanos| {
            let [median, worst] = [0.5, 0.99].map(|share| time(quantile(&mut nanos, share)));
            format!("{median} ({worst})")
        });
        table.row(&[store, &to_miss, &syncs]);
    }
    let [idle, per_row] = fleet(length).await?;
    let of_fleet = format!(
        "100 instances on one `store` take {idle:.3} of a database core while idle. At 1,000 writes a \
         second they make {per_row:.2} invalidations for each row."
    );
    println!("{of_fleet}");
    Ok(format!("{}\n{of_fleet}", table.into_markdown()))
}

fn steady_writes(database: &Database, length: Duration) -> Result<Child> {
    let rate = WRITES_A_SECOND.to_string();
    database.writers(
        "followed",
        &["--client=2", "--rate", &rate, "--time", &length.as_secs().to_string()],
    )
}

/// The nanoseconds from each commit to the first miss, and those of each `sync`.
async fn lags(store: impl IntoStore<u32>, length: Duration) -> Result<[Vec<f64>; 2]> {
    let database = Database::start(KEYS).await?;
    let (cache, postgres) = database.follower("lag", store).await?;
    let mut writers = steady_writes(&database, length)?;
    let mut to_miss = Vec::new();
    let mut syncs = Vec::new();
    while writers.try_wait()?.is_none() {
        let began = Instant::now();
        postgres.sync().await?;
        syncs.push(began.elapsed().as_nanos() as f64);
        // Or each write would fall at the same point between two catch-ups.
        sleep(Duration::from_millis(fastrand::u64(..100))).await;
        cache.get_or_load("0", async || Ok::<_, Infallible>(0)).await?;
        cache.get("0").await?.context("the key is not cached")?;
        database.session.batch_execute("UPDATE followed SET price = 0 WHERE id = 0").await?;
        let committed = Instant::now();
        while cache.get("0").await?.is_some() {
            sleep(Duration::from_millis(1)).await;
        }
        to_miss.push(committed.elapsed().as_nanos() as f64);
    }
    cache.close().await?;
    Ok([to_miss, syncs])
}

/// The database's share of a core while nobody writes, and then the invalidations for each row.
async fn fleet(length: Duration) -> Result<[f64; 2]> {
    let database = Database::start(KEYS).await?;
    let server = Server::start();
    let mut instances = Vec::new();
    for _ in 0..INSTANCES {
        let redis = Redis::connect(&server.url()).await?;
        instances.push(database.follower::<u32>("item", redis.store(Json)).await?);
    }
    // Long enough for every instance to renew its session once.
    let idle_for = 2 * length;
    let before = database.cpu();
    sleep(idle_for).await;
    let idle = (database.cpu() - before) / idle_for.as_nanos() as f64;

    server.run(&["CONFIG", "RESETSTAT"]);
    let mut writers = steady_writes(&database, length)?;
    while writers.try_wait()?.is_none() {
        sleep(Duration::from_millis(50)).await;
    }
    instances[0].1.sync().await?;
    let lags_within_limit =
        instances.iter().all(|(cache, _)| cache.lag() < Some(Duration::from_secs(5)));
    ensure!(lags_within_limit, "an instance has fallen behind");
    // Nothing else here reads the head of a record.
    let calls = server.info("cmdstat_getrange");
    let invalidations: f64 =
        calls.split(['=', ',']).nth(1).context("nothing was invalidated")?.parse()?;
    Ok([idle, invalidations / database.count("SELECT sum(price) FROM followed").await?])
}
