use cascache::codec::Json;
use cascache::hooks::{EventKind, Reason};
use cascache::{Composed, QuickCacheProvider, WriteOutcome};
use cascache_testkit::conformance;
use futures_util::future::join_all;

use super::{store, topologies};
use crate::rig::{Client, Gate, Rig, SECOND, for_each_client, keys};

for_each_client!(
    the_redis_backends_conform,
    golden_bytes_of_records,
    bad_records_heal,
    a_stored_word_is_never_taken_for_protocol,
    all_topologies_invalidate_each_other,
    a_version_lives_as_long_as_its_values,
    every_record_has_a_ttl,
    failed_writes_do_not_grow_a_record,
);

async fn the_redis_backends_conform(client: Client) {
    let rig = store(client);
    let redis = client.connect(&rig.server().url()).await;
    conformance::adder(&redis.provider()).await;
    conformance::provider(&redis.provider()).await;
    conformance::gen_store(&redis.gen_store()).await;
    rig.server().run(&["FLUSHALL"]);
    conformance::key_mutator(&redis.key_mutator()).await;
}

async fn golden_bytes_of_records(client: Client) {
    let rig = store(client);
    let cache = rig.build(rig.builder_in("user")).await;
    let stamp =
        u64::from_str_radix(&rig.server().info("master_replid")[..16], 16).unwrap().to_be_bytes();
    let record = || rig.server().try_run(&[b"GET", b"cas:v1:gen:4:user:42"]).unwrap();

    let version = cache.snapshot_version("42").await.unwrap();
    let token = &record()[11..19];
    assert_eq!(record(), [b"\xc1\x01R", &stamp[..], token, &[0; 8]].concat());
    cache.set_if_version("42", 7, version).await.unwrap();
    assert_eq!(
        record(),
        [b"\xc1\x01F", &stamp[..], b"CASC\x01\x01", token, b"\0\0\0\x017"].concat()
    );

    let numbered = rig.build(rig.builder_in("user").schema(258)).await;
    numbered.set_if_version("42", 7, numbered.snapshot_version("42").await.unwrap()).await.unwrap();
    let frame = [b"CASC\x01\x03", token, b"\0\0\0\x04\0\0\x01\x02\0\0\0\x017"].concat();
    assert_eq!(record(), [b"\xc1\x01F", &stamp[..], &frame].concat());

    cache.write_with("42", || async { Err::<(), _>(()) }).await.unwrap_err();
    let expiry: u64 = rig.server().run(&["PEXPIRETIME", "cas:v1:gen:4:user:42"]).parse().unwrap();
    assert_eq!(record(), [b"\xc1\x01H", &record()[3..11], &expiry.to_be_bytes()].concat());
}

async fn bad_records_heal(client: Client) {
    for topology in topologies() {
        let rig = Rig::new(topology, client);
        let cache = rig.cache().await;
        let damages = [
            ("redis.call('SET', KEYS[1], 'garbage')", Reason::Corrupt),
            ("redis.call('SET', KEYS[1], '')", Reason::Corrupt),
            ("redis.call('DEL', KEYS[1]) redis.call('LPUSH', KEYS[1], 'x')", Reason::Corrupt),
            ("redis.call('APPEND', KEYS[1], 'x')", Reason::Corrupt),
            ("redis.call('SET', KEYS[1], '\\193\\1Hshort')", Reason::Corrupt),
            ("redis.call('SETRANGE', KEYS[1], 1, '\\2')", Reason::UnknownFormat),
            ("redis.call('SETRANGE', KEYS[1], 3, 'another!')", Reason::Foreign),
        ];
        for (key, (damage, reason)) in keys(7).iter().zip(damages) {
            for loads in [false, true] {
                cache.invalidate(key).await.unwrap();
                cache.snapshot_version(key).await.unwrap();
                rig.deployment.eval(damage, &rig.record(key));
                let healed = rig.events.count(EventKind::Healed(reason));
                if loads {
                    rig.db.read(&cache, key).await;
                }
                assert_eq!(cache.get(key).await.unwrap().is_some(), loads, "{damage}");
                assert_eq!(
                    rig.server().run(&["EXISTS", &rig.record(key)]) == "1",
                    loads,
                    "{damage}"
                );
                assert_eq!(rig.events.count(EventKind::Healed(reason)), healed + 1, "{damage}");
            }
        }
    }
}

