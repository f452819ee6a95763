//! Hooks and their adapters.

use std::fs::{self, File};
use std::sync::{Mutex, mpsc};

use cascache::codec::Json;
use cascache::hooks::{Buffered, Event, EventKind, MetricsHooks, TracingHooks};
use cascache::{Cache, Hooks, MemoryStore};
use cascache_testkit::servers::{Proxy, Sentinel, Server, Traffic};
use cascache_testkit::{EventLog, conformance};
use futures_util::FutureExt;
use metrics_exporter_prometheus::PrometheusBuilder;
use tempfile::NamedTempFile;
use tracing::subscriber::DefaultGuard;
use tracing_subscriber::fmt::format::FmtSpan;

use crate::rig::{Client, Db, eventually, run};

#[test]
fn every_hook_of_a_fan_out_gets_every_event() {
    let logs = [EventLog::default(), EventLog::default()];
    let [first, second] = logs.clone();
    let all: Vec<Box<dyn Hooks>> = vec![
        Box::new(first),
        Box::new(TracingHooks::new()),
        Box::new(MetricsHooks::new()),
        Box::new(second),
    ];
    let played = conformance::hooks(&all);
    assert_eq!(logs.map(|log| log.events().len()), [played; 2]);
}

#[test]
fn a_full_buffer_drops_and_counts() {
    let (arrive, arrived) = mpsc::channel();
    let blocked = std::sync::Arc::new(Mutex::new(()));
    let stuck = blocked.lock().unwrap();
    let lock = blocked.clone();
    let slow = move |event: &Event<'_>| {
        arrive.send(event.kind()).unwrap();
        drop(lock.lock());
    };
    let hooks = Buffered::spawn(slow, 4).unwrap();
    hooks.on_event(&Event::new("n", EventKind::FillLost));
    arrived.recv().unwrap();
    assert_eq!(conformance::hooks(&hooks) - 4, hooks.dropped() as usize);
    drop((stuck, hooks));
    assert_eq!(arrived.iter().count(), 4);
}

/// What this thread logs, with a line at the end of each span.
struct Log {
    file: NamedTempFile,
    _guard: DefaultGuard,
}

impl Log {
    fn start() -> Self {
        let file = NamedTempFile::new().unwrap();
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::DEBUG)
            .with_span_events(FmtSpan::CLOSE);
        let subscriber = subscriber.with_writer(File::create(&file).unwrap()).finish();
        Self { file, _guard: tracing::subscriber::set_default(subscriber) }
    }

    fn text(&self) -> String {
        fs::read_to_string(&self.file).unwrap()
    }
}

fn logged(hooks: &TracingHooks, kind: EventKind) -> String {
    let log = Log::start();
    (0..10).for_each(|_| hooks.on_event(&Event::new("user", kind).with_key("ada@example.com")));
    log.text()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in:\n{text}");
    }
}

#[test]
fn tracing_redacts_keys_and_samples_all_but_the_grave() {
    let sampled = TracingHooks::new().sample_one_in(5);
    let routine = logged(&sampled, EventKind::FillLost);
    assert!(
        routine.contains("DEBUG cascache: fill_lost namespace=\"user\" key=\"[redacted]\""),
        "{routine}"
    );
    assert_eq!(routine.lines().count(), 2);
    assert_eq!(logged(&sampled, EventKind::InvalidationFailed).matches("ERROR").count(), 10);
    assert!(
        logged(&TracingHooks::new().show_keys(), EventKind::FillLost).contains("ada@example.com")
    );
}

#[test]
fn an_outage_under_load_is_a_few_lines_with_counts() {
    let log = Log::start();
    let server = Server::start();
    let db = Db::default();
    run(async {
        let redis = Client::Fred.connect(&server.url()).await;
        let builder = Cache::builder("user").hooks(TracingHooks::new());
        let cache = builder.build(redis.store(Json)).unwrap();
        server.kill();
        for _ in 0..2_000 {
            db.read(&cache, "k").await;
            cache.invalidate("other").await.unwrap_err();
        }
    });
    let text = log.text();
    let lines: Vec<_> = text.lines().filter(|line| !line.contains(": close")).collect();
    let counted = lines.iter().filter(|line| line.ends_with("count=1000"));
    assert!(lines.len() < 16 && counted.count() == 2, "{lines:#?}");
}

#[test]
fn metrics_are_labelled_by_namespace_and_never_by_key() {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        let cache =
            Cache::builder("user").hooks(MetricsHooks::new()).build(MemoryStore::new(8)).unwrap();
        let load = || async { cache.invalidate("ada").await.map(|()| 1) };
        cache.get_or_load("ada", load).now_or_never().unwrap().unwrap();
        MetricsHooks::record_stats(&cache);
    });
    let page = recorder.handle().render();
    assert!(
        page.contains(
            r#"cascache_events_total{namespace="user",event="fill_lost",reason="none"} 1"#
        ),
        "{page}"
    );
    assert!(
        page.contains(r#"cascache_misses_total{namespace="user"} 1"#) && !page.contains("ada"),
        "{page}"
    );
}

