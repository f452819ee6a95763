//! Lists of keys as people save them.

use cascache_codecs::Utf8;
use cascache_core::Cache;
use cascache_testkit::servers::Server;

use crate::{cascache, command, connect, load, run_with_input};

const UUID: &str = "67e55044-10b1-426f-9247-bb680e5fe0c8";

/// With a near node on the board, the tool does not wait for unknown ones each time.
async fn users(server: &Server) -> Cache<String> {
    Cache::builder("user").build(connect(&server.url()).await.near(Utf8, 10)).unwrap()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_keys_that_a_list_stands_for_are_ended() {
    let server = Server::start();
    let users = users(&server).await;
    let upper = UUID.to_uppercase();
    let text = |text: &str| text.replace("ID", UUID).into_bytes();
    let plain = format!("42\r\n{UUID}\r\n");
    for (input, warning) in [
        (utf16(&format!("\u{feff}{plain}"), u16::to_le_bytes), ""),
        (utf16(&format!("\u{feff}{plain}"), u16::to_be_bytes), ""),
        (text(&"42\rID\r".repeat(2_000)), ""),
        (utf16(&plain, u16::to_le_bytes), "UTF-16"),
        (text("42\0ID\0"), "NUL"),
        (text("\u{feff}42\n\u{feff}ID"), "byte order mark"),
        (text("42\rID\r"), "carriage return"),
        (text(" id \n----\n 42\n ID\n(2 rows)\n"), "aligned"),
        (text("42\u{a0}\n\tID\n"), "spaces"),
        (text("\"42\"\n'ID'\n"), "quotes"),
        (text("=\"42\"\n“ID”\n"), "quotes"),
        (text("+----+\n| 42 | Ada |\n| ID | Bob |\n"), "table"),
        (text("id;name\n42;\"Lovelace; Ada\"\nID;Bob\n"), "table"),
        (text("[42, \"ID\"]"), "list"),
        (text("1) \"cas:v1:gen:4:user:42\"\n2) \"cas:v1:gen:4:user:ID\"\n"), "list"),
        (text("cas:v1:val:s:4:user:42\nuser:ID\n"), "Redis name"),
        (format!("42\n{upper}\n").into_bytes(), "UUID"),
        (format!("42.0\n{{{}}}\n", upper.replace('-', "")).into_bytes(), "decimal point"),
    ] {
        for key in ["42", UUID, "7"] {
            load(&users, key, "old").await;
        }
        let run = run_with_input(&mut command(&server.url(), &["invalidate", "user"]), &input);
        let left = users.get_many(&["42", UUID, "7"]).await.unwrap().found;
        assert!(left.keys().eq(["7"]) && run.code == 0, "{warning}: {run:?}");
        assert!(run.out.ends_with("\n2 had a record\n"), "{warning}: {run:?}");
        assert!(run.err.contains(warning) && run.err.is_empty() == warning.is_empty(), "{run:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_line_that_is_a_key_is_taken_as_written() {
    let server = Server::start();
    let users = users(&server).await;
    let keys = [" a", "\"a\"", "a,b", "a"];
    for key in keys {
        load(&users, key, "old").await;
    }
    let input = keys[..3].join("\n");
    let mut command = command(&server.url(), &["invalidate", "user", "--json"]);
    let json = run_with_input(&mut command, input.as_bytes()).json();
    assert_eq!(json, serde_json::json!({ "invalidated": 3, "had_record": 3, "unconfirmed": [] }));
    assert!(users.get_many(&keys).await.unwrap().found.keys().eq(["a"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_that_ends_nothing_says_so() {
    let server = Server::start();
    load(&users(&server).await, "k", "old").await;
    let other_database = format!("{}/1", server.url());
    for (args, warning) in [
        (&["invalidate", "user"][..], "no keys were given"),
        (&["invalidate", "users", "k"], "check the namespace"),
        (&["invalidate", "user", "k", "--url", &other_database], "the database"),
        (&["invalidate", "user", "Cargo.toml"], "write `< Cargo.toml`"),
        (&["clear", "users"], "check the namespace"),
    ] {
        let run = cascache(&server.url(), args);
        assert!(run.code == 0 && run.err.contains(warning), "{args:?}: {run:?}");
    }
    let run = cascache(&server.url(), &["invalidate", "user", "--json"]);
    assert!(run.err.is_empty() && run.json()["warnings"][0].is_string(), "{run:?}");
}
