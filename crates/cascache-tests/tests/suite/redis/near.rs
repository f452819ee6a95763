use std::convert::Infallible;
use std::ops::RangeInclusive;
use std::sync::{Arc, Barrier};

use cascache::codec::Json;
use cascache::hooks::EventKind;
use cascache::{Bytes, Cache, Codec, Error, ErrorKind};
use cascache_testkit::servers::Traffic;
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::runtime::Handle;

use super::{Proxied, SHORT, aside};
use crate::rig::{Client, Rig, SECOND, Topology, assert_says, eventually, for_each_client, keys};

for_each_client!(
    an_invalidation_reaches_every_node_and_spares_other_copies,
    a_cut_node_serves_nothing_old_and_recovers,
    a_lost_board_does_not_forget_a_silent_node,
    an_invalidation_between_the_read_and_the_copy_is_not_lost,
    a_copy_ends_with_its_record,
    lost_pushes_and_an_overflowing_log_are_safe,
    a_closed_node_is_off_the_board_and_the_last_takes_it_along,
    a_node_of_no_capacity_takes_part_and_is_never_waited_for,
    a_node_gets_a_new_id_when_it_reconnects,
    golden_bytes_of_the_board,
);

pub(super) fn near(client: Client) -> Rig {
    Rig::new(Topology::Near, client)
}

/// What the cache answers with no I/O at all.
pub(super) fn local_copy(cache: &Cache<u32>, key: &str) -> Option<u32> {
    cache.get(key).now_or_never()?.ok()?
}

pub(super) async fn keep_copy(rig: &Rig, cache: &Cache<u32>, key: &str) {
    eventually(async || Some(rig.db.read(cache, key).await) == local_copy(cache, key)).await;
}

pub(super) fn peer_waits(rig: &Rig) -> Vec<std::time::Duration> {
    let wait = |kind| if let EventKind::WaitedForPeer(waited) = kind { Some(waited) } else { None };
    rig.events.events().iter().filter_map(|event| wait(event.kind())).collect()
}

pub(super) fn board_head(rig: &Rig) -> Vec<u8> {
    rig.server().try_run(&[b"HGET", rig.board().as_bytes(), b"head"]).unwrap()
}

pub(super) fn number_at(head: &[u8], at: usize) -> u64 {
    u64::from_be_bytes(head[at..at + 8].try_into().unwrap())
}

/// For each node on the board, how many entries a writer would wait for it to acknowledge.
pub(super) fn lags(rig: &Rig) -> Vec<u64> {
    let head = board_head(rig);
    head[35..]
        .chunks(24)
        .map(|node| number_at(&head, 27).saturating_sub(number_at(node, 16)))
        .collect()
}

/// Pushes a clear that is not in the log, as each of the entries that are `ahead` of the last one.
/// Returns how many subscribers got the last push.
pub(super) fn forge_pushes(rig: &Rig, board: &str, ahead: RangeInclusive<u8>) -> String {
    let script = format!(
        "local epoch, _, seq = struct.unpack('>c8I8I8', redis.call('HGET', KEYS[1], 'head'), 12)
        local subscribers
        for i = {}, {} do
            subscribers = redis.call('PUBLISH', KEYS[1], struct.pack('>c1c8I8', 'E', epoch, seq + i) .. '*')
        end
        return subscribers",
        ahead.start(),
        ahead.end()
    );
    rig.deployment.eval(&script, board)
}

fn nodes_on_board(rig: &Rig) -> usize {
    board_head(rig).len().saturating_sub(35) / 24
}

async fn an_invalidation_reaches_every_node_and_spares_other_copies(client: Client) {
    let mut rig = near(client);
    let nodes = join_all((0..3).map(|_| rig.cache())).await;
    rig.topology = Topology::Store;
    let guest = rig.cache().await;
    for (round, writer) in [&nodes[0], &guest].into_iter().cycle().take(6).enumerate() {
        for node in &nodes {
            keep_copy(&rig, node, "k").await;
            keep_copy(&rig, node, "bystander").await;
        }
        let no_copy_is_left = || assert!(nodes.iter().all(|node| local_copy(node, "k").is_none()));
        match round / 2 {
            0 => writer.invalidate("k").await.unwrap(),
            1 => writer
                .write_with("k", || async {
                    no_copy_is_left();
                    Ok::<_, Infallible>(())
                })
                .await
                .unwrap(),
            _ => writer.clear().await.unwrap(),
        }
        no_copy_is_left();
        assert_eq!(nodes.iter().any(|node| local_copy(node, "bystander").is_some()), round < 4);
    }
    rig.server().run(&["ACL", "SETUSER", "default", "-exists"]);
    assert_says(guest.invalidate("k").await, ErrorKind::Denied, "grant the ACL rules");
    let stats = nodes[1].stats();
    assert!(stats.local_hits > 0 && stats.hits > stats.local_hits, "{stats:?}");
}