#[test]
fn caches_of_one_namespace_add_up() {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        for misses in [3, 2] {
            let cache = Cache::<u32>::builder("user").build(MemoryStore::new(8)).unwrap();
            for _ in 0..misses {
                cache.get("k").now_or_never().unwrap().unwrap();
                [&cache, &cache.clone()].into_iter().for_each(MetricsHooks::record_stats);
            }
        }
    });
    let page = recorder.handle().render();
    assert!(page.contains(r#"cascache_misses_total{namespace="user"} 5"#), "{page}");
}

#[test]
fn each_load_and_invalidation_has_a_span() {
    let log = Log::start();
    let cache =
        Cache::builder("user").hooks(TracingHooks::new()).build(MemoryStore::new(8)).unwrap();
    run(async {
        let query = || async {
            tokio::task::yield_now().await;
            tracing::info!("querying");
            Ok::<_, ()>(1)
        };
        for _ in 0..3 {
            cache.get_or_load("ada", query).await.unwrap();
        }
        cache
            .get_or_load_many(&["bob", "eve"], |_| async { Err::<[_; 0], _>(()) })
            .await
            .unwrap_err();
        assert!(
            cache
                .get_or_derive("bob", |_| std::future::pending::<Result<_, ()>>())
                .now_or_never()
                .is_none()
        );
        cache.write_with("ada", query).await.unwrap();
        cache.clear().await.unwrap();
    });
    let text = log.text();
    assert_has(
        &text,
        &[
            r#"cascache.load{namespace="user" operation="load" keys=1 key="[redacted]"}: suite::telemetry: querying"#,
            r#"keys=1 key="[redacted]" outcome="ok"}"#,
            r#"operation="load" keys=2 outcome="failed"}"#,
            r#"outcome="cancelled"}"#,
            r#"cascache.invalidate{namespace="user" operation="hold" keys=1"#,
            r#"operation="release" keys=1"#,
            r#"operation="clear" keys=0 outcome="ok"}"#,
        ],
    );
    assert_eq!((text.matches(": close").count(), text.contains("ada")), (6, false), "{text}");
}

#[test]
fn what_happens_to_a_connection_is_logged() {
    let log = Log::start();
    let server = Server::with_config("requirepass hunter2");
    let sentinel = Sentinel::start();
    let changes = || {
        let text = log.text();
        let lines = text.lines().filter_map(|line| line.split_once(" cascache: "));
        lines.map(|(_, rest)| rest.split(' ').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    run(async {
        let on = async |url: String| {
            Cache::<u32>::builder("user")
                .build(Client::Fred.connect(&url).await.store(Json))
                .unwrap()
        };
        let plain = on(server.url().replace("//", "//:hunter2@")).await;
        let watched = on(sentinel.url()).await;
        server.kill();
        plain.get("k").await.unwrap_err();
        server.restart();
        eventually(async || plain.get("k").await.is_ok()).await;
        assert_eq!(
            changes(),
            [
                "connection_lost",
                "breaker_opened",
                "primary_changed",
                "connection_regained",
                "breaker_closed"
            ]
        );

        sentinel.force_failover();
        let promoted = format!("primary_changed server=127.0.0.1:{}", sentinel.replica().port());
        eventually(async || log.text().contains(&promoted)).await;
        drop(watched);
    });
    assert!(!log.text().contains("hunter2"));
}

#[test]
fn loads_stores_and_invalidations_are_timed_and_levels_are_gauged() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let server = Server::start();
    let db = Db::default();
    let _guard = metrics::set_default_local_recorder(&recorder);
    let proxy = Proxy::start(&server);
    let page = || recorder.handle().render();
    run(async {
        let redis = Client::Fred.connect(&proxy.url()).await;
        let near = || {
            Cache::builder("user").hooks(MetricsHooks::new()).build(redis.near(Json, 10)).unwrap()
        };
        let cache = near();
        let twin = near();
        cache.invalidate_many(&["ada", "bob"]).await.unwrap();
        cache.get_or_load("ada", || async { Err(()) }).await.unwrap_err();
        for cache in [&cache, &twin, &cache] {
            eventually(async || (db.read(cache, "ada").await, cache.stats().local_hits > 0).1)
                .await;
            MetricsHooks::record_stats(cache);
        }
        assert_has(
            &page(),
            &[
                r#"cascache_load_seconds_count{namespace="user",outcome="ok"} 1"#,
                r#"cascache_failed_loads_total{namespace="user"} 1"#,
                r#"cascache_store_seconds_count{namespace="user",operation="fill",outcome="ok"} 1"#,
                r#"cascache_store_seconds_count{namespace="user",operation="read",outcome="ok"}"#,
                r#"cascache_invalidation_seconds_count{namespace="user",operation="invalidate",outcome="ok"} 1"#,
                r#"cascache_invalidations_total{namespace="user"} 2"#,
                r#"cascache_near_copies{namespace="user"} 2"#,
                r#"cascache_pending_invalidations{namespace="user"} 0"#,
            ],
        );

        drop(twin);
        proxy.set(Traffic::Refused);
        cache.invalidate_many(&["bob", "eve", "joe"]).await.unwrap_err();
        MetricsHooks::record_stats(&cache);
        assert_has(
            &page(),
            &[
                r#"operation="invalidate",outcome="failed"} 1"#,
                r#"cascache_near_copies{namespace="user"} 1"#,
                r#"cascache_pending_invalidations{namespace="user"} 3"#,
            ],
        );
    });
    assert!(!page().contains("ada"));
}

#[test]
fn hits_in_memory_are_not_timed() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let db = Db::default();
    let cache =
        Cache::builder("user").hooks(MetricsHooks::new()).build(MemoryStore::new(8)).unwrap();
    run(async { assert_eq!(db.read(&cache, "k").await, 0) });
    let _guard = metrics::set_default_local_recorder(&recorder);
    run(async {
        assert_eq!(
            (cache.get("k").await.unwrap(), cache.get_many(&["k"]).await.unwrap().found.len()),
            (Some(0), 1)
        )
    });
    assert_eq!(recorder.handle().render(), "");
}
