use std::convert::Infallible;

use cascache::hooks::EventKind;
use cascache_testkit::servers::Traffic;

use super::{Proxied, store};
use crate::rig::{Client, Rig, SECOND, Topology, for_each_client, keys};

for_each_client!(
    each_operation_takes_its_round_trips,
    a_cache_that_mostly_hits_reads_through_a_write_pause,
    a_composed_read_is_one_round_trip,
    a_huge_set_goes_in_chunks,
    a_derived_read_takes_its_round_trips,
    a_read_gives_a_slow_server_about_two_timeouts,
);

async fn each_operation_takes_its_round_trips(client: Client) {
    let rig = store(client);
    let process = Proxied::new(&rig).await;
    let cache = &process.cache;
    let keys = keys(1_000);
    // The first use of each script loads it.
    rig.db.read(cache, "warm-up").await;
    cache.snapshot_version("warm-up").await.unwrap();
    cache.invalidate("warm-up").await.unwrap();
    let write = || cache.write_with("written", || async { Ok::<_, ()>(()) });
    write().await.unwrap();
    assert_eq!(process.round_trips(write()).await, 2, "a held write");

    assert_eq!(process.round_trips(rig.db.read(cache, "k")).await, 2, "a miss and its fill");
    assert_eq!(process.round_trips(rig.db.read(cache, "k")).await, 1, "a hit");
    assert_eq!(process.round_trips(cache.invalidate("k")).await, 1, "an invalidation");
    let load_all = || cache.get_or_load_many(&keys, |keys| rig.db.load_many(keys));
    load_all().await.unwrap();
    let load_hits = cache.get_or_load_many(&keys[..300], |keys| rig.db.load_many(keys));
    assert_eq!(process.round_trips(load_hits).await, 1, "a batch of hits");
    assert_eq!(process.round_trips(cache.get_many(&keys[100..103])).await, 1, "another set");
    assert_eq!(
        process.round_trips(cache.invalidate_many(&keys[..300])).await,
        1,
        "many invalidations"
    );
    let load_some = cache.get_or_load_many(&keys[..100], |keys| rig.db.load_many(keys));
    assert_eq!(process.round_trips(load_some).await, 3, "a batch of misses");
    assert_eq!(cache.stats().hits, 304);
}

async fn a_cache_that_mostly_hits_reads_through_a_write_pause(client: Client) {
    let rig = store(client);
    let process = Proxied::new(&rig).await;
    for _ in 0..20 {
        rig.db.read(&process.cache, "k").await;
    }
    rig.server().run(&["CLIENT", "PAUSE", "60000", "WRITE"]);
    rig.db.read(&process.cache, "k").await;
    assert_eq!((rig.db.loads(), process.cache.stats().hits), (1, 20));
    rig.server().run(&["CLIENT", "UNPAUSE"]);
    assert_eq!(process.round_trips(rig.db.read(&process.cache, "rare")).await, 3, "a rare miss");
}

async fn a_composed_read_is_one_round_trip(client: Client) {
    for topology in [Topology::LocalBytes, Topology::RedisBytes(None)] {
        let rig = Rig::new(topology, client);
        let process = Proxied::new(&rig).await;
        let keys = keys(200);
        process.cache.get_or_load_many(&keys, |keys| rig.db.load_many(keys)).await.unwrap();
        assert_eq!(process.round_trips(process.cache.get_many(&keys[1..])).await, 1);
        assert_eq!(process.cache.stats().hits, 199);
    }
}

async fn a_huge_set_goes_in_chunks(client: Client) {
    let rig = store(client);
    let cache = rig.cache().await;
    let keys = keys(100_000);
    cache.get_or_load_many(&keys, |keys| rig.db.load_many(keys)).await.unwrap();
    rig.server().run(&["CONFIG", "RESETSTAT"]);
    assert_eq!(cache.get_many(&keys).await.unwrap().found.len(), keys.len());
    assert!(rig.server().info("cmdstat_mget").starts_with("calls=98,"));
    cache.clear().await.unwrap();
    assert_eq!(rig.server().run(&["DBSIZE"]), "0");
}

/// A user and three groups, which the loader reads in one call or one by one.
async fn a_derived_read_takes_its_round_trips(client: Client) {
    for (keys_a_call, after_a_change) in [(3, 6), (1, 8)] {
        let rig = store(client);
        let process = Proxied::new(&rig).await;
        let users = rig.build_on(rig.named("user"), &process.redis).await;
        let groups = rig.build_on(rig.named("group"), &process.redis).await;
        let rights = rig.named("rights").source(&users).source(&groups);
        let rights = rig.build_on(rights, &process.redis).await;
        let read = async || {
            let derived = rights.get_or_derive("ada", async |sources| {
                let mut sum = sources.get_or_load(&users, "ada", || rig.db.load()).await?;
                for keys in ["a", "b", "c"].chunks(keys_a_call) {
                    let load = |keys| rig.db.load_many(keys);
                    sum +=
                        sources.get_or_load_many(&groups, keys, load).await?.values().sum::<u32>();
                }
                Ok::<_, Infallible>(sum)
            });
            derived.await.unwrap()
        };
        // This loads each script, and has every cache expect hits.
        read().await;
        users.invalidate("ada").await.unwrap();
        for _ in 0..20 {
            read().await;
            rig.db.read(&users, "ada").await;
            rig.db.read(&groups, "a").await;
        }
        assert_eq!(process.round_trips(read()).await, 1, "a hit that has been seen before");

        for (source, key) in [(&groups, "b"), (&users, "ada")] {
            source.invalidate(key).await.unwrap();
            assert_eq!(process.round_trips(read()).await, after_a_change, "{key}");
        }
    }
}

async fn a_read_gives_a_slow_server_about_two_timeouts(client: Client) {
    let rig = store(client);
    let process = Proxied::with(&rig, |redis| redis.timeout(2 * SECOND)).await;
    let source = &process.cache;
    let pages = rig.build_on(rig.named("page").source(source), &process.redis).await;
    rig.db.read(source, "warm-up").await;
    source.invalidate("warm-up").await.unwrap();

    process.proxy.set(Traffic::Delayed(SECOND * 11 / 10));
    let before = process.proxy.round_trips();
    let page = pages.get_or_derive("k", async |sources| {
        for key in keys(4) {
            sources.get_or_load(source, &key, || rig.db.load()).await?;
        }
        let reads = process.proxy.round_trips() - before;
        // A write is not cut short. It can fail only on a machine so busy that it times out.
        let refusal = source.invalidate("other").await.err().map(|error| error.to_string());
        assert!(!refusal.unwrap_or_default().contains("twice"));
        Ok::<_, Infallible>(reads)
    });
    assert!(page.await.unwrap() <= 3);
    assert!(rig.db.loads() == 5 && rig.events.count(EventKind::StoreError) > 0);
}
