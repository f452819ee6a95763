//! Adding, repairing and removing triggers, and what is refused.

use cascache::{Cache, ErrorKind, MemoryStore, Postgres, Table};
use futures_util::future::{join, join_all};

use super::{ALL, Process, Session, fill, patient, shop};
use crate::rig::{assert_says, eventually};

const TRIGGERS: &str = "SELECT count(*) FROM pg_trigger WHERE starts_with(tgname, 'cascache_')";
const SCHEMAS: &str = "SELECT count(*) FROM pg_namespace WHERE nspname = 'cascache'";

fn following(table: Table) -> Result<Cache<u32>, cascache::Error> {
    Cache::builder("item").follows(table).build(MemoryStore::new(10))
}

#[tokio::test]
async fn what_cannot_be_followed_is_named_and_nothing_changes() {
    let server = shop();
    server.run(
        "CREATE VIEW cheap AS SELECT * FROM items; CREATE SEQUENCE numbers;
         CREATE TABLE parent (id int); CREATE TABLE child () INHERITS (parent);
         CREATE TABLE odd (amount numeric, code char(3), day date)",
    );
    server.run_as_admin(
        "CREATE TABLE theirs (id int); CREATE FOREIGN DATA WRAPPER other; CREATE SERVER other FOREIGN DATA WRAPPER other;
         CREATE FOREIGN TABLE far (id int) SERVER other;
         -- Only ICU makes such a collation, and not every build has it.
         CREATE COLLATION caseless (locale = 'C');
         UPDATE pg_collation SET collisdeterministic = false WHERE collname = 'caseless';
         ALTER TABLE odd ADD email text COLLATE caseless",
    );
    for (table, column, kind, words) in [
        ("nothing", "id", ErrorKind::Config, r#"no table "nothing"; create it"#),
        ("no.items", "id", ErrorKind::Config, r#"no table "no"."items""#),
        ("items", "ID", ErrorKind::Config, "items has no column `ID`; write its exact name"),
        ("cheap", "id", ErrorKind::Config, "cheap is a view; follow the tables"),
        ("numbers", "last_value", ErrorKind::Config, "numbers is not a table"),
        ("far", "id", ErrorKind::Config, "far is a foreign table"),
        ("parent", "id", ErrorKind::Config, "child uses INHERITS"),
        ("child", "id", ErrorKind::Config, "child uses INHERITS"),
        (
            "odd",
            "amount",
            ErrorKind::Config,
            "`amount` of public.odd is of the type numeric; key it by",
        ),
        ("odd", "code", ErrorKind::Config, "is of the type character"),
        ("odd", "email", ErrorKind::Config, "`email` of public.odd has a collation"),
        ("theirs", "id", ErrorKind::Denied, "only the owner of public.theirs"),
    ] {
        let postgres = patient(&server.url()).connect().await.unwrap();
        let _good = following(postgres.table("items").key(["id"])).unwrap();
        let _bad = following(postgres.table(table).key([column])).unwrap();
        assert_says(postgres.install().await, kind, words);
    }
    assert_eq!([server.run(TRIGGERS), server.run(SCHEMAS)], ["0", "0"]);
}

#[tokio::test]
async fn a_table_that_is_declared_wrongly_fails_the_build() {
    let [postgres, other] =
        [(); 2].map(|()| Postgres::builder("postgres://app@127.0.0.1:1").connect_lazy().unwrap());
    let items = || postgres.table("items");
    for (table, words) in [
        (items(), "call `key` or `constant_key`"),
        (items().constant_key(""), "1 to 65,535 bytes"),
        (items().key(["id"]).ignore(["id"]), "ignores its key column `id`"),
        (items().key(["i\0d"]), "no zero byte"),
        (postgres.table("my items").key(["id"]), "`my items`, which is not a name in SQL"),
    ] {
        assert_says(following(table), ErrorKind::Config, words);
    }
    let both = Cache::<u32>::builder("item").follows(items().key(["id"]));
    let both = both.follows(other.table("items").key(["id"])).build(MemoryStore::new(1));
    assert_says(both, ErrorKind::Config, "two connections");
}

#[tokio::test]
async fn a_role_with_few_rights_is_told_which_it_lacks() {
    let server = shop();
    server.run_as_admin("ALTER DATABASE postgres OWNER TO admin; CREATE ROLE service LOGIN");
    let owner = patient(&server.url()).connect().await.unwrap();
    let _cache = following(owner.table("items").key(["id"])).unwrap();
    let cure = "CREATE SCHEMA cascache AUTHORIZATION app";
    assert_says(owner.install().await, ErrorKind::Denied, cure);
    server.run_as_admin(cure);
    // As a tool for migrations would run it, twice.
    server.run(&format!("BEGIN; {0} COMMIT; {0}", owner.migration()));

    let service = patient(&server.url().replace("//app", "//service")).connect().await.unwrap();
    let cache = following(service.table("public.items").key(["id"])).unwrap();
    let refusal = service.sync().await.unwrap_err().to_string();
    server.run(&refusal[refusal.find("GRANT").unwrap()..].replace("this_role", "service"));
    service.install().await.unwrap();
    fill(&cache, "1").await;
    assert_eq!(server.run(TRIGGERS), "1");
}

#[tokio::test]
async fn many_instances_install_at_once_and_later_ones_lock_nothing() {
    let server = shop();
    let url = server.url();
    let processes = join_all((0..8).map(|_| Process::of_items(patient(&url)))).await;
    assert_eq!(server.run(TRIGGERS), "1");

    let writer = Session::open(&url).await;
    writer.run("BEGIN; UPDATE items SET price = 1 WHERE id = 1").await;
    let install_again = async || processes[1].postgres.install().await.unwrap();
    assert_eq!(processes[0].ended_by(install_again).await, [0; 0]);
}

#[tokio::test]
async fn an_install_that_waits_for_locks_deadlocks_no_writer() {
    let server = shop();
    server.run("CREATE TABLE makers (id int)");
    let writer = Session::open(&server.url()).await;
    let observer = Session::open(&server.url()).await;
    writer.run("BEGIN; INSERT INTO makers VALUES (1)").await;

    // It locks `items` and waits for `makers`, while the writer does it the other way round.
    let install = Process::start(patient(&server.url()), |postgres, cache| {
        cache
            .follows(postgres.table("items").key(["id"]))
            .follows(postgres.table("makers").key(["id"]))
    });
    let write = async {
        let waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted";
        eventually(async || observer.number(waiting).await > 0).await;
        writer.run("UPDATE items SET price = 1; COMMIT").await;
    };
    let (process, ()) = join(install, write).await;
    fill(&process.cache, "1").await;
    assert_eq!(
        server.run("SELECT deadlocks FROM pg_stat_database WHERE datname = 'postgres'"),
        "0"
    );
}

#[tokio::test]
async fn damage_stops_hits_at_once_and_install_repairs_it() {
    let server = shop();
    let process = Process::of_items(patient(&server.url())).await;
    let trigger =
        server.run("SELECT tgname FROM pg_trigger WHERE starts_with(tgname, 'cascache_')");
    let function =
        server.run("SELECT tgfoid::regproc FROM pg_trigger WHERE tgrelid = 'items'::regclass");
    for (damage, words) in [
        (format!("DROP TRIGGER {trigger} ON items"), "is missing; call `Postgres::install`"),
        ("ALTER TABLE items DISABLE TRIGGER USER".into(), "switched off"),
        (
            "BEGIN; ALTER TABLE items DISABLE TRIGGER USER; ALTER TABLE items ENABLE TRIGGER USER; COMMIT".into(),
            "ENABLE ALWAYS",
        ),
        (
            format!("CREATE OR REPLACE FUNCTION {function}() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'"),
            "has been changed",
        ),
        (
            "BEGIN; ALTER TABLE items RENAME TO old; CREATE TABLE items (LIKE old); COMMIT".into(),
            "the trigger on public.items is missing",
        ),
        ("DROP TABLE cascache.log".into(), "not installed"),
        ("DROP SCHEMA cascache CASCADE".into(), "not installed"),
    ] {
        let damage_and_repair = async || {
            server.run(&damage);
            assert_says(process.postgres.sync().await, ErrorKind::Config, words);
            process.await_stop(words).await;
            process.assert_stores_nothing().await;
            process.postgres.install().await.unwrap();
        };
        assert_eq!(process.ended_by(damage_and_repair).await, ALL, "{damage}");
    }
}

#[tokio::test]
async fn what_is_undone_before_a_catch_up_or_after_one_still_ends_every_key() {
    let server = shop();
    let process = Process::of_items(patient(&server.url())).await;
    let trigger =
        server.run("SELECT tgname FROM pg_trigger WHERE starts_with(tgname, 'cascache_')");
    let unseen = format!(
        "BEGIN; ALTER TABLE items DISABLE TRIGGER {trigger}; UPDATE items SET price = 1 WHERE id = 1;
         ALTER TABLE items ENABLE ALWAYS TRIGGER {trigger}; COMMIT"
    );
    assert_eq!(process.ended_by(async || server.run(&unseen)).await, ALL);

    // Only the first child changes the parent's entry in the catalog.
    for _ in 0..2 {
        let inherit_for_a_while = async || {
            server.run("CREATE TABLE child () INHERITS (items)");
            assert_says(process.postgres.sync().await, ErrorKind::Config, "INHERITS");
            server.run("DROP TABLE child");
        };
        assert_eq!(process.ended_by(inherit_for_a_while).await, ALL);
    }
}

#[tokio::test]
async fn two_deploys_coexist_until_one_is_removed() {
    let server = shop();
    let old = Process::of_items(patient(&server.url())).await;
    let new = Process::start(patient(&server.url()), |postgres, cache| {
        cache.follows(postgres.table("items").key(["id"]).ignore(["price"]))
    })
    .await;
    for process in [&old, &new] {
        let update = async || server.run("UPDATE items SET price = price + 1 WHERE id = 1");
        assert_eq!(process.ended_by(update).await, [1], "the old trigger logs for both");
    }

    new.postgres.remove_outdated().await.unwrap();
    assert_eq!(new.ended_by(async || server.run("UPDATE items SET price = 9")).await, [0; 0]);
    assert_says(old.postgres.sync().await, ErrorKind::Config, "is missing");

    new.postgres.uninstall("another").await.unwrap();
    assert_eq!(server.run(TRIGGERS), "1");
    for _ in 0..2 {
        new.postgres.uninstall("item").await.unwrap();
        assert_eq!([server.run(TRIGGERS), server.run(SCHEMAS)], ["0", "0"]);
    }
}

#[tokio::test]
async fn the_objects_are_a_stored_format() {
    let server = shop();
    let process = Process::start(patient(&server.url()), |postgres, cache| {
        cache.follows(postgres.table("items").key(["id", "price"]))
    })
    .await;
    // Another release would find the trigger changed, and the two would repair it in turn.
    let golden = "SELECT proname, md5(prosrc) FROM pg_proc WHERE starts_with(proname, 'note_')";
    assert_eq!(
        server.run(golden),
        "note_6ca8f7b0f03f9e41_56ed9b56269cfd53|34cccf8f2cea50295f29a94dff0603e7"
    );

    server
        .run("CREATE OR REPLACE FUNCTION cascache.format() RETURNS int LANGUAGE sql AS 'SELECT 2'");
    assert_says(process.postgres.sync().await, ErrorKind::Config, "a newer release");
    assert_says(process.postgres.install().await, ErrorKind::Config, "a newer release");
}

#[tokio::test]
async fn the_owner_can_partition_a_table_whoever_has_installed() {
    let server = shop();
    let process = Process::of_items(patient(&server.admin_url())).await;
    server.run(
        "ALTER TABLE items RENAME TO low; CREATE TABLE items (LIKE low) PARTITION BY RANGE (id)",
    );
    process.postgres.install().await.unwrap();
    server.run(
        "ALTER TABLE items ATTACH PARTITION low FOR VALUES FROM (0) TO (10);
         CREATE TABLE high PARTITION OF items DEFAULT",
    );
    assert_eq!(process.ended_by(async || server.run("DELETE FROM items WHERE id = 1")).await, [1]);
}

#[tokio::test]
async fn a_repair_of_the_log_holds_up_no_writer() {
    let server = shop();
    let process = Process::of_items(patient(&server.url())).await;
    server.run(
        "ALTER TABLE items DISABLE TRIGGER USER; ALTER TABLE cascache.log DISABLE TRIGGER USER",
    );
    server.run("ALTER TABLE items ENABLE TRIGGER USER");
    let writer = Session::open(&server.url()).await;
    let observer = Session::open(&server.url()).await;
    writer.run("BEGIN; LOCK items IN ROW EXCLUSIVE MODE; SET LOCAL lock_timeout = 1").await;
    let write = async {
        let waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted AND locktype = 'relation'";
        eventually(async || observer.number(waiting).await > 0).await;
        writer.run("UPDATE items SET price = 1; COMMIT").await;
    };
    join(process.postgres.install(), write).await.0.unwrap();
    assert_eq!(process.ended_by(async || server.run("DELETE FROM cascache.log")).await, ALL);
}
