//! Derived values and `Changes` where Redis makes a difference.

use std::convert::Infallible;

use cascache::backend::{
    BoxFuture, Fill, Found, Hit, Intent, Revocation, Scope, Token, Ttl, VersionState,
};
use cascache::codec::Json;
use cascache::hooks::EventKind;
use cascache::{
    Bytes, Cache, Changes, Colocated, Error, ErrorKind, GenStore, KeyMutator, MemoryStore, Redis,
    RedisRecords, WriteError, WriteOutcome,
};
use cascache_testkit::servers::Traffic;
use futures_util::FutureExt;
use futures_util::future::join_all;

use super::{Proxied, SHORT, store};
use crate::app::App;
use crate::rig::{
    Client, Gate, PATIENCE, Rig, Topology, assert_says, eventually, for_each_client, keys,
};

for_each_client!(
    a_read_that_is_cancelled_before_it_has_a_version_leaves_the_value_unstored,
    a_derived_hit_takes_two_round_trips_then_one_and_on_near_none,
    each_source_is_asked_for_once_and_a_large_one_is_not_fetched,
    a_value_records_the_version_of_the_copy_that_its_loader_was_given,
    a_copy_that_is_older_than_redis_refutes_nothing,
    a_check_that_cannot_be_made_is_a_miss_and_no_more,
    a_fleet_derives_once_after_a_source_has_changed,
    nobody_waits_for_a_value_that_cannot_be_stored,
    five_caches_take_the_round_trips_of_one,
    every_cache_is_invalidated_after_a_pause,
    a_write_can_go_ahead_without_its_holds,
    sources_that_cannot_work_are_refused,
    golden_bytes_of_a_derived_value,
);

async fn app_on(rig: &Rig, redis: &Redis) -> App {
    let users = rig.build_on(rig.named("user"), redis).await;
    let groups = rig.build_on(rig.named("group"), redis).await;
    let tags = rig.build_on(rig.named("tag"), redis).await;
    let rights =
        rig.build_on(rig.named("rights").source(&users).source(&groups).source(&tags), redis).await;
    App { users, groups, tags, rights, db: rig.db.clone() }
}

fn record<V: crate::rig::Value>(cache: &Cache<V>, key: &str) -> String {
    format!("cas:v1:gen:{}:{}:{key}", cache.namespace().len(), cache.namespace())
}

async fn a_derived_hit_takes_two_round_trips_then_one_and_on_near_none(client: Client) {
    let rig = store(client);
    let process = Proxied::new(&rig).await;
    let app = app_on(&rig, &process.redis).await;
    let users = keys(50);
    join_all(users.iter().map(|user| app.rights(user))).await;
    let newcomer = app_on(&rig, &process.redis).await;
    for round_trips in [2, 1] {
        assert_eq!(process.round_trips(newcomer.rights("key-0")).await, round_trips);
        assert_eq!(process.round_trips(newcomer.rights.get_many(&users)).await, round_trips);
    }
    assert_eq!(newcomer.rights.stats().hits, 102);

    let rig = Rig::new(Topology::Near, client);
    let (first, second) = rig.apps().await;
    for app in [&first, &second] {
        eventually(async || Some(app.rights("ada").await) == app.rights("ada").now_or_never())
            .await;
    }
    assert_eq!(second.users.stats().misses, 0, "it has only confirmed the versions");
}

async fn each_source_is_asked_for_once_and_a_large_one_is_not_fetched(client: Client) {
    let rig = store(client);
    let texts = rig.build(rig.named("text")).await;
    let lengths = rig.build(rig.builder().source(&texts)).await;
    let keys = keys(100);
    for key in &keys {
        let derived = lengths.get_or_derive(key, async |sources| {
            let text =
                sources.get_or_load(&texts, "k", async || Ok::<_, Infallible>("x".repeat(100_000)));
            text.await.map(|text| text.len())
        });
        derived.await.unwrap();
    }
    rig.server().run(&["CONFIG", "RESETSTAT"]);
    assert_eq!(lengths.get_many(&keys).await.unwrap().found.len(), 100);
    assert!(rig.server().info("total_net_output_bytes").parse::<u32>().unwrap() < 50_000);
    assert!(rig.server().info("cmdstat_getrange").starts_with("calls=1,"));

    rig.server().run(&["CONFIG", "RESETSTAT"]);
    texts.invalidate("k").await.unwrap();
    assert!(
        rig.server().info("cmdstat_del").starts_with("calls=1,"),
        "dependents cost a writer nothing"
    );
}

