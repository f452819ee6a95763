use super::{Server, wait_until};

const SLOTS: usize = 16_384;
const PRIMARIES: usize = 3;
const CONFIG: &str = "cluster-enabled yes\ncluster-port <free port>\ncluster-node-timeout 2000\n\
                      cluster-require-full-coverage no\ncluster-allow-replica-migration no\n\
                      cluster-replica-validity-factor 0";

/// A Cluster of three primaries. The first of them has a replica.
#[derive(Debug)]
pub struct Cluster {
    primaries: Vec<Server>,
    replica: Server,
}

impl Cluster {
    /// Starts the four nodes, and waits until they serve.
    pub fn start() -> Self {
        let primaries: Vec<_> = (0..PRIMARIES).map(|_| Server::with_config(CONFIG)).collect();
        let cluster = Self { primaries, replica: Server::with_config(CONFIG) };
        for (index, primary) in cluster.primaries.iter().enumerate() {
            let [first, last] = [index * SLOTS / PRIMARIES, (index + 1) * SLOTS / PRIMARIES - 1];
            primary.run(&["CLUSTER", "ADDSLOTSRANGE", &first.to_string(), &last.to_string()]);
            primary.run(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
        }
        let nodes: Vec<_> = cluster.primaries.iter().chain([&cluster.replica]).collect();
        for (index, node) in nodes.iter().enumerate() {
            let bus = node.run(&["CONFIG", "GET", "cluster-port"]).replace("cluster-port\n", "");
            for other in &nodes[..index] {
                other.run(&["CLUSTER", "MEET", "127.0.0.1", &node.port().to_string(), &bus]);
            }
        }
        let first = id_of(nodes[0]);
        wait_until("the replica knows its primary", || {
            cluster.replica.try_run(&[b"CLUSTER", b"REPLICATE", first.as_bytes()]).is_ok()
        });
        cluster.replica.await_sync();
        for node in nodes {
            wait_until("the Cluster is up", || {
                let info = node.run(&["CLUSTER", "INFO"]);
                info.contains("cluster_state:ok")
                    && info.contains("cluster_slots_ok:16384")
                    && node.run(&["CLUSTER", "NODES"]).contains("slave")
            });
        }
        cluster
    }

    /// Its `redis-cluster://` URL.
    pub fn url(&self) -> String {
        let [first, second] = [0, 1].map(|index| self.primaries[index].port());
        format!("redis-cluster://127.0.0.1:{first}?node=127.0.0.1:{second}")
    }

    /// The nodes that started as primaries, in the order of their slots.
    pub fn primaries(&self) -> &[Server] {
        &self.primaries
    }

    /// The node that started as the replica of the first primary.
    #[doc(hidden)]
    pub fn replica(&self) -> &Server {
        &self.replica
    }

    /// The slot of a Redis key, and the index of the primary that first owned it.
    pub fn slot_of(&self, key: &str) -> (u16, usize) {
        let slot: u16 =
            self.primaries[1].run(&["CLUSTER", "KEYSLOT", key]).parse().expect("a slot");
        (slot, (1..PRIMARIES).filter(|index| index * SLOTS / PRIMARIES <= slot.into()).count())
    }

    /// Moves `slot` between two primaries as a live resharding does. `meanwhile` runs after its keys
    /// have moved and before the slot has, when the source answers `ASK`.
    pub fn move_slot(&self, slot: u16, from: usize, to: usize, meanwhile: impl FnOnce()) {
        let source = &self.primaries[from];
        let target = &self.primaries[to];
        let slot = &slot.to_string();
        target.run(&["CLUSTER", "SETSLOT", slot, "IMPORTING", &id_of(source)]);
        source.run(&["CLUSTER", "SETSLOT", slot, "MIGRATING", &id_of(target)]);
        let port = target.port().to_string();
        while let keys = source.run(&["CLUSTER", "GETKEYSINSLOT", slot, "100"])
            && !keys.is_empty()
        {
            let migrate = ["MIGRATE", "127.0.0.1", &port, "", "0", "10000", "REPLACE", "KEYS"];
            source.run(&migrate.into_iter().chain(keys.lines()).collect::<Vec<_>>());
        }
        meanwhile();
        let assign = ["CLUSTER", "SETSLOT", slot, "NODE", &id_of(target)];
        for node in [target, source] {
            node.run(&assign);
        }
        // One that has failed over learns of it from the others.
        for node in &self.primaries {
            let _ = node.try_run(&assign.map(str::as_bytes));
        }
    }

    /// Cuts the replica off while `meanwhile` runs, kills the first primary, and waits until the
    /// replica, which lacks those last writes, is promoted.
    pub fn fail_over_to_lagging_replica(&self, meanwhile: impl FnOnce()) {
        self.primaries[0].die_ahead_of(&self.replica, meanwhile);
        wait_until("the replica is promoted", || self.replica.info("role") == "master");
    }
}

fn id_of(node: &Server) -> String {
    node.run(&["CLUSTER", "MYID"])
}
