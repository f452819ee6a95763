//! What of the audit is the same on every store.

use std::convert::Infallible;
use std::future::pending;
use std::time::Duration;

use cascache::hooks::EventKind;
use cascache::{Cache, ErrorKind, MemoryStore};
use cascache_testkit::{EventLog, TestClock};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use crate::rig::{Db, SECOND, assert_says, keys, run};

#[test]
fn a_share_is_from_zero_to_one() {
    for share in [-0.1, 1.1, f64::NAN, f64::INFINITY] {
        let built = Cache::<u32>::builder("n").audit(share).build(MemoryStore::new(8));
        assert_says(built, ErrorKind::Config, "`audit`");
    }
}

#[test]
fn about_that_share_of_hits_runs_the_loader() {
    let cache = Cache::builder("n").audit(0.25).build(MemoryStore::new(8)).unwrap();
    let db = Db::default();
    run(async {
        for _ in 0..=10_000 {
            db.read(&cache, "k").await;
        }
    });
    assert!((2_000..3_000).contains(&db.loads()), "{}", db.loads());
    assert_eq!((cache.stats().hits, cache.stats().audited_hits), (10_000, db.loads() as u64 - 1));
}

#[test]
fn a_comparison_of_ones_own_gets_the_cached_value_first() {
    let builder = Cache::builder("n").audit_with(1.0, |cached, loaded| cached <= loaded);
    let cache = builder.audit_grace(Duration::ZERO).build(MemoryStore::new(8)).unwrap();
    run(async {
        for (row, stale_hits) in [(5, 0), (6, 0), (4, 1)] {
            assert_eq!(cache.get_or_load("k", async || Ok::<_, Infallible>(row)).await, Ok(5));
            assert_eq!(cache.stats().stale_hits, stale_hits);
        }
    });
}

#[test]
fn suspects_are_bounded_and_closing_settles_those_that_are_due() {
    let events = EventLog::default();
    let clock = TestClock::running();
    let builder = Cache::builder("n").audit(1.0).hooks(events.clone()).clock(clock.clone());
    let cache = builder.audit_grace(60 * SECOND).build(MemoryStore::new(10_000)).unwrap();
    let db = Db::default();
    run(async {
        for _ in 0..2 {
            cache.get_or_load_many(&keys(2_000), |keys| db.load_many(keys)).await.unwrap();
            db.commit();
        }
        clock.advance(60 * SECOND);
        cache.close().await.unwrap();
    });
    assert_eq!(events.count(EventKind::Stale), 1_024);
}

/// Each node is derived from the two before it.
fn node<'a>(nodes: &'a Cache<u64, u64>, db: &'a Db, number: u64) -> LocalBoxFuture<'a, u64> {
    Box::pin(async move {
        let derived = nodes.get_or_derive(&number, async |_| {
            db.load().await?;
            Ok::<_, Infallible>(match number {
                ..2 => number,
                _ => node(nodes, db, number - 1).await + node(nodes, db, number - 2).await,
            })
        });
        derived.await.unwrap()
    })
}

#[test]
fn one_audit_runs_few_loaders_however_many_paths_lead_to_its_sources() {
    let nodes = Cache::builder("n").source_self().audit(1.0).build(MemoryStore::new(100));
    let nodes = nodes.unwrap().keyed();
    let db = Db::default();
    run(async {
        for number in 0..=14 {
            node(&nodes, &Db::default(), number).await;
        }
        assert_eq!(node(&nodes, &db, 14).await, 377);
    });
    assert_eq!(db.loads(), 128);
}

#[test]
fn an_audit_in_which_a_source_read_is_cancelled_proves_nothing() {
    let prices = Cache::builder("price").build(MemoryStore::new(8)).unwrap();
    let pages = Cache::builder("page").source(&prices).audit(1.0).audit_grace(Duration::ZERO);
    let pages = pages.build(MemoryStore::new(8)).unwrap();
    run(async {
        prices.get_or_load("tea", async || Ok::<_, Infallible>(3)).await.unwrap();
        for _ in 0..2 {
            let page = pages.get_or_derive("k", async |_| {
                prices.get_or_load("tea", pending).now_or_never().unwrap_or(Ok::<_, Infallible>(0))
            });
            assert_eq!(page.await, Ok(3));
        }
    });
    assert_eq!((pages.stats().hits, pages.stats().stale_hits), (1, 0));
}