/// An invalidation deletes the record before the nodes drop their copies.
async fn a_value_records_the_version_of_the_copy_that_its_loader_was_given(client: Client) {
    let rig = Rig::new(Topology::Near, client);
    let (a, b) = rig.apps().await;
    eventually(async || Some(a.rights("ada").await) == a.rights("ada").now_or_never()).await;
    rig.db.commit();
    rig.server().run(&["DEL", &record(&a.groups, "admins")]);
    assert_eq!(rig.db.read(&b.groups, "admins").await, 1);
    assert_eq!(a.rights("grace").await[1], 0, "from the copy, which it may still serve");
    assert_eq!(b.rights("grace").await[1], 1);
}

async fn a_copy_that_is_older_than_redis_refutes_nothing(client: Client) {
    let rig = Rig::new(Topology::Near, client);
    let (a, b) = rig.apps().await;
    let has_copy = || a.groups.get("admins").now_or_never().is_some();
    eventually(async || rig.db.read(&a.groups, "admins").await == 0 && has_copy()).await;
    // Evicted, which no node is told of.
    rig.server().run(&["DEL", &record(&a.groups, "admins")]);
    b.rights("ada").await;
    assert!(a.has_rights("ada").await && !has_copy());
}

async fn a_check_that_cannot_be_made_is_a_miss_and_no_more(client: Client) {
    let rig = store(client);
    let process = Proxied::new(&rig).await;
    let pages = rig.build(rig.named("page").source(&process.cache)).await;
    let page = || {
        pages.get_or_derive("k", async |sources| {
            sources.get_or_load(&process.cache, "k", || rig.db.load()).await
        })
    };
    page().await.unwrap();
    process.proxy.set(Traffic::Refused);
    rig.db.commit();
    assert_eq!((pages.get("k").await.unwrap(), page().await), (None, Ok(1)));
    assert_eq!(rig.events.count(EventKind::VersionStoreError), 2);

    process.proxy.set(Traffic::Flowing);
    eventually(async || pages.get("k").await.unwrap() == Some(0)).await;
}

async fn a_fleet_derives_once_after_a_source_has_changed(client: Client) {
    for topology in [Topology::Store, Topology::Near] {
        let rig = Rig::new(topology, client);
        let gate = Gate::default();
        let mut apps = Vec::new();
        for _ in 0..4 {
            apps.push(
                app_on(
                    &rig,
                    &client.to(&rig.server().url()).load_wait(PATIENCE).connect().await.unwrap(),
                )
                .await,
            );
            apps[apps.len() - 1].rights("ada").await;
        }
        rig.db.commit();
        apps[0].groups.invalidate("admins").await.unwrap();
        let reads: Vec<_> = apps.iter().map(|app| app.spawn_rights("ada", &gate)).collect();
        gate.reached().await;
        gate.open();
        assert!(join_all(reads).await.into_iter().all(|rights| rights.unwrap()[1] == 1));
        assert_eq!(apps.iter().map(|app| app.rights.stats().loads).sum::<u64>(), 2);
    }
}

async fn nobody_waits_for_a_value_that_cannot_be_stored(client: Client) {
    let rig = store(client);
    let gate = Gate::default();
    let patient = client.to(&rig.server().url()).load_wait(PATIENCE).connect().await.unwrap();
    let first = rig.app().await;
    let second = app_on(&rig, &patient).await;
    let mut changes = Changes::new();
    changes.add(&first.tags, "tenant");
    let _holds = changes.hold().await;
    let _stuck = first.spawn_rights("ada", &gate);
    gate.reached().await;
    assert_eq!(tokio::time::timeout(PATIENCE / 2, second.rights("ada")).await, Ok([0; 3]));
}

