//! A store of any topology under test, and the tools that force an order on it.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::time::Duration;

use cascache::backend::Token;
use cascache::client::redis_v1::RedisRs;
use cascache::codec::Json;
use cascache::{
    BatchEntries, Builder, Cache, Composed, Error, LocalGenStore, MemoryStore, QuickCacheProvider,
    Redis, RedisBuilder,
};
use cascache_testkit::servers::{Cluster, Sentinel, Server};
use cascache_testkit::{EventLog, TestClock};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

pub(crate) const SECOND: Duration = Duration::from_secs(1);
/// Only a test that has hung takes this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, Clone)]
pub(crate) enum Topology {
    Memory,
    Local(Option<BatchEntries>),
    /// Bytes in each process, versions in Redis.
    LocalBytes,
    /// The Redis provider and the Redis gen store.
    RedisBytes(Option<BatchEntries>),
    Store,
    Near,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Client {
    Fred,
    RedisRs,
}

impl Client {
    /// A connection whose deadlines a busy machine will not miss.
    pub(crate) fn to(self, url: &str) -> RedisBuilder {
        let builder = Redis::builder(url).timeout(PATIENCE).connect_timeout(PATIENCE);
        match self {
            Self::Fred => builder,
            Self::RedisRs => builder.client(RedisRs::new()),
        }
    }

    pub(crate) async fn connect(self, url: &str) -> Redis {
        self.to(url).connect().await.unwrap()
    }
}

pub(crate) enum Deployment {
    None,
    Standalone(Server),
    Sentinel(Box<Sentinel>),
    Cluster(Cluster),
}

impl Deployment {
    pub(crate) fn url(&self) -> String {
        match self {
            Self::None => unreachable!("this topology has no server"),
            Self::Standalone(server) => server.url(),
            Self::Sentinel(sentinel) => sentinel.url(),
            Self::Cluster(cluster) => cluster.url(),
        }
    }

    pub(crate) fn primaries(&self) -> Vec<&Server> {
        match self {
            Self::None => Vec::new(),
            Self::Standalone(server) => vec![server],
            Self::Sentinel(sentinel) => vec![sentinel.primary()],
            Self::Cluster(cluster) => cluster.primaries().iter().collect(),
        }
    }

    /// Runs `script` on the node that has `key`.
    pub(crate) fn eval(&self, script: &str, key: &str) -> String {
        let command = ["EVAL", script, "1", key].map(str::as_bytes);
        let replies: Vec<_> =
            self.primaries().iter().map(|server| server.try_run(&command)).collect();
        let reply = replies.iter().flatten().next().unwrap_or_else(|| panic!("{replies:?}"));
        String::from_utf8_lossy(reply).into_owned()
    }
}

pub(crate) trait Value:
    Clone + Send + Sync + Serialize + DeserializeOwned + 'static
{
}
impl<V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static> Value for V {}

pub(crate) struct Rig {
    pub(crate) topology: Topology,
    pub(crate) client: Client,
    pub(crate) deployment: Arc<Deployment>,
    pub(crate) namespace: String,
    pub(crate) events: EventLog,
    pub(crate) clock: TestClock,
    pub(crate) db: Db,
    provider: QuickCacheProvider,
    versions: LocalGenStore,
    memory: OnceLock<Cache<u32>>,
}

impl Rig {
    pub(crate) fn new(topology: Topology, client: Client) -> Self {
        let deployment = match topology {
            Topology::Memory | Topology::Local(_) => Deployment::None,
            _ => Deployment::Standalone(Server::start()),
        };
        Self::on(Arc::new(deployment), topology, client)
    }

    pub(crate) fn on(deployment: Arc<Deployment>, topology: Topology, client: Client) -> Self {
        let clock = TestClock::running();
        Self {
            topology,
            client,
            deployment,
            namespace: format!("{:016x}", Token::mint().to_bits()),
            events: EventLog::default(),
            provider: QuickCacheProvider::new(256 << 20).clock(clock.clone()),
            clock,
            db: Db::default(),
            versions: LocalGenStore::default(),
            memory: OnceLock::new(),
        }
    }

    pub(crate) fn server(&self) -> &Server {
        self.deployment.primaries()[0]
    }

    pub(crate) fn builder<V: Value>(&self) -> Builder<V> {
        self.builder_in(&self.namespace)
    }

