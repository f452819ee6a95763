//! Workers forked from one process. It is one test in a binary of its own, since a fork takes only
//! one thread along.

use std::convert::Infallible;
use std::io::{PipeReader, PipeWriter, Read, Write, pipe};
use std::panic::{AssertUnwindSafe, catch_unwind};

use cascache::codec::Json;
use cascache::{Cache, MemoryStore, Redis};
use cascache_testkit::servers::Server;
use fork::{Fork, fork};

/// One end of a two-way pipe.
struct Line(PipeReader, PipeWriter);

impl Line {
    /// Waits until the other end has come this far too.
    fn meet(&mut self) {
        self.1.write_all(&[0]).unwrap();
        self.0.read_exact(&mut [0]).expect("the other process has ended");
    }
}

fn run<F: Future>(future: F) -> F::Output {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

fn fork_worker(work: impl AsyncFnOnce(Line)) -> Line {
    let down = pipe().unwrap();
    let up = pipe().unwrap();
    if let Fork::Parent(_) = fork().unwrap() {
        return Line(up.0, down.1);
    }
    drop((up.0, down.1));
    let worked = catch_unwind(AssertUnwindSafe(|| run(work(Line(down.0, up.1)))));
    std::process::exit(worked.is_err().into())
}

#[test]
fn forked_workers_share_no_token_and_no_id() {
    let server = Server::start();
    let _built_before_the_fork = Cache::<u32>::builder("any").build(MemoryStore::new(1)).unwrap();
    let connect = async || Redis::builder(&server.url()).connect().await.unwrap();
    let worker = |row: u32| {
        fork_worker(async |mut parent| {
            let redis = connect().await;
            let cache = Cache::builder("row").build(redis.store(Json)).unwrap();
            parent.meet();
            cache.invalidate("k").await.unwrap();
            let load = async || {
                (0..2).for_each(|_| parent.meet());
                Ok::<_, Infallible>(row)
            };
            cache.get_or_load("k", load).await.unwrap();
            parent.meet();

            let node = Cache::<u32>::builder("near").build(redis.near(Json, 1)).unwrap();
            node.invalidate("k").await.unwrap();
            tokio::task::spawn_blocking(move || (0..2).for_each(|_| parent.meet())).await.unwrap();
        })
    };
    let mut old = worker(1);
    let mut new = worker(2);
    // Each in turn invalidates and starts to load. Then the first one fills.
    for worker in [&mut old, &mut new] {
        (0..2).for_each(|_| worker.meet());
    }
    (0..2).for_each(|_| old.meet());
    let cached = run(async {
        Cache::<u32>::builder("row").build(connect().await.store(Json))?.get("k").await
    });
    assert_eq!(cached.unwrap(), None);

    (0..3).for_each(|_| new.meet());
    old.meet();
    let board = server.try_run(&[b"HGET", b"cas:v1:board:4:near", b"head"]).unwrap();
    assert_eq!((board.len() - 35) / 24, 2, "two nodes are on the board");
    [old, new].iter_mut().for_each(Line::meet);
}
