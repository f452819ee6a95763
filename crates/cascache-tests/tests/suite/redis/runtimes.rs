//! Runtimes that block, stand still or end, and programs that have none.

use std::convert::Infallible;
use std::pin::pin;
use std::task::Poll;

use cascache::codec::Json;
use cascache::state::{Backing, Options, RedisCounters};
use cascache::{Cache, ErrorKind};
use cascache_testkit::servers::Server;
use futures_executor::block_on;
use tokio::runtime::{Builder, Runtime};

use super::{Proxied, SHORT, aside, store};
use crate::rig::{
    Client, PATIENCE, Rig, assert_says, eventually, for_each_client, keys, poll_once,
};

for_each_client!(
    a_blocked_runtime_is_not_held_against_the_server,
    a_runtime_that_nobody_drives_is_named_in_a_timeout,
    a_connection_on_its_own_thread_needs_no_runtime_and_outlives_any,
    a_caller_with_no_budget_left_wedges_nobody,
);

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn connections(rig: &Rig) -> u32 {
    rig.server().info("total_connections_received").parse().unwrap()
}

async fn a_blocked_runtime_is_not_held_against_the_server(client: Client) {
    let rig = store(client);
    let process = Proxied::with(&rig, |redis| redis.timeout(SHORT)).await;
    let before = connections(&rig);
    // The block falls on each step of a request's way to the socket.
    for steps in 0..4 {
        let mut read = pin!(process.cache.get("k"));
        assert!(poll_once(read.as_mut()).await.is_pending());
        let block = async move {
            for _ in 0..steps {
                wake_and_yield().await;
            }
            std::thread::sleep(SHORT * 3 / 2);
        };
        tokio::spawn(block).await.unwrap();
        let _ = read.await;
        process.cache.invalidate("k").await.unwrap();
    }
    assert_eq!(connections(&rig), before + 1, "only the one that asks is new");
}

/// Goes to the back of the run queue. Tokio's own yield would wait for the I/O driver too.
async fn wake_and_yield() {
    let mut has_yielded = false;
    std::future::poll_fn(|context| {
        context.waker().wake_by_ref();
        if std::mem::replace(&mut has_yielded, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

async fn a_runtime_that_nobody_drives_is_named_in_a_timeout(client: Client) {
    aside(move || {
        let server = Server::start();
        let idle = runtime();
        let builder = client.to(&server.url()).timeout(SHORT).close_timeout(SHORT);
        let redis = idle.block_on(builder.connect()).unwrap();
        let cache = Cache::<u32>::builder("n").build(redis.near(Json, 10)).unwrap();
        let counters =
            RedisCounters::<i64>::new(Backing::new(&redis, "n").timeout(SHORT), Options::new())
                .unwrap();
        let many = keys(10_000);
        let cause = "runtime of the Redis connection is not running";
        let calls = async {
            let (one, many, invalidated, cleared, counted) = tokio::join!(
                cache.get("k"),
                cache.get_many(&many),
                cache.invalidate("written"),
                cache.clear(),
                counters.increment("k", 1)
            );
            for result in [one.map(drop), many.map(drop), invalidated, cleared, counted.map(drop)] {
                assert_says(result, ErrorKind::Timeout, cause);
            }
            assert_says(cache.close().await, ErrorKind::Timeout, "has not confirmed");
        };
        runtime().block_on(async { tokio::time::timeout(PATIENCE, calls).await }).unwrap();
    })
    .await;
}

async fn a_connection_on_its_own_thread_needs_no_runtime_and_outlives_any(client: Client) {
    let server = Server::start();
    let builder = client.to(&server.url()).own_thread();
    let work = move || {
        let redis = runtime().block_on(builder.connect()).unwrap();
        let cache = Cache::builder("n").build(redis.store(Json)).unwrap();
        block_on(cache.get_or_load("k", || async { Ok::<_, Infallible>(7) })).unwrap();
        assert_eq!(runtime().block_on(cache.get("k")).unwrap(), Some(7));
        block_on(cache.clear()).unwrap();

        // This write is still queued when everything is dropped.
        let counters =
            RedisCounters::<i64>::new(Backing::new(&redis, "n"), Options::new()).unwrap();
        block_on(counters.set("k", 1)).unwrap();
    };
    std::thread::spawn(work).join().unwrap();
    eventually(async || server.info("connected_clients") == "1").await;
    assert_eq!(server.run(&["GET", "cas:v1:state:{1d}:i:1:n:k"]), "1");
}

async fn a_caller_with_no_budget_left_wedges_nobody(client: Client) {
    let server = Server::start();
    // Tokio gives a task 128 units, and puts off the wake-ups of one that has none left.
    for spent in 120..=128 {
        // A new connection has no timer running, which would wake it in the end.
        let redis = client.to(&server.url()).own_thread().connect().await.unwrap();
        let cache = super::cache_on(&redis);
        let caller = cache.clone();
        let (has_polled, polled) = tokio::sync::oneshot::channel();
        let (_unblock, blocked) = std::sync::mpsc::channel::<()>();
        std::thread::spawn(move || {
            runtime().block_on(async {
                for _ in 0..spent {
                    tokio::task::consume_budget().await;
                }
                let _ = poll_once(pin!(caller.get("k"))).await;
                has_polled.send(()).unwrap();
                let _ = blocked.recv();
            })
        });
        polled.await.unwrap();
        assert_eq!(cache.get("k").await.unwrap(), None);
    }
}