async fn a_read_that_is_cancelled_before_it_has_a_version_leaves_the_value_unstored(
    client: Client,
) {
    let rig = store(client);
    let app = rig.app().await;
    let derived = app.rights.get_or_derive("ada", async |sources| {
        assert!(sources.get_or_load(&app.users, "ada", || app.db.load()).now_or_never().is_none());
        Ok::<_, ()>([0; 3])
    });
    assert_eq!((derived.await, app.has_rights("ada").await), (Ok([0; 3]), false));
}

async fn five_caches(rig: &Rig, redis: &Redis) -> Vec<Cache<u32>> {
    join_all(keys(5).iter().map(|name| rig.build_on(rig.named(name), redis))).await
}

fn changes(caches: &[Cache<u32>]) -> Changes {
    let mut changes = Changes::new();
    caches.iter().for_each(|cache| changes.add(cache, "k"));
    changes
}

async fn five_caches_take_the_round_trips_of_one(client: Client) {
    let rig = store(client);
    let process = Proxied::new(&rig).await;
    let caches = five_caches(&rig, &process.redis).await;
    let commit = || changes(&caches).commit(async || Ok::<_, Infallible>(()));
    commit().await.unwrap();
    assert_eq!(process.round_trips(commit()).await, 2);
}

async fn every_cache_is_invalidated_after_a_pause(client: Client) {
    for is_cancelled in [false, true] {
        let rig = store(client);
        let process = Proxied::with(&rig, |redis| redis.timeout(SHORT)).await;
        let caches = five_caches(&rig, &process.redis).await;
        let others = five_caches(&rig, &client.connect(&rig.server().url()).await).await;
        join_all(others.iter().map(|cache| rig.db.read(cache, "k"))).await;

        process.proxy.set(Traffic::Silent);
        if is_cancelled {
            assert!(changes(&caches).invalidate().now_or_never().is_none());
        } else {
            let error = changes(&caches).invalidate().await.unwrap_err();
            assert!(error.unconfirmed_changes().eq(caches.iter().map(|it| (it.namespace(), "k"))));
        }
        // What was on its way is lost.
        process.proxy.set(Traffic::Refused);
        eventually(async || process.cache.get("probe").await.is_err()).await;
        process.proxy.set(Traffic::Flowing);
        for cache in &others {
            eventually(async || cache.get("k").await.unwrap().is_none()).await;
        }
    }
}

async fn a_write_can_go_ahead_without_its_holds(client: Client) {
    let rig = store(client);
    let process = Proxied::new(&rig).await;
    let reader = rig.cache().await;
    let caches = [process.cache.clone(), rig.build(rig.named("reachable")).await];
    rig.db.read(&reader, "k").await;
    process.proxy.set(Traffic::Refused);
    let refused = changes(&caches).commit(async || Ok::<_, Infallible>(rig.db.commit())).await;
    assert!(matches!(refused, Err(WriteError::NotStarted(_))));
    assert_eq!(rig.server().run(&["EXISTS", &record(&caches[1], "k")]), "0", "its hold is lifted");

    let holds = changes(&caches).hold().await;
    assert!(holds.failure().unwrap().unconfirmed_changes().eq([(reader.namespace(), "k")]));
    // The write is committed, and its task is cancelled.
    drop(holds);
    process.proxy.set(Traffic::Flowing);
    eventually(async || reader.get("k").await.unwrap().is_none()).await;
}

/// A backend of the first release, which passes on only what it knew of.
struct Wrapper(RedisRecords);

impl GenStore for Wrapper {
    fn current<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        self.0.current(scope, keys)
    }

    fn reserve<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<VersionState>, Error>> {
        self.0.reserve(scope, keys)
    }

    fn confirm<'a>(
        &'a self,
        scope: &'a Scope,
        versions: &'a [(&'a str, Token, Ttl)],
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>> {
        self.0.confirm(scope, versions)
    }

    fn revoke<'a>(
        &'a self,
        scope: &'a Scope,
        what: Revocation<'a>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        self.0.revoke(scope, what)
    }
}

