use cascache_core::Cache;
use cascache_postgres::Postgres;
use cascache_quickcache::MemoryStore;
use cascache_testkit::servers::{self, Server};

use crate::{Run, cascache, command, run_with_input};

fn on_database(url: &str, args: &[&str]) -> Run {
    let mut command = command("", args);
    run_with_input(command.env_remove("REDIS_URL").env("CASCACHE_DATABASE_URL", url), b"")
}

#[track_caller]
fn assert_prints(run: Run, code: i32, words: &str) {
    assert!(
        run.code == code && [&run.out, &run.err].iter().any(|it| it.contains(words)),
        "{run:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn doctor_checks_triggers_drainers_and_the_log_and_uninstall_removes_them() {
    let server = servers::Postgres::start();
    server.run("CREATE TABLE items (id int)");
    let doctor = || on_database(&server.url(), &["doctor"]);
    assert_prints(doctor(), 2, "not installed");

    let postgres = Postgres::connect(&server.url()).await.unwrap();
    let cache = Cache::<u32>::builder("item").follows(postgres.table("items").key(["id"]));
    let cache = cache.build(MemoryStore::new(1)).unwrap();
    server.run(&postgres.migration());
    while !doctor().out.contains("ok    drainer     `item` is being drained") {}
    assert_prints(doctor(), 0, "ok    trigger     `item` follows items");
    let both =
        cascache(&Server::start().url(), &["doctor", "--json", "--database-url", &server.url()]);
    assert_eq!(
        (&both.json()["ok"], both.json()["primaries"].as_array().unwrap().len()),
        (&true.into(), 1)
    );
    assert_eq!(both.json()["database"]["checks"][3]["name"], "log");

    cache.close().await.unwrap();
    server.run("UPDATE cascache.drainers SET seen_at = now() - interval '1 h'");
    assert_prints(doctor(), 0, "warn  drainer     nobody is draining `item`");
    server.run("INSERT INTO cascache.log VALUES (DEFAULT, now() - interval '1 day', 'item', '1')");
    assert_prints(doctor(), 0, "warn  log         1 rows in");
    server.run("ALTER TABLE items DISABLE TRIGGER USER");
    assert_prints(doctor(), 1, "switched off");
    server.run("DROP TABLE items");
    assert_prints(doctor(), 1, "has been dropped");

    let uninstall = |namespace| on_database(&server.url(), &["uninstall", namespace]);
    assert_prints(uninstall("items"), 0, "these have triggers: `item`");
    assert_prints(uninstall("item"), 0, "removed 1 trigger of");
    assert_prints(uninstall("item"), 0, "nothing to remove");
    assert_prints(doctor(), 2, "not installed");
    server.stop();
    let down = on_database(&server.url().replace("app@", "app:hunter2@"), &["doctor"]);
    assert!(!down.out.contains("hunter2"));
    assert_prints(down, 3, "cannot connect to PostgreSQL");
}