async fn a_stored_word_is_never_taken_for_protocol(client: Client) {
    let rig = store(client);
    let cache = rig.cache().await;
    let keys = keys(8);
    cache.get_or_load_many(&keys, |keys| rig.db.load_many(keys)).await.unwrap();
    for word in ["message", "pmessage", "subscribe", "ASK 1 127.0.0.1:1", "QUEUED"] {
        for count in 1..=8 {
            rig.server().run(&["SET", &rig.record(&keys[0]), word]);
            assert_eq!(cache.get_many(&keys[..count]).await.unwrap().missing, keys[..1]);
        }
    }
}

async fn all_topologies_invalidate_each_other(client: Client) {
    let mut rig = store(client);
    let mut caches = Vec::new();
    for topology in topologies() {
        rig.topology = topology;
        caches.push(rig.cache().await);
    }
    for writer in &caches {
        let row = rig.db.commit();
        writer.invalidate("k").await.unwrap();
        for reader in caches.iter().chain(&caches) {
            assert_eq!(rig.db.read(reader, "k").await, row);
        }
    }
    assert!(caches.iter().all(|cache| cache.stats().hits >= 4));
}

async fn a_version_lives_as_long_as_its_values(client: Client) {
    let rig = store(client);
    let versions = client.connect(&rig.server().url()).await.gen_store().ttl(100 * SECOND);
    let cache = rig
        .builder()
        .build(Composed::new(QuickCacheProvider::new(1 << 20), Json).gen_store(versions))
        .unwrap();
    let ttl = || rig.server().run(&["TTL", &rig.record("k")]).parse::<u32>().unwrap();
    let version = cache.snapshot_version("k").await.unwrap();
    assert!((70..=100).contains(&ttl()));
    for seconds in [1_000, 500] {
        cache.set_if_version_with_ttl("k", 1, version.clone(), seconds * SECOND).await.unwrap();
        assert!((970..=1_000).contains(&ttl()));
    }
    rig.server().run(&["DEL", &rig.record("k")]);
    assert_eq!(
        cache.get("k").await.unwrap(),
        None,
        "a version that is evicted takes its value along"
    );
    assert_eq!(cache.set_if_version("k", 1, version).await.unwrap(), WriteOutcome::VersionMismatch);
}

async fn every_record_has_a_ttl(client: Client) {
    let rig = store(client);
    let cache = rig.cache().await;
    let keys = keys(5_000);
    let [loaded, failed, cancelled, held, invalidated] =
        [0, 1, 2, 3, 4].map(|part| &keys[part * 1_000..][..1_000]);
    cache
        .get_or_load_many(&[loaded, invalidated].concat(), |keys| rig.db.load_many(keys))
        .await
        .unwrap();
    join_all(failed.iter().map(|key| cache.get_or_load(key, || async { Err(()) }))).await;
    let gate = Gate::default();
    tokio::select! {
        _ = cache.get_or_load_many(cancelled, |keys| gate.hold(rig.db.load_many(keys))) => unreachable!(),
        () = gate.reached() => {}
    }
    cache.write_many_with(held, || async { Err::<(), _>(()) }).await.unwrap_err();
    cache.invalidate_many(invalidated).await.unwrap();
    assert!(rig.server().info("db0").starts_with("keys=4000,expires=4000"));
}

async fn failed_writes_do_not_grow_a_record(client: Client) {
    let rig = store(client);
    let lasting = rig.build::<u32>(rig.builder().hold_ttl(500 * SECOND)).await;
    let cache = rig.cache().await;
    for writer in [&lasting].into_iter().chain([&cache; 100]) {
        writer.write_with("k", || async { Err::<(), _>(()) }).await.unwrap_err();
    }
    assert_eq!(rig.server().run(&["STRLEN", &rig.record("k")]), (3 + 64 * 16).to_string());
    assert!(rig.server().run(&["TTL", &rig.record("k")]).parse::<u32>().unwrap() > 400);
}
