//! Servers that are cut off from their peers, while a process still reaches them.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use cascache::ErrorKind;
use cascache_testkit::servers::{Cluster, Proxy, Sentinel, Server, Traffic};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::aside;
use crate::rig::{
    Client, Deployment, Rig, SECOND, Topology, assert_says, eventually, for_each_client, keys,
};

for_each_client!(
    a_cluster_is_followed_past_a_seed_that_has_lost_the_bus,
    a_primary_with_neither_its_replicas_nor_its_sentinels_is_not_read,
);

/// Has the other nodes reach the bus of `node` through a relay. Once `cut` is set, it passes nothing
/// from or to the node with the id `victim`.
async fn relay_bus(node: &Server, victim: &str, cut: watch::Receiver<bool>) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let bus: u16 =
        node.run(&["CONFIG", "GET", "cluster-port"]).replace("cluster-port\n", "").parse().unwrap();
    node.run(&[
        "CONFIG",
        "SET",
        "cluster-announce-bus-port",
        &listener.local_addr().unwrap().port().to_string(),
    ]);
    let is_victim = node.run(&["CLUSTER", "MYID"]) == victim;
    let victim = victim.to_owned();
    let relay = async move |mut peer: TcpStream, mut cut: watch::Receiver<bool>, victim: String| {
        // Each packet's header ends its first 80 bytes with the sender's id.
        let mut header = [0; 80];
        peer.read_exact(&mut header).await?;
        let is_affected = is_victim || header.ends_with(victim.as_bytes());
        let pass = async {
            let mut node = TcpStream::connect((Ipv4Addr::LOCALHOST, bus)).await?;
            node.write_all(&header).await?;
            copy_bidirectional(&mut peer, &mut node).await.map(drop)
        };
        tokio::select! {
            biased;
            _ = cut.wait_for(|cut| *cut), if is_affected => Ok(()),
            passed = pass => passed,
        }
    };
    tokio::spawn(async move {
        while let Ok((peer, _)) = listener.accept().await {
            let cut = cut.clone();
            let victim = victim.clone();
            tokio::spawn(async move { relay(peer, cut, victim).await });
        }
    });
}

async fn a_cluster_is_followed_past_a_seed_that_has_lost_the_bus(client: Client) {
    let rig = Rig::on(Arc::new(Deployment::Cluster(Cluster::start())), Topology::Store, client);
    let Deployment::Cluster(cluster) = &*rig.deployment else { unreachable!() };
    let seed = &cluster.primaries()[0];
    let cut = watch::Sender::new(false);
    let nodes: Vec<_> = cluster.primaries().iter().chain([cluster.replica()]).collect();
    for node in &nodes {
        relay_bus(node, &seed.run(&["CLUSTER", "MYID"]), cut.subscribe()).await;
    }
    let buses = |node: &Server| {
        let view = node.run(&["CLUSTER", "NODES"]);
        let mut buses: Vec<_> =
            view.lines().map(|line| line.split(' ').nth(1).unwrap().to_owned()).collect();
        buses.sort();
        buses
    };
    eventually(async || nodes.iter().all(|node| buses(node) == buses(seed))).await;

    let key = keys(60).into_iter().find(|key| cluster.slot_of(&rig.record(key)).1 == 0).unwrap();
    let writer = rig.cache().await;
    cut.send_replace(true);
    eventually(async || cluster.replica().info("role") == "master").await;
    eventually(async || seed.run(&["CLUSTER", "INFO"]).contains("cluster_state:fail")).await;

    let url = format!("redis-cluster://127.0.0.1:{}", cluster.replica().port());
    let reader = rig.build_on(rig.builder(), &client.connect(&url).await).await;
    eventually(async || rig.db.read(&reader, &key).await == 0 && reader.stats().hits > 0).await;
    eventually(async || writer.invalidate(&key).await.is_ok()).await;
    assert_eq!(reader.get(&key).await.unwrap(), None);
}

async fn a_primary_with_neither_its_replicas_nor_its_sentinels_is_not_read(client: Client) {
    for (topology, replica_is_silent) in [(Topology::Store, true), (Topology::Near, false)] {
        let sentinel = aside(Sentinel::start).await;
        let replica =
            Server::with_config(&format!("replicaof 127.0.0.1 {}", sentinel.primary().port()));
        eventually(async || sentinel.primary().info("slave1").contains("online")).await;
        // Two of the URL's three Sentinels can be cut off.
        let proxies = [(); 2].map(|()| Proxy::start(sentinel.sentinel()));
        let others = proxies.iter().map(|proxy| proxy.url().replace("redis://", "&node="));
        let url = sentinel.url() + &others.collect::<String>();
        let rig = Rig::on(Arc::new(Deployment::Sentinel(sentinel.into())), topology, client);
        let reader = rig.build_on(rig.builder(), &client.connect(&url).await).await;
        rig.db.read(&reader, "k").await;
        let is_served_for = async |time: Duration| {
            let end = Instant::now() + time;
            while Instant::now() < end {
                assert_eq!(reader.get("k").await.unwrap(), Some(0));
                sleep(SECOND / 50).await;
            }
        };

        proxies.iter().for_each(|proxy| proxy.set(Traffic::Silent));
        is_served_for(3 * SECOND).await;
        if replica_is_silent {
            replica.freeze()
        } else {
            replica.kill()
        }
        eventually(async || reader.get("k").await.is_err()).await;
        assert_says(reader.invalidate("other").await, ErrorKind::Unavailable, "no majority");

        proxies[0].set(Traffic::Flowing);
        eventually(async || reader.get("k").await.is_ok()).await;
        is_served_for(SECOND).await;
    }
}