async fn a_cut_node_serves_nothing_old_and_recovers(client: Client) {
    for traffic in [Traffic::Silent, Traffic::Refused, Traffic::RepliesHeld] {
        let rig = near(client);
        let cut = Proxied::with(&rig, |redis| redis.timeout(SHORT)).await;
        let writer = rig.cache().await;
        keep_copy(&rig, &cut.cache, "k").await;
        cut.proxy.set(traffic);
        let row = rig.db.commit();
        tokio::try_join!(writer.invalidate("k"), writer.invalidate_many(&["x", "y"])).unwrap();
        assert_eq!(rig.db.read(&cut.cache, "k").await, row);
        assert_eq!(peer_waits(&rig).len(), 2, "both waited, side by side, for the one lease");

        eventually(async || {
            nodes_on_board(&rig) == 1 && rig.events.count(EventKind::LeaseLost) > 0
        })
        .await;
        cut.proxy.set(Traffic::Flowing);
        eventually(async || rig.events.count(EventKind::LeaseRegained) > 0).await;
        assert_eq!(rig.db.read(&cut.cache, "k").await, row);
        keep_copy(&rig, &cut.cache, "k").await;
    }
}

async fn a_lost_board_does_not_forget_a_silent_node(client: Client) {
    for damage in [
        "redis.call('DEL', KEYS[1])",
        "redis.call('SET', KEYS[1], 'x')",
        "redis.call('HSET', KEYS[1], 'head', 'x')",
    ] {
        let rig = near(client);
        let silent = Proxied::new(&rig).await;
        let writer = rig.cache().await;
        keep_copy(&rig, &silent.cache, "k").await;
        silent.proxy.set(Traffic::Silent);
        rig.deployment.eval(damage, &rig.board());
        writer.invalidate("k").await.unwrap();
        assert_eq!(local_copy(&silent.cache, "k"), None);
        silent.proxy.set(Traffic::Flowing);
        keep_copy(&rig, &silent.cache, "other").await;
        assert_eq!(local_copy(&silent.cache, "k"), None);
    }
}

/// Stops in `decode`, which is after the read from Redis and before the copy.
struct Pausing(Arc<Barrier>);

impl Codec<u32> for Pausing {
    fn encode(&self, row: &u32) -> Result<Vec<u8>, Error> {
        Json.encode(row)
    }

    fn decode(&self, bytes: Bytes) -> Result<u32, Error> {
        self.0.wait();
        self.0.wait();
        Json.decode(bytes)
    }
}

async fn an_invalidation_between_the_read_and_the_copy_is_not_lost(client: Client) {
    let rig = near(client);
    let barrier = Arc::new(Barrier::new(2));
    let writer = rig.cache().await;
    let redis = client.connect(&rig.server().url()).await;
    let node = rig.builder().build(redis.near(Pausing(Arc::clone(&barrier)), 10)).unwrap();
    keep_copy(&rig, &node, "leased").await;
    rig.db.read(&writer, "k").await;

    let runtime = Handle::current();
    let reader = node.clone();
    let read = aside(move || runtime.block_on(reader.get("k")).unwrap());
    let invalidate = async {
        let meet = || {
            aside({
                let barrier = Arc::clone(&barrier);
                move || barrier.wait()
            })
        };
        meet().await;
        writer.invalidate("k").await.unwrap();
        meet().await;
    };
    assert_eq!(tokio::join!(read, invalidate).0, Some(0));
    assert_eq!(node.get("k").await.unwrap(), None);
}

async fn a_copy_ends_with_its_record(client: Client) {
    let rig = near(client);
    let first = rig.cache().await;
    let second = rig.cache().await;
    let version = first.snapshot_version("k").await.unwrap();
    first.set_if_version_with_ttl("k", 0, version, 100 * SECOND).await.unwrap();
    rig.clock.advance(90 * SECOND);
    rig.server().run(&["EXPIRE", &rig.record("k"), "10"]);
    keep_copy(&rig, &second, "k").await;
    rig.clock.advance(11 * SECOND);
    for node in [&first, &second] {
        keep_copy(&rig, node, "proof of a lease").await;
        assert_eq!(local_copy(node, "k"), None);
    }
}

