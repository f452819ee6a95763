//! Two instances of the service, on a PostgreSQL and a Redis of their own.

mod instance;
mod postgres;

use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::{env, thread};

use cascache_testkit::servers::Server;

use crate::instance::Instance;
use crate::postgres::Postgres;

const USERS: u32 = 4;
const ROUNDS: u32 = 150;

/// Round n grants the permission n to all users and takes it away again, each time in another way.
fn grant_and_revoke(instances: &[Instance; 2], revoked: &AtomicU32) {
    for round in 1..=ROUNDS {
        let (writer, other) = (&instances[round as usize % 2], &instances[1 - round as usize % 2]);
        writer.request(&format!("PUT /groups/{round}/grants/{round}"));
        for user in 0..USERS {
            writer.request(&format!("PUT /groups/{round}/members/{user}"));
            assert!(other.rights(user).contains(&round), "a grant shows at once");
        }
        writer.request(&match round % 3 {
            0 => format!("DELETE /grants/{round}"),
            1 => format!("POST /groups/{round}/move-members/0"),
            _ => format!("DELETE /groups/{round}"),
        });
        revoked.store(round, SeqCst);
    }
}

#[test]
fn no_revoked_permission_is_granted() {
    let (postgres, redis) = (Postgres::start(), Server::start());
    let instances = [(); 2].map(|()| Instance::start(&postgres.url(), &redis.url()));
    let revoked = AtomicU32::new(0);
    thread::scope(|scope| {
        let read = |instance: &Instance, writer: &thread::ScopedJoinHandle<'_, ()>| {
            for user in (0..USERS).cycle().take_while(|_| !writer.is_finished()) {
                let revoked = revoked.load(SeqCst);
                let rights = instance.rights(user);
                assert!(
                    rights.iter().all(|right| *right > revoked),
                    "{rights:?} after {revoked} was revoked"
                );
            }
        };
        let writer = scope.spawn(|| grant_and_revoke(&instances, &revoked));
        thread::scope(|readers| {
            for instance in instances.iter().cycle().take(6) {
                readers.spawn(|| read(instance, &writer));
            }
        });
    });
    for instance in &instances {
        let hits: u32 = instance.request("GET /local-hits").parse().unwrap();
        assert!(hits > ROUNDS, "the run must not pass by missing: {hits} hits");
    }
}

#[test]
fn a_row_changed_by_hand_is_read_anew_once_the_tool_has_invalidated_it() {
    let (postgres, redis) = (Postgres::start(), Server::start());
    let instances = [(); 2].map(|()| Instance::start(&postgres.url(), &redis.url()));
    instances[0].request("PUT /groups/7/grants/1");
    instances[0].request("PUT /groups/7/members/42");
    for instance in &instances {
        while instance.request("GET /local-hits") == "0" {
            assert_eq!(instance.rights(42), [1]);
        }
    }
    let rights = || instances.each_ref().map(|instance| instance.rights(42));

    postgres.run("UPDATE grants SET permission = '2' WHERE group_id = 7");
    assert_eq!(rights(), [[1], [1]], "nothing has told the caches");
    let tool = env::var_os("CASCACHE_TOOL").unwrap_or("cascache".into());
    let invalidate =
        Command::new(tool).args(["invalidate", "group", "7", "--url", &redis.url()]).status();
    assert!(invalidate.expect("install cascache-cli, or run `cargo xtask example`").success());
    assert_eq!(rights(), [[2], [2]]);
}
