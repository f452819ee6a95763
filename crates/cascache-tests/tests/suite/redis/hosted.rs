//! Hosted and compatible servers, as the proxy in `vendor.rs` plays them.

use cascache::codec::Json;
use cascache::state::{Backing, Options, RedisCounters};
use cascache::{Cache, Composed, ErrorKind, Redis};
use cascache_testkit::servers::Server;

use super::vendor::{Quirk, Vendor};
use super::{cache_on, exercise};
use crate::rig::{Client, Db, PATIENCE, assert_says, eventually, for_each_client, keys};

for_each_client!(
    what_is_refused_is_refused_with_the_true_cause,
    everything_works_behind_one_address_with_shards,
    everything_works_without_script_flags,
    a_fast_shard_does_not_tell_the_nodes_too_early,
    quirks_that_appear_later_are_noticed,
);

async fn what_is_refused_is_refused_with_the_true_cause(client: Client) {
    let server = Server::start();
    for (quirks, cause, is_risk_allowed) in [
        (&[Quirk::NoReplicationId][..], "`master_replid`", true),
        (&[Quirk::PlaceholderId], "`master_replid`", true),
        (&[Quirk::HiddenShards], "one INFO cannot vouch", true),
        (&[Quirk::HiddenShards, Quirk::RejectsScriptFlags], "one INFO cannot vouch", true),
        (&[Quirk::Redis6], "too old (6.0.14)", false),
        (&[Quirk::PlainProxy], "it is a proxy", false),
    ] {
        let vendor = Vendor::start(&server, quirks).await;
        let refused = client.to(&vendor.url()).connect().await;
        let message = format!("{refused:?}");
        assert!(
            !message.contains("+info")
                && message.contains("allow_stale_after_failover") == is_risk_allowed,
            "{message}"
        );
        assert_says(refused, ErrorKind::Config, cause);
        match client.to(&vendor.url()).allow_stale_after_failover().connect().await {
            Ok(redis) if is_risk_allowed => exercise(&cache_on(&redis)).await,
            refused => assert_says(refused, ErrorKind::Config, cause),
        }
    }
}

async fn exercise_everything(redis: &Redis) {
    exercise(&cache_on(redis)).await;
    exercise(&Cache::builder("near").build(redis.near(Json, 10)).unwrap()).await;
    let composed = Composed::new(redis.provider(), Json).gen_store(redis.gen_store());
    exercise(&Cache::builder("bytes").build(composed).unwrap()).await;
    let counters =
        RedisCounters::<i64>::new(Backing::new(redis, "n").timeout(PATIENCE), Options::new())
            .unwrap();
    for key in keys(4) {
        assert_eq!(counters.increment(&key, 1).await.unwrap(), 1);
    }
    counters.flush().await.and(redis.close().await).unwrap();
}

async fn everything_works_behind_one_address_with_shards(client: Client) {
    let server = Server::start();
    let vendor = Vendor::start(&server, &[Quirk::NoReplicationId, Quirk::HiddenShards]).await;
    exercise_everything(
        &client.to(&vendor.url()).allow_stale_after_failover().connect_lazy().unwrap(),
    )
    .await;
}

async fn everything_works_without_script_flags(client: Client) {
    let server = Server::start();
    let vendor = Vendor::start(&server, &[Quirk::RejectsScriptFlags]).await;
    exercise_everything(&client.connect(&vendor.url()).await).await;
}

/// If the entry overtook the delete, the reader would drop its copy and fetch the old record again.
async fn a_fast_shard_does_not_tell_the_nodes_too_early(client: Client) {
    let server = Server::start();
    let db = Db::default();
    let vendor = Vendor::start(&server, &[Quirk::HiddenShards]).await;
    // The writer must find the shards by itself.
    vendor.set_quirks_on(false);
    let near = async |url: String| {
        let redis = client.to(&url).allow_stale_after_failover().connect().await.unwrap();
        Cache::builder("user").build(redis.near(Json, 10)).unwrap()
    };
    let writer = near(vendor.url()).await;
    let reader = near(server.url()).await;
    writer.clear().await.unwrap();
    writer.invalidate("k").await.unwrap();
    vendor.set_quirks_on(true);
    for _ in 0..3 {
        let before = reader.stats().local_hits;
        eventually(async || (db.read(&reader, "k").await, reader.stats().local_hits > before).1)
            .await;
        let row = db.commit();
        let keep_reading = eventually(async || db.read(&reader, "k").await > row);
        tokio::select! {
            invalidated = writer.invalidate("k") => invalidated.unwrap(),
            () = keep_reading => {}
        }
        assert_eq!(db.read(&reader, "k").await, row);
    }
}

async fn quirks_that_appear_later_are_noticed(client: Client) {
    let server = Server::start();
    let vendor = Vendor::start(&server, &[Quirk::HiddenShards, Quirk::RejectsScriptFlags]).await;
    vendor.set_quirks_on(false);
    let lenient = client.to(&vendor.url()).allow_stale_after_failover().connect().await.unwrap();
    let strict = cache_on(&client.connect(&vendor.url()).await);
    vendor.set_quirks_on(true);
    exercise(&cache_on(&lenient)).await;
    assert_says(strict.invalidate("k").await, ErrorKind::Config, "one INFO cannot vouch");
    assert_says(strict.get("other").await, ErrorKind::Config, "one INFO cannot vouch");
}
