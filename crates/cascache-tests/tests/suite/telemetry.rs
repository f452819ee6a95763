//! Hooks and their adapters.

use std::fs::{self, File};
use std::sync::{Mutex, mpsc};

use cascache::hooks::{Buffered, Event, EventKind, MetricsHooks, TracingHooks};
use cascache::{Cache, Hooks, MemoryStore};
use cascache_testkit::{EventLog, conformance};
use futures_util::FutureExt;
use metrics_exporter_prometheus::PrometheusBuilder;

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
    let ((arrive, arrived), blocked) = (mpsc::channel(), std::sync::Arc::new(Mutex::new(())));
    let (stuck, lock) = (blocked.lock().unwrap(), blocked.clone());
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

fn logged(hooks: &TracingHooks, kind: EventKind) -> String {
    let log = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG);
    tracing::subscriber::with_default(
        subscriber.with_writer(File::create(&log).unwrap()).finish(),
        || {
            (0..10).for_each(|_| {
                hooks.on_event(&Event::new("user", kind).with_key("ada@example.com"));
            });
        },
    );
    fs::read_to_string(log).unwrap()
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