async fn lost_pushes_and_an_overflowing_log_are_safe(client: Client) {
    let rig = near(client);
    rig.server().run(&["ACL", "SETUSER", "default", "resetchannels"]);
    let node = Proxied::new(&rig).await;
    let writer = rig.cache().await;
    keep_copy(&rig, &node.cache, "k").await;
    writer.invalidate("k").await.unwrap();
    assert_eq!(local_copy(&node.cache, "k"), None);

    keep_copy(&rig, &node.cache, "k").await;
    node.proxy.set(Traffic::Silent);
    writer.invalidate("k").await.unwrap();
    // No two of these keys fit in one entry.
    let keys: Vec<_> = keys(1_100).into_iter().map(|key| key + &"-".repeat(4_100)).collect();
    join_all(keys.iter().map(|key| writer.invalidate(key)))
        .await
        .into_iter()
        .for_each(Result::unwrap);
    assert_eq!(rig.server().run(&["HLEN", &rig.board()]), "1025");
    node.proxy.set(Traffic::Flowing);
    keep_copy(&rig, &node.cache, "other").await;
    assert_eq!(local_copy(&node.cache, "k"), None);
}

async fn a_closed_node_is_off_the_board_and_the_last_takes_it_along(client: Client) {
    let rig = near(client);
    let closed = rig.cache().await;
    let dropped = rig.cache().await;
    eventually(async || nodes_on_board(&rig) == 2).await;
    assert!(
        (1..=10_000).contains(&rig.server().run(&["PTTL", &rig.board()]).parse::<i64>().unwrap())
    );
    closed.close().await.unwrap();
    assert_eq!(nodes_on_board(&rig), 1);
    drop(dropped);
    eventually(async || nodes_on_board(&rig) == 0).await;
    assert_eq!(rig.server().run(&["DBSIZE"]), "0");
}

async fn a_node_of_no_capacity_takes_part_and_is_never_waited_for(client: Client) {
    let rig = near(client);
    let node = rig.cache().await;
    let proxy = cascache_testkit::servers::Proxy::start(rig.server());
    let redis = client.connect(&proxy.url()).await;
    assert_says(
        rig.builder::<u32>().build(redis.near(Json, 0).lease(3 * SECOND)),
        ErrorKind::Config,
        "`lease`",
    );
    let empty = rig.builder().build(redis.near(Json, 0)).unwrap();
    eventually(async || nodes_on_board(&rig) == 2).await;
    keep_copy(&rig, &node, "k").await;
    assert_eq!((rig.db.read(&empty, "k").await, empty.get("k").await.unwrap()), (0, Some(0)));
    assert_eq!(empty.stats().local_hits, 0);
    empty.invalidate("k").await.unwrap();
    assert_eq!(local_copy(&node, "k"), None);

    proxy.set(Traffic::Silent);
    node.invalidate("k").await.unwrap();
    assert_eq!(lags(&rig), [0, 0], "the silent node is still listed, and in nobody's way");
}

/// So two restored snapshots of one machine cannot acknowledge for each other.
async fn a_node_gets_a_new_id_when_it_reconnects(client: Client) {
    let rig = near(client);
    let _node = rig.cache().await;
    let id = || board_head(&rig).get(35..43).map(<[u8]>::to_vec);
    let first = id().unwrap();
    rig.server().run(&["CLIENT", "KILL", "TYPE", "normal"]);
    eventually(async || id().is_some_and(|id| id != first)).await;
}

async fn golden_bytes_of_the_board(client: Client) {
    let rig = near(client);
    let node = rig.cache().await;
    node.invalidate_many(&["a", "bc"]).await.unwrap();
    node.clear().await.unwrap();
    let stamp =
        u64::from_str_radix(&rig.server().info("master_replid")[..16], 16).unwrap().to_be_bytes();
    let head = board_head(&rig);
    let two = 2_u64.to_be_bytes();
    let epoch = &head[11..19];
    let id = &head[35..43];
    let lease_end = &head[43..51];
    assert_eq!(
        head,
        [b"\xc1\x01B", &stamp[..], epoch, &[0; 8], &two, id, lease_end, &two].concat()
    );
    let now: u64 = rig.server().run(&["TIME"]).lines().next().unwrap().parse().unwrap();
    assert!((u64::from_be_bytes(lease_end.try_into().unwrap()) / 1_000).abs_diff(now) < 30);
    assert_eq!(rig.server().run(&["HMGET", &rig.board(), "1", "2"]), "K\0\x01a\0\x02bc\n*");
}