    pub(crate) fn builder_in<V: Value>(&self, namespace: &str) -> Builder<V> {
        Cache::builder(namespace).hooks(self.events.clone()).clock(self.clock.clone())
    }

    /// The cache of one more process, as far as the topology lets processes share anything.
    pub(crate) async fn cache(&self) -> Cache<u32> {
        let cache = self.build(self.builder()).await;
        match self.topology {
            Topology::Memory => self.memory.get_or_init(|| cache).clone(),
            _ => cache,
        }
    }

    pub(crate) async fn build<V: Value>(&self, builder: Builder<V>) -> Cache<V> {
        let composed = Composed::new(self.provider.clone(), Json).gen_store(self.versions.clone());
        match &self.topology {
            Topology::Memory => builder.build(MemoryStore::new(200_000)).unwrap(),
            Topology::Local(batches) => builder.build(with_batches(composed, batches)).unwrap(),
            _ => self.build_on(builder, &self.client.connect(&self.deployment.url()).await).await,
        }
    }

    pub(crate) async fn build_on<V: Value>(&self, builder: Builder<V>, redis: &Redis) -> Cache<V> {
        let cache = match &self.topology {
            Topology::LocalBytes => {
                let provider = QuickCacheProvider::new(256 << 20).clock(self.clock.clone());
                builder.build(Composed::new(provider, Json).gen_store(redis.gen_store()))
            }
            Topology::RedisBytes(batches) => builder.build(with_batches(
                Composed::new(redis.provider(), Json).gen_store(redis.gen_store()),
                batches,
            )),
            Topology::Near => builder.build(redis.near(Json, 200_000)),
            _ => builder.build(redis.store(Json)),
        };
        let cache = cache.unwrap();
        if let (Topology::Near, true) = (&self.topology, cache.is_enabled()) {
            self.age_board(cache.namespace()).await;
        }
        cache
    }

    /// Makes the board look old enough to be trusted, which spares each test two seconds.
    pub(crate) async fn age_board(&self, namespace: &str) {
        let script = "local head = redis.call('HGET', KEYS[1], 'head')
            return head and redis.call('HSET', KEYS[1], 'head', head:sub(1, 19) .. string.rep('\\0', 8) .. head:sub(28))";
        let board = format!("cas:v1:board:{}:{namespace}", namespace.len());
        eventually(async || self.deployment.eval(script, &board) == "0").await;
    }

    /// The Redis key of the record of `key`.
    pub(crate) fn record(&self, key: &str) -> String {
        format!("cas:v1:gen:{}:{}:{key}", self.namespace.len(), self.namespace)
    }

    pub(crate) fn board(&self) -> String {
        format!("cas:v1:board:{}:{}", self.namespace.len(), self.namespace)
    }

    /// Moves time on, for this process and for this namespace's entries in Redis.
    pub(crate) fn advance(&self, by: Duration) {
        self.clock.advance(by);
        let script = format!(
            "redis.call('PEXPIRE', KEYS[1], redis.call('PTTL', KEYS[1]) - {})",
            by.as_millis()
        );
        for server in self.deployment.primaries() {
            let keys = server.run(&["KEYS", &format!("*:{}:*", self.namespace)]);
            for key in keys.lines().filter(|key| !key.starts_with("cas:v1:board:")) {
                server.run(&["EVAL", &script, "1", key]);
            }
        }
    }

    /// Whether caches built apart share their values, and not just their versions.
    pub(crate) fn shares_values(&self) -> bool {
        !matches!(self.topology, Topology::Memory | Topology::LocalBytes)
    }
}

fn with_batches(store: Composed<Json>, batches: &Option<BatchEntries>) -> Composed<Json> {
    batches.iter().cloned().fold(store, Composed::batch_entries)
}

/// A database whose rows all hold one number, which each commit raises.
#[derive(Clone, Default)]
pub(crate) struct Db {
    row: Arc<AtomicU32>,
    loads: Arc<AtomicUsize>,
}

impl Db {
    pub(crate) fn commit(&self) -> u32 {
        self.row.fetch_add(1, SeqCst) + 1
    }

    pub(crate) fn loads(&self) -> usize {
        self.loads.load(SeqCst)
    }

