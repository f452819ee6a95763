//! Following on every store, with derived values, tags and typed keys.

use std::convert::Infallible;
use std::sync::Arc;

use cascache::{Cache, Postgres};
use cascache_testkit::servers::{self, Cluster};

use super::{MAX_LAG, Process, Session, patient, shop};
use crate::rig::{Client, Deployment, Gate, Rig, SECOND, Topology, for_each_client, run};

for_each_client!(on_a_server, on_a_cluster);

const SCHEMA: &str = "
    CREATE TABLE groups (id bigint PRIMARY KEY, grants int);
    CREATE TABLE members (user_id bigint, group_id bigint REFERENCES groups ON DELETE CASCADE);
    CREATE TABLE plans (bonus int); INSERT INTO plans VALUES (0);";

/// One process, whose rights are the grants of the user's group plus the bonus that a tag stands for.
struct Service {
    postgres: Postgres,
    session: Session,
    users: Cache<u32, i64>,
    groups: Cache<u32, i64>,
    plans: Cache<()>,
    rights: Cache<u32, i64>,
}

impl Service {
    async fn start(rig: &Rig, server: &servers::Postgres) -> Self {
        let postgres = patient(&server.url()).connect().await.unwrap();
        let users = rig.named("user").follows(postgres.table("members").key(["user_id"]));
        let groups = rig.named("group").follows(postgres.table("groups").key(["id"]));
        let plans = rig.named("plan").follows(postgres.table("plans").constant_key("all"));
        let users = rig.build(users).await.keyed();
        let groups = rig.build(groups).await.keyed();
        let plans = rig.build(plans).await;
        let rights = rig.named("rights").source(&users).source(&groups).source(&plans);
        let rights = rig.build(rights).await.keyed();
        postgres.install().await.unwrap();
        Self { postgres, session: Session::open(&server.url()).await, users, groups, plans, rights }
    }

    async fn rights(&self, gate: &Gate) -> u32 {
        let ask = async |query: &str| Ok::<_, Infallible>(self.session.number(query).await);
        let derived = self.rights.get_or_derive(&42, async |sources| {
            sources.depend_on(&self.plans, "all").await;
            let bonus = ask("SELECT bonus FROM plans").await?;
            let member_of = "SELECT coalesce(max(group_id), 0) FROM members WHERE user_id = 42";
            let group = sources.get_or_load(&self.users, &42, || ask(member_of)).await?.into();
            let grants = format!("SELECT coalesce(max(grants), 0) FROM groups WHERE id = {group}");
            let grants =
                sources.get_or_load(&self.groups, &group, || gate.hold(ask(&grants))).await?;
            Ok::<_, Infallible>(grants + bonus)
        });
        derived.await.unwrap()
    }
}

async fn no_revoked_right_is_granted(rig: Rig, server: &servers::Postgres) {
    server.run(&format!("DROP TABLE IF EXISTS groups, members, plans; {SCHEMA}"));
    let [writer, reader] = [Service::start(&rig, server).await, Service::start(&rig, server).await];
    let write = async |sql| {
        writer.session.run(sql).await;
        writer.postgres.sync().await.unwrap();
        if let Topology::Memory = rig.topology {
            reader.postgres.sync().await.unwrap();
        }
    };
    let open = Gate::opened();
    for (sql, rights) in [
        ("INSERT INTO groups VALUES (1, 10); INSERT INTO members VALUES (42, 1)", 10),
        ("UPDATE groups SET grants = 20", 20),
        ("UPDATE plans SET bonus = 1", 21),
        ("DELETE FROM groups", 1),
    ] {
        write(sql).await;
        let hits = reader.rights.stats().hits;
        while reader.rights.stats().hits == hits {
            assert_eq!(reader.rights(&open).await, rights, "{:?}: {sql}", rig.topology);
        }
    }

    // A slow reader has the old row in its hands while the new one is committed and followed.
    write("INSERT INTO groups VALUES (2, 30); INSERT INTO members VALUES (42, 2)").await;
    let gate = Gate::default();
    let overtake = async {
        gate.reached().await;
        write("UPDATE groups SET grants = 40").await;
        gate.open();
    };
    assert_eq!(tokio::join!(reader.rights(&gate), overtake).0, 31);
    assert_eq!([reader.rights(&open).await, writer.rights(&open).await], [41; 2]);
}

#[test]
fn in_one_process() {
    let server = servers::Postgres::start();
    for topology in [Topology::Memory, Topology::Local(None)] {
        run(no_revoked_right_is_granted(Rig::new(topology, Client::Fred), &server));
    }
}

async fn on_a_server(client: Client) {
    let server = servers::Postgres::start();
    for topology in [Topology::Store, Topology::Near, Topology::LocalBytes] {
        no_revoked_right_is_granted(Rig::new(topology, client), &server).await;
    }
}

async fn on_a_cluster(client: Client) {
    let server = servers::Postgres::start();
    let cluster = Arc::new(Deployment::Cluster(Cluster::start()));
    for topology in [Topology::Store, Topology::Near] {
        no_revoked_right_is_granted(Rig::on(Arc::clone(&cluster), topology, client), &server).await;
    }
}

#[test]
fn the_audit_gives_a_followed_table_its_max_lag() {
    let server = shop();
    run(async {
        let process = Process::start(patient(&server.url()), |postgres, cache| {
            cache.follows(postgres.table("items").key(["id"])).audit(1.0).audit_grace(SECOND)
        })
        .await;
        process.postgres.sync().await.unwrap();
        for row in [0, 1] {
            process.cache.get_or_load("1", async || Ok::<_, Infallible>(row)).await.unwrap();
        }
        for stale_hits in [0, 1] {
            process.clock.advance(MAX_LAG / 2);
            process.postgres.sync().await.unwrap();
            process.cache.get("2").await.unwrap();
            assert_eq!(process.cache.stats().stale_hits, stale_hits);
        }
    });
}
