use cascache_testkit::servers::Server;

use crate::tls_server::{Clients, Identity, TlsServer};
use crate::{cascache, command, run_with_input};

#[test]
fn no_output_shows_the_password() {
    let server = Server::with_config("requirepass other");
    let url = server.url().replace("//", "//:hunter2@");
    let flag = format!("--uri={url}");
    let bad = format!("{url}/nonsense");
    for (args, code, words) in [
        (&["--help"][..], 0, "REDIS_URL"),
        (&[&url, "doctor"], 2, "unrecognized subcommand"),
        (&["doctor", &url], 2, "unexpected argument"),
        (&["doctor", &flag], 2, "unexpected argument"),
        (&["doctor", "--timeout", &url], 2, "invalid value"),
        (&["doctor", "--url", &bad], 2, "URL is invalid"),
        (&["clear", &url], 2, "put `--url` before it"),
        (&["doctor"], 3, "check the user and password"),
        (&["inspect", "n", "k"], 3, "check the user and password"),
        (&["invalidate", "n", "k"], 3, "check the user and password"),
        (&["clear", "n"], 3, "check the user and password"),
        (&["nodes", "n"], 3, "check the user and password"),
    ] {
        for format in [&[][..], &["--json"]] {
            let run = cascache(&url, &[format, args].concat());
            let shown = format!("{}{}", run.out, run.err);
            assert!(
                run.code == code && shown.contains(words) && !shown.contains("hunter2"),
                "{args:?}: {run:?}"
            );
            assert!(format.is_empty() || code == 0 || run.json().is_object());
        }
    }
}

#[test]
fn wrong_arguments_are_named() {
    let server = Server::start();
    for (args, words) in [
        (&["inspect", "n", ""][..], "1 to 65,535 bytes"),
        (&["invalidate", "n", "k", ""], "1 to 65,535 bytes"),
        (&["clear", ""], "`namespace`"),
        (&["nodes", "n", "--timeout", "0"], "`--timeout`"),
        (&["nodes", "n", "--tls-roots", "/nowhere"], "cannot read /nowhere"),
        (
            &["nodes", "n", "--tls-server-name", "a"],
            "`--tls-server-name` needs a name and a rediss URL",
        ),
    ] {
        let run = cascache(&server.url(), args);
        assert!(run.code == 2 && run.err.contains(words), "{args:?}: {run:?}");
    }
    let run = run_with_input(command("", &["doctor"]).env_remove("REDIS_URL"), b"");
    assert!(run.code == 2 && run.err.contains("`--url` or `REDIS_URL`"), "{run:?}");
    let run = run_with_input(&mut command(&server.url(), &["invalidate", "n"]), b"\xff\n");
    assert!(run.code == 2 && run.err.contains("UTF-8"), "{run:?}");
}

#[test]
fn the_tls_options_reach_the_connection() {
    let authority = Identity::authority();
    let own = authority.issue("redis.test");
    let server = TlsServer::start(&authority, &own, Clients::Certified, "");
    let files = [authority.file(), own.file(), authority.issue("client").file()];
    let [roots, pinned, client] = [0, 1, 2].map(|at| files[at].path().to_str().unwrap());
    let nodes = |options: &[&str]| cascache(&server.url(), &[&["nodes", "n"], options].concat());

    assert!(nodes(&[]).err.contains("`--tls-pinned-certificate`"));
    assert!(nodes(&["--tls-roots", roots]).err.contains("`--tls-server-name`"));
    assert!(
        nodes(&["--tls-pinned-certificate", pinned]).err.contains("`--tls-client-certificate`")
    );
    for trust in [
        &["--tls-pinned-certificate", pinned][..],
        &["--tls-roots", roots, "--tls-server-name", "redis.test"],
    ] {
        let run = nodes(&[trust, &["--tls-client-certificate", client]].concat());
        assert_eq!((run.code, &*run.out), (0, "`n` has no near nodes\n"), "{run:?}");
    }
    assert_eq!(server.server.run(&["DBSIZE"]), "0");
}
