//! Every way to change a row.

use cascache_testkit::servers::Postgres;

use super::{ALL, Process, Session, patient, shop};

/// Runs each script by psql, and checks which keys it has ended.
async fn assert_each_ends(server: &Postgres, process: &Process, cases: &[(&str, &[u64])]) {
    for (script, keys) in cases {
        let ended = process.ended_by(async || server.run(script)).await;
        assert_eq!(ended, *keys, "{script}");
    }
}

#[tokio::test]
async fn each_statement_ends_its_own_keys_and_no_others() {
    let server = shop();
    server.run(
        "CREATE TABLE makers (id int PRIMARY KEY); INSERT INTO makers VALUES (1);
         ALTER TABLE items ADD maker int REFERENCES makers ON DELETE CASCADE;
         UPDATE items SET maker = 1 WHERE id IN (4, 5)",
    );
    let process = Process::of_items(patient(&server.url())).await;
    let cases: &[(&str, &[u64])] = &[
        ("SELECT * FROM items FOR UPDATE; VACUUM ANALYZE items", &[]),
        ("UPDATE items SET price = 1 WHERE id = 1", &[1]),
        ("DELETE FROM items WHERE id IN (2, 3)", &[2, 3]),
        ("COPY items (id, price) FROM STDIN;\n2\t7\n\\.\n", &[2]),
        ("INSERT INTO items VALUES (2, 1), (3, 1) ON CONFLICT (id) DO UPDATE SET price = 9", &[2, 3]),
        ("DELETE FROM makers", &[4, 5]),
        ("UPDATE items SET id = 4 WHERE id = 6", &[4, 6]),
        ("BEGIN; DELETE FROM items; ROLLBACK", &[]),
        (
            "BEGIN; UPDATE items SET price = 2 WHERE id = 1; SAVEPOINT a; DELETE FROM items;
             ROLLBACK TO a; SAVEPOINT b; UPDATE items SET price = 2 WHERE id = 7; RELEASE b; COMMIT",
            &[1, 7],
        ),
        ("BEGIN; UPDATE items SET price = 3 WHERE id = 8; PREPARE TRANSACTION 'later'", &[]),
        ("UPDATE items SET price = 3 WHERE id = 9", &[9]),
        ("COMMIT PREPARED 'later'", &[8]),
        ("ALTER TABLE items ALTER price TYPE int USING price + 1", &ALL),
        ("ALTER TABLE items ADD stock int DEFAULT 5", &ALL),
        ("TRUNCATE items", &ALL),
    ];
    assert_each_ends(&server, &process, cases).await;

    if server.run("SHOW server_version_num").as_str() >= "15" {
        let merge = "MERGE INTO items USING (VALUES (3)) new (id) ON items.id = new.id
                     WHEN NOT MATCHED THEN INSERT VALUES (new.id, 1)";
        assert_each_ends(&server, &process, &[(merge, &[3])]).await;
    }
}

#[tokio::test]
async fn a_writer_needs_no_grant_and_cannot_turn_the_trigger_off() {
    let server = shop();
    server.run_as_admin(
        "CREATE ROLE clerk LOGIN; GRANT ALL ON items TO clerk; CREATE PUBLICATION everything FOR ALL TABLES",
    );
    let process = Process::of_items(patient(&server.url())).await;
    for setting in ["ROLE clerk", "session_replication_role = replica", "search_path = ''"] {
        let script = format!("SET {setting}; UPDATE public.items SET price = 1 WHERE id = 2");
        assert_eq!(process.ended_by(async || server.run_as_admin(&script)).await, [2]);
    }
    server.run("SELECT cascache.keep_up('x', '0 s'); SELECT cascache.keep_up('x', '0 s')");
    assert_eq!(server.run("SELECT count(*) FROM cascache.log"), "0", "a published log is pruned");
}

#[tokio::test]
async fn partitions_count_however_they_come_and_go() {
    let server = Postgres::start();
    server.run(
        "CREATE TABLE items (id bigint, price int) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF items FOR VALUES FROM (1) TO (4) PARTITION BY LIST (id);
         CREATE TABLE lowest PARTITION OF low DEFAULT;
         CREATE TABLE high (price int, id bigint); INSERT INTO high VALUES (0, 8)",
    );
    let process = Process::of_items(patient(&server.url())).await;
    let cases: &[(&str, &[u64])] = &[
        ("INSERT INTO lowest VALUES (1, 0)", &[1]),
        ("CREATE TABLE middle PARTITION OF items FOR VALUES FROM (4) TO (7)", &ALL),
        ("UPDATE items SET id = 5 WHERE id = 1", &[1, 5]),
        ("ALTER TABLE items ATTACH PARTITION high FOR VALUES FROM (7) TO (10)", &ALL),
        ("UPDATE high SET price = 1", &[8]),
        ("TRUNCATE middle", &ALL),
        ("ALTER TABLE items DETACH PARTITION high CONCURRENTLY", &ALL),
        ("UPDATE high SET price = 2", &[]),
        ("DROP TABLE low", &ALL),
    ];
    assert_each_ends(&server, &process, cases).await;
}