impl KeyMutator for Wrapper {
    fn read<'a>(
        &'a self,
        scope: &'a Scope,
        keys: &'a [&'a str],
        intent: Intent,
    ) -> BoxFuture<'a, Vec<Found<Bytes>>> {
        let rebuild = |found| match found {
            Found::Hit(Hit { value, token, .. }) => Found::Hit(Hit::new(value, token)),
            other => other,
        };
        Box::pin(async move {
            self.0.read(scope, keys, intent).await.into_iter().map(rebuild).collect()
        })
    }

    fn fill<'a>(
        &'a self,
        scope: &'a Scope,
        fills: &'a [Fill<'a, [u8]>],
    ) -> BoxFuture<'a, Vec<Result<WriteOutcome, Error>>> {
        self.0.fill(scope, fills)
    }
}

async fn sources_that_cannot_work_are_refused(client: Client) {
    let rig = store(client);
    let redis = client.connect(&rig.server().url()).await;
    let app = rig.app().await;
    let builder = || rig.builder::<u32>();
    let local = rig.named::<u32>("local").source(&app.users).build(MemoryStore::new(1)).unwrap();
    assert_says(
        builder().source(&local).build(redis.store(Json)),
        ErrorKind::Config,
        "only this process",
    );
    let twin = rig.build::<u32>(rig.named("user")).await;
    assert_says(
        builder().source(&app.rights).source(&twin).build(redis.store(Json)),
        ErrorKind::Config,
        "two different caches",
    );
    builder()
        .source(&app.rights)
        .source(&app.users.keyed::<u64>())
        .build(redis.store(Json))
        .unwrap();

    let wrapped = || Colocated::new(Wrapper(redis.key_mutator()), Json);
    assert_says(
        builder().source(&app.users).build(wrapped()),
        ErrorKind::Config,
        "`keeps_metadata`",
    );
    assert_says(builder().schema(1).build(wrapped()), ErrorKind::Config, "`keeps_metadata`");
    app.rights("ada").await;
    assert_eq!(
        rig.named::<[u32; 3]>("rights").build(wrapped()).unwrap().get("ada").await.unwrap(),
        None
    );
}

async fn golden_bytes_of_a_derived_value(client: Client) {
    let rig = store(client);
    let tags = rig.build::<()>(rig.builder_in("tag")).await;
    let pages = rig.build(rig.builder_in("page").source(&tags).schema(2)).await;
    let derived = pages.get_or_derive("k", async |sources| {
        sources.depend_on(&tags, "ab").await;
        Ok::<_, Infallible>(7)
    });
    derived.await.unwrap();
    let [tag, page] = [record(&tags, "ab"), record(&pages, "k")]
        .map(|name| rig.server().try_run(&[b"GET", name.as_bytes()]).unwrap());
    let stamp = &tag[3..11];
    let source = &tag[11..19];
    let version = &page[17..25];
    assert_eq!(tag, [b"\xc1\x01R", stamp, source, &[0; 8]].concat(), "it carries no claim");
    let record_with = |entries: &[u8]| {
        let metadata = [b"\0\0\0\x02", entries, b"\0\x03tag\0\x02ab", source].concat();
        let length = (metadata.len() as u32).to_be_bytes();
        [b"\xc1\x01F", stamp, b"CASC\x01\x03", version, &length, &metadata, b"\0\0\0\x017"].concat()
    };
    assert_eq!(page, record_with(&[b"\0\x02\0\0\0\x01d", &page[40..48]].concat()));

    let with_no_digest = record_with(b"\0\x01");
    let name = record(&pages, "k");
    rig.server().try_run(&[b"SET", name.as_bytes(), &with_no_digest, b"KEEPTTL"]).unwrap();
    assert_eq!(pages.get("k").await.unwrap(), Some(7), "an earlier release's value still hits");
}
