use super::{Server, wait_until};

const SERVICE: &str = "main";

/// A primary, a replica and one Sentinel.
#[derive(Debug)]
pub struct Sentinel {
    sentinel: Server,
    servers: [Server; 2],
}

impl Sentinel {
    /// Starts all three, and waits until a failover is possible.
    pub fn start() -> Self {
        let primary = Server::start();
        let port = primary.port();
        let replica = Server::with_config(&format!("replicaof 127.0.0.1 {port}"));
        replica.await_sync();
        let config = format!(
            "sentinel monitor {SERVICE} 127.0.0.1 {port} 1\n\
             sentinel down-after-milliseconds {SERVICE} 1500\n\
             sentinel failover-timeout {SERVICE} 3000"
        );
        let sentinel = Server::try_sentinel(&config).expect("starting the Sentinel");
        wait_until("the Sentinel knows the replica", || {
            sentinel.run(&["SENTINEL", "REPLICAS", SERVICE]).contains("master-link-status\nok")
        });
        Self { sentinel, servers: [primary, replica] }
    }

    /// Its `redis-sentinel://` URL.
    pub fn url(&self) -> String {
        format!("redis-sentinel://127.0.0.1:{}?sentinelServiceName={SERVICE}", self.sentinel.port())
    }

    /// The Sentinel itself.
    pub fn sentinel(&self) -> &Server {
        &self.sentinel
    }

    /// The server that the Sentinel names as the primary.
    pub fn primary(&self) -> &Server {
        let address = self.sentinel.run(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", SERVICE]);
        let is_named = |server: &&Server| address.ends_with(&format!("\n{}", server.port()));
        self.servers.iter().find(is_named).expect("one of the two servers")
    }

    /// The server that began as the replica.
    #[doc(hidden)]
    pub fn replica(&self) -> &Server {
        &self.servers[1]
    }

    /// Cuts the replica off while `meanwhile` runs, kills the primary, and waits until the replica,
    /// which lacks those last writes, is promoted.
    pub fn fail_over_to_lagging_replica(&self, meanwhile: impl FnOnce()) {
        let [primary, replica] = &self.servers;
        primary.die_ahead_of(replica, meanwhile);
        self.await_promotion();
    }

    /// Promotes the replica while the primary lives, and goes on calling itself primary for a while.
    pub fn force_failover(&self) {
        wait_until("the Sentinel starts a failover", || {
            self.sentinel.try_run(&[b"SENTINEL", b"FAILOVER", SERVICE.as_bytes()]).is_ok()
        });
        self.await_promotion();
    }

    fn await_promotion(&self) {
        wait_until("the replica is promoted", || self.primary().port() == self.servers[1].port());
    }
}
