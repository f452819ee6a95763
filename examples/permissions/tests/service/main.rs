//! Two instances of the service, on a PostgreSQL and a Redis of their own.

mod instance;

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use cascache_testkit::servers::{Postgres, Server};

use crate::instance::Instance;

const USERS: u32 = 4;
const ROUNDS: u32 = 60;
/// The default, which the service keeps.
const MAX_LAG: Duration = Duration::from_secs(5);

/// Round n grants the permission n to all users and takes it away again, each time in another way.
fn grant_and_revoke(instances: &[Instance; 2], revoked: &AtomicU32) {
    instances[0].request("PUT /groups/0");
    for round in 1..=ROUNDS {
        let writer = &instances[round as usize % 2];
        let other = &instances[1 - round as usize % 2];
        writer.request(&format!("PUT /groups/{round}"));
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
    let postgres = Postgres::start();
    let redis = Server::start();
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
fn a_permission_that_is_revoked_by_psql_or_by_a_cascade_ends() {
    let postgres = Postgres::start();
    let redis = Server::start();
    let instances = [(); 2].map(|()| Instance::start(&postgres.url(), &redis.url()));
    for revoke in [
        "DELETE FROM grants",
        "UPDATE members SET user_id = 43",
        "DELETE FROM groups",
        "TRUNCATE grants",
    ] {
        for request in ["PUT /groups/7", "PUT /groups/7/grants/1", "PUT /groups/7/members/42"] {
            instances[0].request(request);
        }
        for instance in &instances {
            let hits = instance.request("GET /local-hits");
            while instance.request("GET /local-hits") == hits {
                assert_eq!(instance.rights(42), [1]);
            }
        }

        postgres.run(revoke);
        let committed = Instant::now();
        for instance in &instances {
            while let asked = committed.elapsed()
                && !instance.rights(42).is_empty()
            {
                assert!(asked <= MAX_LAG, "{revoke}");
            }
        }
    }
}