#[tokio::test]
async fn a_transaction_counts_when_it_commits_and_holds_up_no_other() {
    let server = shop();
    let process = Process::of_items(patient(&server.url())).await;
    let [slow, fast] = [Session::open(&server.url()).await, Session::open(&server.url()).await];
    let begin = async || slow.run("BEGIN; UPDATE items SET price = 1 WHERE id = 1").await;
    assert_eq!(process.ended_by(begin).await, [0; 0]);
    // An hour is, to the log, many prunings.
    for id in 2..5 {
        let update = format!("UPDATE items SET price = 1 WHERE id = {id}");
        assert_eq!(process.ended_by(async || fast.run(&update).await).await, [id]);
        fast.run("SELECT cascache.keep_up('x', '0 s')").await;
    }
    assert_eq!(process.ended_by(async || slow.run("COMMIT").await).await, [1]);
}

#[tokio::test]
async fn a_huge_transaction_logs_every_key_and_little_else() {
    let server = shop();
    let process = Process::of_items(patient(&server.url())).await;
    let insert = |from, to| format!("INSERT INTO items SELECT generate_series({from}, {to}), 0;");
    let many_small: String = (1..=6).map(|n| insert(n * 100_000, n * 100_000 + 9_000)).collect();
    let cases: &[(&str, &[u64])] =
        &[(&insert(10_001, 20_000), &[]), (&insert(30_001, 90_000), &ALL), (&many_small, &ALL)];
    assert_each_ends(&server, &process, cases).await;
    let largest = "SELECT max(count) FROM (SELECT count(*) FROM cascache.log GROUP BY xid) counts";
    assert_eq!(server.run(largest), "10001");
}

#[tokio::test]
async fn ignored_columns_do_not_count_and_any_doubt_does() {
    let server = shop();
    server.run("ALTER TABLE items ADD seen int, ADD notes json, ADD weight numeric DEFAULT 1.0");
    let process = Process::start(patient(&server.url()), |postgres, cache| {
        cache.follows(postgres.table("items").key(["id"]).ignore(["seen"]))
    })
    .await;
    let cases: &[(&str, &[u64])] = &[
        (r#"UPDATE items SET notes = '"\u0000"' WHERE id = 1"#, &[1]),
        ("UPDATE items SET seen = 1", &[]),
        ("UPDATE items SET seen = 2, price = 1 WHERE id = 2", &[2]),
        ("UPDATE items SET weight = 1.00 WHERE id = 3", &[3]),
        ("DELETE FROM items WHERE id = 4", &[4]),
    ];
    assert_each_ends(&server, &process, cases).await;
    assert_eq!(server.run("SELECT max(seen) FROM items"), "2", "the row itself is left alone");
}

#[tokio::test]
async fn no_migration_and_no_write_fails_for_the_trigger() {
    let server = shop();
    server.run("ALTER TABLE items ADD seen int");
    let process = Process::start(patient(&server.url()), |postgres, cache| {
        cache.follows(postgres.table("items").key(["id"]).ignore(["seen"]))
    })
    .await;
    // This session plans the trigger's function before the columns change.
    let writer = Session::open(&server.url()).await;
    let update = async || writer.run("UPDATE items SET price = price + 1 WHERE id::int = 1").await;
    update().await;
    for change in ["ALTER id TYPE int", "ALTER id TYPE text", "ALTER seen TYPE text"] {
        server.run(&format!("ALTER TABLE items {change}"));
        assert_eq!(process.ended_by(update).await, [1], "{change}");
    }

    server.run("ALTER TABLE items DROP seen; ALTER TABLE items RENAME id TO sku");
    writer.run("UPDATE items SET price = 7").await;
    assert_eq!(server.run("SELECT count(*) FROM cascache.log WHERE key IS NULL"), "1");
    process.await_stop("has no column `id`").await;
    writer.run("DROP TABLE items").await;
    process.await_stop("there is no table").await;
}

#[tokio::test]
async fn following_fails_no_serializable_writer() {
    let server = shop();
    server.run("ALTER DATABASE postgres SET default_transaction_isolation = serializable");
    let process = Process::of_items(patient(&server.url())).await;
    // The predicate locks of a reader are kept while a transaction that overlaps it runs.
    let writer = Session::open(&server.url()).await;
    writer.run("BEGIN; UPDATE items SET price = 1 WHERE id = 1").await;
    process.postgres.sync().await.unwrap();
    let on_the_log = "SELECT count(*) FROM pg_locks
                      WHERE mode = 'SIReadLock' AND relation::regclass::text LIKE 'cascache.%'";
    assert_eq!(writer.number(on_the_log).await, 0);
    assert_eq!(process.ended_by(async || writer.run("COMMIT").await).await, [1]);
}