    pub(crate) async fn load(&self) -> Result<u32, Infallible> {
        self.loads.fetch_add(1, SeqCst);
        Ok(self.row.load(SeqCst))
    }

    pub(crate) async fn load_many(
        &self,
        keys: Vec<String>,
    ) -> Result<Vec<(String, u32)>, Infallible> {
        let row = self.load().await?;
        Ok(keys.into_iter().map(|key| (key, row)).collect())
    }

    pub(crate) async fn read(&self, cache: &Cache<u32>, key: &str) -> u32 {
        cache.get_or_load(key, || self.load()).await.unwrap()
    }

    /// Starts a read whose loader, if it runs, reads the row and then waits at `gate`.
    pub(crate) fn spawn_read(&self, cache: &Cache<u32>, key: &str, gate: &Gate) -> JoinHandle<u32> {
        let db = self.clone();
        let cache = cache.clone();
        let key = key.to_owned();
        let gate = gate.clone();
        tokio::spawn(async move { cache.get_or_load(&key, || gate.hold(db.load())).await.unwrap() })
    }

    /// Starts a read, and returns once it has read the row and is held before its fill.
    pub(crate) async fn held_read(&self, cache: &Cache<u32>, key: &str) -> HeldRead {
        let gate = Gate::default();
        let task = self.spawn_read(cache, key, &gate);
        gate.reached().await;
        HeldRead { gate, task }
    }
}

pub(crate) struct HeldRead {
    gate: Gate,
    pub(crate) task: JoinHandle<u32>,
}

impl HeldRead {
    pub(crate) async fn release(self) -> u32 {
        self.gate.open();
        self.task.await.unwrap()
    }
}

/// A point at which tasks wait until the test lets them through.
#[derive(Clone)]
pub(crate) struct Gate(Arc<[Semaphore; 2]>);

impl Default for Gate {
    fn default() -> Self {
        Self(Arc::new([Semaphore::new(0), Semaphore::new(0)]))
    }
}

impl Gate {
    pub(crate) fn opened() -> Self {
        let gate = Self::default();
        gate.open();
        gate
    }

    /// Runs `work`, then waits here with its result.
    pub(crate) async fn hold<T>(&self, work: impl Future<Output = T>) -> T {
        let result = work.await;
        self.0[0].add_permits(1);
        self.0[1].acquire().await.map(|permit| permit.forget()).ok();
        result
    }

    /// Waits until one more task has come.
    pub(crate) async fn reached(&self) {
        timeout(PATIENCE, self.0[0].acquire())
            .await
            .expect("nobody came to the gate")
            .unwrap()
            .forget();
    }

    pub(crate) fn let_one_through(&self) {
        self.0[1].add_permits(1);
    }

    pub(crate) fn open(&self) {
        self.0[1].close();
    }
}

/// Waits for something that a background task brings about.
pub(crate) async fn eventually(mut is_so: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_so().await {
        assert!(Instant::now() < deadline, "it never came about");
        sleep(Duration::from_millis(5)).await;
    }
}

/// Waits until `cache` has missed `count` times, and so until that many callers have come.
pub(crate) async fn missed<V: Value, K: ?Sized>(cache: &Cache<V, K>, count: u64) {
    eventually(async || cache.stats().misses >= count).await;
}

pub(crate) async fn poll_once<F: Future>(mut future: Pin<&mut F>) -> Poll<F::Output> {
    std::future::poll_fn(|context| Poll::Ready(future.as_mut().poll(context))).await
}

pub(crate) fn keys(count: usize) -> Vec<String> {
    (0..count).map(|index| format!("key-{index}")).collect()
}

#[track_caller]
pub(crate) fn assert_says<T>(result: Result<T, Error>, kind: cascache::ErrorKind, words: &str) {
    let error = result.err().expect("an error");
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
}

/// Runs a test on one thread, where a task that has counted its miss has also joined its flight.
pub(crate) fn run(test: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { timeout(PATIENCE * 8, test).await.expect("the test hung") });
}

/// Makes a test for each client out of each `async fn(Client)`.
macro_rules! for_each_client {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            #[test]
            fn fred() {
                crate::rig::run(super::$test(crate::rig::Client::Fred));
            }

            #[test]
            fn redis_rs() {
                crate::rig::run(super::$test(crate::rig::Client::RedisRs));
            }
        })*
    };
}
pub(crate) use for_each_client;
