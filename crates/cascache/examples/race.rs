//! Plays the late-writer race against a plain cache and against cascache, and counts stale reads.
//!
//! ```sh
//! cargo run --example race
//! cargo run --example race --features redis -- --redis redis://127.0.0.1:6379
//! ```

use std::convert::Infallible;
use std::error::Error;
use std::process::ExitCode;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;

use cascache::backend::{Entry, Ttl};
use cascache::{Cache, MemoryStore, Provider, QuickCacheProvider};
use futures_executor::block_on;

const ROUNDS: u32 = 1_000;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// What the race needs of a cache.
trait Contender: Sync {
    fn read(&self, key: &str, load: impl FnOnce() -> u32) -> Result<u32>;
    fn invalidate(&self, key: &str) -> Result<()>;
}

/// Ordinary cache-aside: get, and on a miss load and set.
struct Plain<P>(P);

impl<P: Provider> Contender for Plain<P> {
    fn read(&self, key: &str, load: impl FnOnce() -> u32) -> Result<u32> {
        if let Some(bytes) = block_on(self.0.get(key))? {
            return Ok(str::from_utf8(&bytes)?.parse()?);
        }
        let row = load();
        let ttl = Ttl::new(std::time::Duration::from_secs(60));
        block_on(self.0.set(key, Entry::new(row.to_string(), 1, Some(ttl))))?;
        Ok(row)
    }

    fn invalidate(&self, key: &str) -> Result<()> {
        Ok(block_on(self.0.delete(key))?)
    }
}

impl Contender for Cache<u32> {
    fn read(&self, key: &str, load: impl FnOnce() -> u32) -> Result<u32> {
        Ok(block_on(self.get_or_load(key, || async { Ok::<_, Infallible>(load()) }))?)
    }

    fn invalidate(&self, key: &str) -> Result<()> {
        Ok(block_on(Cache::invalidate(self, key))?)
    }
}

/// Each round, a reader is overtaken between its load and its store. Then the key is read once more.
fn stale_reads<C: Contender>(reader: &C, writer: &C) -> Result<u32> {
    let key = "cascache-race";
    let row = AtomicU32::new(0);
    let mut stale = 0;
    for _ in 0..ROUNDS {
        writer.invalidate(key)?;
        let turn = Barrier::new(2);
        thread::scope(|scope| {
            let slow_load = || {
                let old = row.load(SeqCst);
                turn.wait();
                turn.wait();
                old
            };
            let late_reader = scope.spawn(move || reader.read(key, slow_load));
            turn.wait();
            row.fetch_add(1, SeqCst);
            let invalidated = writer.invalidate(key);
            turn.wait();
            late_reader.join().expect("the reader does not panic").and(invalidated)
        })?;
        stale += u32::from(writer.read(key, || row.load(SeqCst))? < row.load(SeqCst));
    }
    writer.invalidate(key).map(|()| stale)
}

fn in_memory() -> Result<[u32; 2]> {
    let plain = Plain(QuickCacheProvider::new(1_000));
    let cache = Cache::builder("race").build(MemoryStore::new(1_000))?;
    Ok([stale_reads(&plain, &plain)?, stale_reads(&cache, &cache)?])
}

#[cfg(feature = "redis")]
fn on_redis(url: &str) -> Result<[u32; 2]> {
    use cascache::{Redis, codec::Json};

    let runtime = tokio::runtime::Runtime::new()?;
    let connect =
        || runtime.block_on(Redis::builder(url).load_wait(std::time::Duration::ZERO).connect());
    let one = connect()?;
    let other = connect()?;
    let cache = |redis: &Redis| Cache::builder("race").build(redis.store(Json));
    Ok([
        stale_reads(&Plain(one.provider()), &Plain(other.provider()))?,
        stale_reads(&cache(&one)?, &cache(&other)?)?,
    ])
}

#[cfg(not(feature = "redis"))]
fn on_redis(_url: &str) -> Result<[u32; 2]> {
    Err("--redis needs a feature: cargo run --example race --features redis -- --redis URL".into())
}

fn main() -> ExitCode {
    let counts = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => in_memory(),
        [flag, url] if flag == "--redis" => on_redis(url),
        _ => Err("usage: race [--redis URL]".into()),
    };
    match counts {
        Ok([plain, cascache]) => {
            println!(
                "{ROUNDS} times, a slow reader was overtaken by a write and its invalidation."
            );
            println!("plain cache: {plain:>4} stale reads\ncascache:    {cascache:>4} stale reads");
            ExitCode::from(u8::from(cascache > 0))
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

#[test]
fn only_the_plain_cache_is_stale() {
    assert_eq!(in_memory().unwrap(), [ROUNDS, 0]);
    #[cfg(feature = "redis")]
    assert_eq!(on_redis(&cascache_testkit::servers::Server::start().url()).unwrap(), [ROUNDS, 0]);
}
