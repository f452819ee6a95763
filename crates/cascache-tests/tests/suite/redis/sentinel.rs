use std::sync::Arc;

use cascache::ErrorKind;
use cascache_testkit::servers::Sentinel;
use tokio::runtime::Handle;

use super::aside;
use crate::rig::{Client, Deployment, Rig, Topology, assert_says, eventually, for_each_client};

for_each_client!(
    a_lagging_replica_brings_nothing_back,
    invalidations_are_repeated_on_the_new_primary
);

fn rig(client: Client, topology: Topology) -> Rig {
    Rig::on(Arc::new(Deployment::Sentinel(Sentinel::start().into())), topology, client)
}

fn sentinel(deployment: &Deployment) -> &Sentinel {
    let Deployment::Sentinel(sentinel) = deployment else { unreachable!() };
    sentinel
}

async fn a_lagging_replica_brings_nothing_back(client: Client) {
    for topology in [Topology::Store, Topology::Near] {
        let rig = rig(client, topology);
        let misnamed = rig.deployment.url().replace("=main", "=other");
        assert_says(
            client.to(&misnamed).connect().await,
            ErrorKind::Config,
            "check `sentinelServiceName`",
        );

        let reader = rig.cache().await;
        let writer = rig.cache().await;
        rig.db.read(&reader, "k").await;
        let row = rig.db.commit();
        let deployment = Arc::clone(&rig.deployment);
        let runtime = Handle::current();
        // The writer is gone before the failover, so only the stamp protects the reader.
        let invalidate = move || runtime.block_on(writer.invalidate("k")).unwrap();
        aside(move || sentinel(&deployment).fail_over_to_lagging_replica(invalidate)).await;
        assert_eq!(rig.server().run(&["EXISTS", &rig.record("k")]), "1");

        eventually(async || reader.snapshot_version("probe").await.is_ok()).await;
        assert_eq!(rig.db.read(&reader, "k").await, row);
        assert_eq!(reader.get("k").await.unwrap(), Some(row));
    }
}

async fn invalidations_are_repeated_on_the_new_primary(client: Client) {
    let rig = rig(client, Topology::Store);
    let writer = rig.cache().await;

    writer.invalidate("k").await.unwrap();
    // Blocking here keeps the writer from noticing, as a slow process would not.
    sentinel(&rig.deployment).force_failover();
    rig.server().run(&["SET", &rig.record("k"), "what a reader stored before the write"]);
    eventually(async || rig.server().run(&["EXISTS", &rig.record("k")]) == "0").await;
}
