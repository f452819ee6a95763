//! Every fault of the database is a miss, and then heals by itself.

use std::pin::pin;
use std::time::Duration;

use cascache::hooks::{EventKind, MetricsHooks};
use cascache::{Cache, ErrorKind, MemoryStore, WriteOutcome};
use cascache_testkit::servers::{Postgres, Proxy, Traffic};
use futures_util::FutureExt;
use metrics_exporter_prometheus::PrometheusBuilder;

use super::{ALL, MAX_LAG, Process, Session, fill, patient, shop, through};
use crate::rig::{Db, SECOND, assert_says, eventually, poll_once};

async fn proxied(server: &Postgres) -> (Process, Proxy) {
    let proxy = Proxy::to_port(server.port());
    (Process::of_items(patient(&through(&proxy))).await, proxy)
}

/// Cuts the process off, and waits until it has noticed.
async fn cut(process: &Process, proxy: &Proxy) {
    proxy.set(Traffic::Refused);
    process.postgres.sync().await.unwrap_err();
}

#[tokio::test]
async fn hits_end_at_max_lag_and_return_with_the_database() {
    let server = shop();
    let (process, proxy) = proxied(&server).await;
    let Process { cache, clock, events, .. } = &process;
    fill(cache, "1").await;
    fill(cache, "2").await;

    proxy.set(Traffic::Silent);
    server.run("UPDATE items SET price = 1 WHERE id = 2");
    clock.advance(MAX_LAG - SECOND);
    assert_eq!(cache.get("1").await.unwrap(), Some(0), "it is within the limit");
    clock.advance(SECOND);
    assert_eq!(cache.get("1").await.unwrap(), None);
    assert_eq!(cache.get("1").now_or_never().unwrap().unwrap(), None, "only the first read waits");
    assert_eq!(cache.get_many(&["1", "2"]).await.unwrap().missing, ["1", "2"]);
    process.assert_stores_nothing().await;
    process.await_stop("no catch-up has ended").await;
    let version = cache.snapshot_version("3").await.unwrap();
    assert_eq!(cache.set_if_version("3", 0, version).await.unwrap(), WriteOutcome::VersionMismatch);

    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || MetricsHooks::record_stats(cache));
    assert!(recorder.handle().render().contains(r#"cascache_lag_seconds{namespace="item"} 3600"#));

    proxy.set(Traffic::Flowing);
    eventually(async || cache.get("1").await.unwrap().is_some()).await;
    assert_eq!(cache.get("2").await.unwrap(), None);
    assert_eq!(cache.lag(), Some(Duration::ZERO));
    eventually(async || events.events().pop().unwrap().kind() == EventKind::FollowingResumed).await;
}

#[tokio::test]
async fn a_catch_up_counts_from_when_it_began() {
    let server = shop();
    let (process, proxy) = proxied(&server).await;
    fill(&process.cache, "1").await;
    // The reply that is on its way knows nothing of the write, and no other comes.
    proxy.set(Traffic::RepliesHeld);
    let observer = Session::open(&server.url()).await;
    let is_waiting = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'cascache'
                      AND state = 'idle' AND state_change < now() - interval '300 ms'";
    eventually(async || observer.number(is_waiting).await == 1).await;
    observer.run("UPDATE items SET price = 1 WHERE id = 1").await;
    observer.run("BEGIN; LOCK cascache.epoch").await;
    process.clock.advance(MAX_LAG);
    let mut sync = pin!(process.postgres.sync());
    assert!(poll_once(sync.as_mut()).await.is_pending());

    proxy.set(Traffic::Flowing);
    let is_blocked = "SELECT count(*) FROM pg_locks WHERE NOT granted";
    eventually(async || observer.number(is_blocked).await == 1).await;
    assert_eq!(process.cache.get("1").await.unwrap(), None);
    assert!(poll_once(sync.as_mut()).await.is_pending(), "nor does it answer a later sync");
    observer.run("COMMIT").await;
    sync.await.unwrap();
}

#[tokio::test]
async fn a_source_that_is_behind_stops_what_is_derived_from_it() {
    let server = shop();
    let (process, proxy) = proxied(&server).await;
    let derived_from = |name, source: &Cache<u32>| {
        Cache::builder(name).source(source).build(MemoryStore::new(10)).unwrap()
    };
    let carts = derived_from("cart", &process.cache);
    let totals = derived_from("total", &carts);
    let db = Db::default();
    let total = || {
        totals.get_or_derive("k", async |sources| {
            let cart = async |sources: cascache::Sources| {
                sources.get_or_load(&process.cache, "1", || db.load()).await
            };
            sources.get_or_derive(&carts, "k", cart).await
        })
    };
    assert_eq!([total().await, total().await], [Ok(0); 2]);
    assert_eq!(totals.stats().local_hits, 1);

    cut(&process, &proxy).await;
    db.commit();
    process.clock.advance(MAX_LAG);
    assert_eq!(totals.get("k").await.unwrap(), None);
    assert_eq!(total().await, Ok(1));
    assert_eq!(totals.lag(), Some(MAX_LAG));
}

#[tokio::test]
async fn with_no_lag_a_commit_counts_at_once() {
    let server = shop();
    let postgres = patient(&server.url()).max_lag(Duration::ZERO).connect().await.unwrap();
    let cache = Cache::builder("item").follows(postgres.table("items").key(["id"]));
    let cache = cache.build(MemoryStore::new(10)).unwrap();
    postgres.install().await.unwrap();
    let session = Session::open(&server.url()).await;
    let load = async || Ok::<_, ()>(session.number("SELECT price FROM items WHERE id = 1").await);
    for price in 1..=50 {
        session.run(&format!("UPDATE items SET price = {price} WHERE id = 1")).await;
        for _ in 0..2 {
            assert_eq!(cache.get_or_load("1", load).await, Ok(price));
        }
    }
    assert!(cache.stats().hits > 0);
}

#[tokio::test]
async fn a_restart_or_a_crash_ends_every_key() {
    let server = shop();
    let process = Process::of_items(patient(&server.url())).await;
    for end in [Postgres::stop, Postgres::crash] {
        let restart = async || {
            end(&server);
            assert_says(process.postgres.sync().await, ErrorKind::Unavailable, "PostgreSQL at");
            server.resume();
            process.await_healing().await;
        };
        assert_eq!(process.ended_by(restart).await, ALL);
    }
    assert_eq!(process.ended_by(async || server.run("DELETE FROM items WHERE id = 1")).await, [1]);
}

#[tokio::test]
async fn a_failover_or_a_restored_backup_ends_every_key() {
    let server = shop();
    let (process, proxy) = proxied(&server).await;
    let backup = server.backup();
    let standby = server.standby();
    assert_says(patient(&standby.url()).connect().await, ErrorKind::Config, "is a standby");

    let move_to = async |next: &Postgres| {
        cut(&process, &proxy).await;
        proxy.redirect(next.port());
        proxy.set(Traffic::Flowing);
    };
    let fail_over = async || {
        move_to(&standby).await;
        process.await_stop("is a standby").await;
        standby.run_as_admin("SELECT pg_promote()");
        process.await_healing().await;
    };
    assert_eq!(process.ended_by(fail_over).await, ALL);

    // Its transaction ids catch up, so only the epoch shows that its history is another.
    backup.resume();
    backup.run(&"SELECT pg_current_xact_id();".repeat(200));
    assert_eq!(process.ended_by(async || move_to(&backup).await).await, ALL);
    assert_eq!(process.ended_by(async || backup.run("DELETE FROM items WHERE id = 1")).await, [1]);
}

#[tokio::test]
async fn a_dump_from_the_future_is_restored() {
    let server = shop();
    let (process, proxy) = proxied(&server).await;
    server.run(&"UPDATE items SET price = price + 1 WHERE id = 1;".repeat(300));
    server.run("SELECT cascache.keep_up('x', '0 s'); SELECT cascache.keep_up('x', '0 s')");
    server.run("UPDATE items SET price = 0");
    let dump = server.command("pg_dump").arg(server.admin_url()).output().unwrap();
    let restored = Postgres::start();
    restored.run_as_admin(&String::from_utf8(dump.stdout).unwrap());

    let restore = async || {
        cut(&process, &proxy).await;
        proxy.redirect(restored.port());
        proxy.set(Traffic::Flowing);
    };
    assert_eq!(process.ended_by(restore).await, ALL);
    assert_eq!(restored.run("SELECT count(*) FROM cascache.log"), "0");
    assert_eq!(
        process.ended_by(async || restored.run("DELETE FROM items WHERE id = 1")).await,
        [1]
    );
}

#[tokio::test]
async fn rows_that_are_lost_from_the_log_end_every_key() {
    let server = shop();
    let (process, proxy) = proxied(&server).await;
    for (loss, ended) in [
        ("SELECT cascache.keep_up('x', '1 h'); SELECT cascache.keep_up('x', '1 h')", &[1][..]),
        ("SELECT cascache.keep_up('x', '0 s'); SELECT cascache.keep_up('x', '0 s')", &ALL),
        ("TRUNCATE cascache.log", &ALL),
        ("DELETE FROM cascache.log", &ALL),
    ] {
        let lose = async || {
            cut(&process, &proxy).await;
            server.run(&format!("UPDATE items SET price = price + 1 WHERE id = 1; {loss}"));
            proxy.set(Traffic::Flowing);
        };
        assert_eq!(process.ended_by(lose).await, ended, "{loss}");
    }
}

#[tokio::test]
async fn a_follower_prunes_the_log_and_loses_nothing_by_it() {
    let server = shop();
    let process = Process::of_items(patient(&server.url()).log_retention(SECOND / 5)).await;
    let session = Session::open(&server.url()).await;
    let write_and_wait = async || {
        session.run("UPDATE items SET price = 1 WHERE id = 1").await;
        session
            .run("INSERT INTO cascache.log (namespace) SELECT 'x' FROM generate_series(1, 45000)")
            .await;
        eventually(async || session.number("SELECT count(*) FROM cascache.log").await == 0).await;
    };
    assert_eq!(process.ended_by(write_and_wait).await, [1]);

    session.run("REVOKE DELETE ON cascache.log FROM app").await;
    eventually(async || process.events.count(EventKind::PruningFailed) > 0).await;
}

#[tokio::test]
async fn a_silent_database_is_a_timeout() {
    let server = shop();
    let proxy = Proxy::to_port(server.port());
    let builder = || patient(&through(&proxy)).timeout(SECOND).connect_timeout(SECOND);
    let process = Process::of_items(builder()).await;
    proxy.set(Traffic::Silent);
    assert_says(process.postgres.sync().await, ErrorKind::Timeout, "gave no answer");
    assert_says(builder().connect().await, ErrorKind::Timeout, "`connect_timeout` of 1s");
    proxy.set(Traffic::Flowing);
    process.await_healing().await;
}

#[tokio::test]
async fn a_database_that_is_made_anew_from_a_template_ends_every_key() {
    let server = shop();
    let (process, proxy) = proxied(&server).await;
    let elsewhere = server.admin_url().replace("/postgres", "/template1");
    let offline = async |script: &str| {
        cut(&process, &proxy).await;
        server.try_run(&elsewhere, script).unwrap();
        proxy.set(Traffic::Flowing);
    };
    offline("CREATE DATABASE earlier TEMPLATE postgres").await;
    server.run("UPDATE items SET price = 1 WHERE id = 1");
    let restore = "DROP DATABASE postgres; CREATE DATABASE postgres TEMPLATE earlier OWNER app";
    assert_eq!(process.ended_by(async || offline(restore).await).await, ALL);
}

#[tokio::test]
async fn a_catch_up_that_waits_for_a_truncation_sees_it() {
    let server = shop();
    let (process, proxy) = proxied(&server).await;
    let session = Session::open(&server.url()).await;
    let observer = Session::open(&server.url()).await;
    fill(&process.cache, "1").await;
    cut(&process, &proxy).await;
    session.run("UPDATE items SET price = 1 WHERE id = 1").await;
    session.run("BEGIN; TRUNCATE cascache.log").await;
    proxy.set(Traffic::Flowing);
    let commit = async {
        let is_blocked = "SELECT count(*) FROM pg_locks WHERE NOT granted";
        eventually(async || observer.number(is_blocked).await > 0).await;
        session.run("COMMIT").await;
    };
    let read = async {
        process.postgres.sync().await.unwrap();
        process.cache.get("1").await.unwrap()
    };
    assert_eq!(tokio::join!(read, commit).0, None);
}

#[tokio::test]
async fn a_follower_that_is_stopped_still_prunes() {
    let server = shop();
    let process = Process::of_items(patient(&server.url()).log_retention(SECOND / 5)).await;
    server.run("ALTER TABLE items RENAME id TO sku");
    process.await_stop("has no column").await;
    server.run("UPDATE items SET price = 1");
    eventually(async || server.run("SELECT count(*) FROM cascache.log") == "0").await;
}
