//! Following through PgBouncer in transaction mode, where each statement may meet another session.

use std::convert::Infallible;
use std::process::{Child, Stdio};
use std::time::Duration;

use cascache::{Cache, MemoryStore, Postgres};
use cascache_testkit::servers::{self, free_port};
use tokio::time::{sleep, timeout};

const PATIENCE: Duration = Duration::from_secs(30);

struct PgBouncer(Child);

impl PgBouncer {
    /// It resets a session after every transaction, so that anything left in one is lost.
    fn start(server: &servers::Postgres, port: u16) -> Self {
        let config = format!(
            "[databases]\npostgres = host=127.0.0.1 port={} user=app\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\n\
             default_pool_size = 2\nserver_round_robin = 1\nserver_reset_query_always = 1",
            server.port()
        );
        server.write_file("pgbouncer.ini", &config);
        let spawn = |program| {
            server.command_of(program).arg("data/pgbouncer.ini").stderr(Stdio::null()).spawn()
        };
        Self(
            spawn("pgbouncer")
                .or_else(|_| spawn("/usr/sbin/pgbouncer"))
                .expect("install PgBouncer"),
        )
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

async fn connect(url: &str) -> Postgres {
    loop {
        match Postgres::builder(url).timeout(PATIENCE).sync_timeout(PATIENCE).connect().await {
            Ok(postgres) => return postgres,
            Err(_) => sleep(Duration::from_millis(10)).await,
        }
    }
}

#[tokio::test]
async fn instances_install_follow_and_uninstall_through_a_pool() {
    let server = servers::Postgres::start();
    server.run("CREATE TABLE items (id int)");
    let port = free_port();
    let _bouncer = PgBouncer::start(&server, port);
    let url = format!("postgres://app@127.0.0.1:{port}/postgres?pgbouncer=true&schema=public");

    let mut instances = Vec::new();
    for _ in 0..4 {
        let postgres = timeout(PATIENCE, connect(&url)).await.expect("PgBouncer has not started");
        let cache = Cache::builder("item").follows(postgres.table("items").key(["id"]));
        instances.push((cache.build(MemoryStore::new(100)).unwrap().keyed::<u32>(), postgres));
    }
    let installs = instances.iter().map(|(_, postgres)| postgres.install());
    futures_util::future::try_join_all(installs).await.unwrap();

    let keys = Vec::from_iter(0..10);
    for (id, (cache, postgres)) in (0..10).zip(instances.iter().cycle()) {
        postgres.sync().await.unwrap();
        let load =
            async |keys: Vec<u32>| Ok::<_, Infallible>(keys.into_iter().map(|key| (key, ())));
        cache.get_or_load_many(&keys, load).await.unwrap();
        server.run(&format!("INSERT INTO items VALUES ({id})"));
        postgres.sync().await.unwrap();
        assert_eq!(cache.get_many(&keys).await.unwrap().missing, [id]);
    }
    instances[0].1.uninstall("item").await.unwrap();
    assert!(instances[1].1.sync().await.is_err());
}
