//! A PostgreSQL that a fleet follows, and what can befall it.

use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use cascache_testkit::servers::{Postgres, Proxy, Traffic};
use fastrand::Rng;
use fleet::followed::{MAX_LAG, schema};
use fleet::{Job, PostgresUrls, now};

use super::overlap::pause;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Harm {
    Silence,
    Restart,
    Failover,
    Restore,
    LostLog,
    TriggerOff,
}

/// A write of every row that no worker has made.
pub(super) struct Rewrite {
    pub(super) revision: u64,
    pub(super) due: Duration,
}

pub(super) struct Database {
    server: Mutex<Postgres>,
    to_application: Proxy,
    to_followers: Proxy,
    schema: String,
}

impl Harm {
    pub(super) const ALL: [Self; 6] = [
        Self::Silence,
        Self::Restart,
        Self::Failover,
        Self::Restore,
        Self::LostLog,
        Self::TriggerOff,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Silence => "database silent",
            Self::Restart => "database restarted or crashed",
            Self::Failover => "database failed over",
            Self::Restore => "database restored from a backup",
            Self::LostLog => "log pruned, truncated or deleted",
            Self::TriggerOff => "trigger off or dropped",
        }
    }
}

impl Database {
    /// Starts a database with the tables and triggers of `job`, and points `job` to it.
    pub(super) fn start(job: &mut Job) -> Result<Self> {
        let server = Postgres::start();
        let to_application = Proxy::to_port(server.port());
        let to_followers = Proxy::to_port(server.port());
        let url = |proxy: &Proxy| format!("postgres://app@127.0.0.1:{}/postgres", proxy.port());
        job.postgres =
            PostgresUrls { of_application: url(&to_application), of_followers: url(&to_followers) };
        let schema = tokio::runtime::Runtime::new()?.block_on(schema(job))?;
        server.run(&schema);
        Ok(Self { server: Mutex::new(server), to_application, to_followers, schema })
    }

    /// Most harms last longer than `MAX_LAG`, so that a cache which went on hitting would be stale.
    pub(super) fn suffer(&self, harm: Harm, random: &mut Rng) -> Option<Rewrite> {
        let mut server = self.server.lock().expect("no harm panics");
        match harm {
            Harm::Silence => self.while_followers_are_cut_off(random, "", &server),
            Harm::Restart => {
                if random.bool() {
                    server.stop()
                } else {
                    server.crash()
                }
                pause(random, 700..1_000);
                server.resume();
            }
            Harm::Failover | Harm::Restore => return Some(self.replace(harm, &mut server, random)),
            Harm::LostLog => {
                let prune = "SELECT cascache.keep_up('', '0 s');".repeat(2);
                let losses = [&prune, "TRUNCATE cascache.log", "DELETE FROM cascache.log"];
                let loss = losses[random.usize(..losses.len())];
                self.while_followers_are_cut_off(random, loss, &server);
            }
            Harm::TriggerOff => {
                let harms =
                    ["ALTER TABLE rows DISABLE TRIGGER USER", "DROP SCHEMA cascache CASCADE"];
                // The second can lose a deadlock, and is then no harm.
                let _ = server.try_run(&server.url(), harms[random.usize(..harms.len())]);
                pause(random, 100..1_200);
                server.run(&self.schema);
            }
        }
        None
    }

    fn while_followers_are_cut_off(&self, random: &mut Rng, last_act: &str, server: &Postgres) {
        self.to_followers.set(if random.bool() { Traffic::Silent } else { Traffic::Refused });
        pause(random, 900..1_500);
        server.run(last_act);
        self.to_followers.set(Traffic::Flowing);
    }

    /// Another server takes its place, which lacks its latest writes and has others.
    fn replace(&self, harm: Harm, server: &mut Postgres, random: &mut Rng) -> Rewrite {
        let next = if harm == Harm::Failover { server.standby() } else { server.backup() };
        next.stop();
        pause(random, 300..600);
        server.crash();
        pause(random, 700..1_000);
        next.resume();
        if harm == Harm::Failover {
            next.run_as_admin("SELECT pg_promote()");
        }
        let revision = now().as_nanos() as u64;
        // Its ids overtake the old server's, so that only the epoch shows what has happened.
        let use_ids = "SELECT pg_current_xact_id();".repeat(500);
        next.run(&format!("UPDATE rows SET revision = {revision}; {use_ids}"));
        let due = now() + MAX_LAG;
        self.to_application.redirect(next.port());
        self.to_followers.redirect(next.port());
        *server = next;
        Rewrite { revision, due }
    }
}
