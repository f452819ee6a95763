//! The faults, and for each the evidence that it really happened.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use cascache_testkit::servers::{Cluster, Proxy, Sentinel, Server, Traffic};
use fastrand::Rng;

use fleet::{Build, Duty, Fleet, Job, Tally, Topology, Totals, Workload};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    None,
    Eviction,
    FlushAll,
    ScriptFlush,
    MaxMemory,
    Cut,
    Delay,
    LostReplies,
    FrozenServer,
    Rollback,
    SentinelFailover,
    ClusterFailover,
    Resharding,
    KilledClients,
    FrozenNode,
}

impl Fault {
    pub(super) const ALL: [Self; 15] = [
        Self::None,
        Self::Eviction,
        Self::FlushAll,
        Self::ScriptFlush,
        Self::MaxMemory,
        Self::Cut,
        Self::Delay,
        Self::LostReplies,
        Self::FrozenServer,
        Self::Rollback,
        Self::SentinelFailover,
        Self::ClusterFailover,
        Self::Resharding,
        Self::KilledClients,
        Self::FrozenNode,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Eviction => "eviction pressure",
            Self::FlushAll => "FLUSHALL",
            Self::ScriptFlush => "SCRIPT FLUSH",
            Self::MaxMemory => "maxmemory, noeviction",
            Self::Cut => "cut connections",
            Self::Delay => "delayed replies",
            Self::LostReplies => "lost replies",
            Self::FrozenServer => "frozen server",
            Self::Rollback => "kill -9, older snapshot",
            Self::SentinelFailover => "Sentinel failover, lagging replica",
            Self::ClusterFailover => "Cluster failover, lagging replica",
            Self::Resharding => "live resharding",
            Self::KilledClients => "clients killed",
            Self::FrozenNode => "node frozen by SIGSTOP",
        }
    }

    pub(super) fn workload(self) -> Workload {
        match self {
            Self::KilledClients => Workload::HeldWrites,
            Self::Rollback | Self::SentinelFailover | Self::ClusterFailover => Workload::KeyByKey,
            _ => Workload::Mixed,
        }
    }

    /// Runs a fleet for `warm_up`, then through this fault for about `length`. Returns what it
    /// recorded, and how often the fault was seen to take effect.
    pub(super) fn inflict(
        self,
        job: Job,
        members: &[(Build, Duty)],
        warm_up: Duration,
        length: Duration,
    ) -> Result<(Totals, u64)> {
        let mut dice = Dice { random: Rng::with_seed(job.seed), length, topology: job.topology };
        let start = |url: String| {
            let fleet = Fleet::of(job.at(url), members)?;
            // On a new board, invalidations wait out its first two seconds.
            sleep(if job.topology == Topology::Near {
                Duration::from_millis(2_200)
            } else {
                warm_up
            });
            anyhow::Ok(fleet)
        };
        let left_behind =
            |fleet: Fleet| fleet.finish().map(|totals| (totals.of(Tally::Foreign), totals));
        let (fired, totals) = match self {
            Self::SentinelFailover => {
                let sentinel = Sentinel::start();
                let fleet = start(sentinel.url())?;
                sentinel.fail_over_to_lagging_replica(|| dice.pause(300..600));
                dice.recover();
                left_behind(fleet)?
            }
            Self::ClusterFailover => {
                let cluster = Cluster::start();
                let fleet = start(cluster.url())?;
                cluster.fail_over_to_lagging_replica(|| dice.pause(300..600));
                dice.recover();
                left_behind(fleet)?
            }
            Self::Resharding => {
                let cluster = Cluster::start();
                let fleet = start(cluster.url())?;
                dice.repeat(|dice| dice.move_a_slot_and_back(&cluster));
                (cluster.primaries().iter().map(|node| errors(node, "ASK")).sum(), fleet.finish()?)
            }
            Self::Cut | Self::Delay | Self::LostReplies => {
                let server = Server::start();
                let proxy = Proxy::start(&server);
                let fleet = start(proxy.url())?;
                (dice.repeat(|dice| self.disturb(&proxy, &server, dice)), fleet.finish()?)
            }
            Self::KilledClients | Self::FrozenNode => {
                let server = Server::start();
                let mut fleet = start(server.url())?;
                if job.workload == Workload::Followed {
                    (self.harm_each(&mut fleet, &mut dice)?, fleet.finish()?)
                } else {
                    let kills = self.harm(&mut fleet, &server, &mut dice)?;
                    let totals = fleet.finish()?;
                    let is_freeze = self == Self::FrozenNode;
                    (if is_freeze { totals.of(Tally::PeerWaits) } else { kills }, totals)
                }
            }
            _ => {
                let server = Server::start();
                let fleet = start(server.url())?;
                let fired = dice.repeat(|dice| self.strike(&server, dice));
                let totals = fleet.finish()?;
                match self {
                    Self::FrozenServer => (totals.of(Tally::Errors), totals),
                    Self::Rollback => (totals.of(Tally::Foreign), totals),
                    _ => (fired, totals),
                }
            }
        };
        Ok((totals, fired))
    }

    fn strike(self, server: &Server, dice: &mut Dice) -> u64 {
        let limit = |policy, bytes: u64| {
            server.run(&[
                "CONFIG",
                "SET",
                "maxmemory-policy",
                policy,
                "maxmemory",
                &bytes.to_string(),
            ])
        };
        let fired = match self {
            Self::Eviction => {
                limit("allkeys-lru", number(server, "used_memory") - 30_000);
                dice.pause(100..300);
                limit("allkeys-lru", 0);
                number(server, "evicted_keys")
            }
            Self::FlushAll => {
                let keys = server.run(&["DBSIZE"]).parse().unwrap_or(0);
                server.run(&["FLUSHALL"]);
                dice.let_the_board_age();
                keys
            }
            Self::ScriptFlush => {
                server.run(&["CONFIG", "RESETSTAT"]);
                server.run(&["SCRIPT", "FLUSH"]);
                dice.pause(50..100);
                errors(server, "NOSCRIPT")
            }
            Self::MaxMemory => {
                limit("noeviction", 1);
                dice.pause(200..500);
                limit("noeviction", 0);
                errors(server, "OOM")
            }
            Self::FrozenServer => {
                server.freeze();
                dice.pause(700..1_500);
                server.thaw();
                dice.pause(800..1_200);
                0
            }
            Self::Rollback => {
                server.run(&["SAVE"]);
                dice.pause(300..700);
                server.restart();
                dice.pause(500..700);
                dice.let_the_board_age();
                0
            }
            _ => 1,
        };
        dice.pause(200..600);
        fired
    }

    fn disturb(self, proxy: &Proxy, server: &Server, dice: &mut Dice) -> u64 {
        let trips = proxy.round_trips();
        let connections = number(server, "total_connections_received");
        proxy.set(match self {
            Self::Cut if dice.random.bool() => Traffic::Refused,
            Self::Cut => Traffic::Silent,
            Self::Delay => Traffic::Delayed(Duration::from_millis(dice.random.u64(5..80))),
            _ => Traffic::NextReplyLost,
        });
        dice.pause(match self {
            Self::Cut => 600..1_300,
            Self::Delay => 200..600,
            _ => 10..30,
        });
        let delayed = proxy.round_trips() - trips;
        proxy.set(Traffic::Flowing);
        dice.pause(if self == Self::LostReplies { 10..30 } else { 600..900 });
        // One of the new connections is the one that asks.
        if self == Self::Delay {
            delayed as u64
        } else {
            number(server, "total_connections_received") - connections - 1
        }
    }

    /// Returns how many holds were found after a kill.
    fn harm(self, fleet: &mut Fleet, server: &Server, dice: &mut Dice) -> Result<u64> {
        let count_holds = "local holds = 0
            for _, key in ipairs(redis.call('KEYS', 'cas:v1:gen:*')) do
              if redis.call('GETRANGE', key, 2, 2) == 'H' and redis.call('PTTL', key) < 3900 then holds = holds + 1 end
            end
            return holds";
        let end = Instant::now() + dice.length;
        let mut orphaned_holds = 0;
        // A kill may miss every write, so it goes on until one has not.
        while Instant::now() < end
            || (self == Self::KilledClients
                && orphaned_holds == 0
                && Instant::now() < end + 5 * dice.length)
        {
            self.harm_one(fleet, dice.random.usize(..fleet.size()), dice)?;
            orphaned_holds += server.run(&["EVAL", count_holds, "0"]).parse::<u64>()?;
        }
        Ok(orphaned_holds)
    }

    /// Harms every process in turn, and so whichever drains the log. Returns how many.
    fn harm_each(self, fleet: &mut Fleet, dice: &mut Dice) -> Result<u64> {
        for victim in 0..fleet.size() {
            self.harm_one(fleet, victim, dice)?;
            dice.pause(1_000..1_200);
        }
        Ok(fleet.size() as u64)
    }

    fn harm_one(self, fleet: &mut Fleet, victim: usize, dice: &mut Dice) -> Result<()> {
        match self {
            Self::FrozenNode => {
                fleet.freeze(victim, Duration::from_millis(dice.random.u64(1_200..1_800)))?
            }
            _ => fleet.replace(victim)?,
        }
        dice.pause(if dice.topology == Topology::Near { 1_100..1_500 } else { 200..500 });
        Ok(())
    }
}

/// The seeded timing of faults.
struct Dice {
    random: Rng,
    length: Duration,
    topology: Topology,
}

impl Dice {
    fn pause(&mut self, millis: std::ops::Range<u64>) {
        sleep(Duration::from_millis(self.random.u64(millis)));
    }

    /// Else a near cache would spend the whole run waiting on young boards, and confirm no write.
    fn let_the_board_age(&mut self) {
        if self.topology == Topology::Near {
            self.pause(2_200..2_600);
        }
    }

    fn recover(&mut self) {
        self.let_the_board_age();
        sleep(self.length);
    }

    fn repeat(&mut self, mut fault: impl FnMut(&mut Self) -> u64) -> u64 {
        let end = Instant::now() + self.length;
        let mut fired = 0;
        while Instant::now() < end {
            fired += fault(self);
        }
        fired
    }

    /// The slot of a hot key, or now and then that of the board.
    fn move_a_slot_and_back(&mut self, cluster: &Cluster) -> u64 {
        let key = match self.random.u8(..12) {
            0 => "cas:v1:board:3:row".to_owned(),
            hot => format!("cas:v1:gen:3:row:{}", hot - 1),
        };
        let (slot, home) = cluster.slot_of(&key);
        let away = (home + self.random.usize(1..3)) % 3;
        for (from, to) in [(home, away), (away, home)] {
            cluster.move_slot(slot, from, to, || self.pause(20..60));
            self.pause(20..60);
        }
        1
    }
}

fn number(server: &Server, field: &str) -> u64 {
    server.info(field).trim_start_matches("count=").parse().unwrap_or(0)
}

fn errors(server: &Server, code: &str) -> u64 {
    number(server, &format!("errorstat_{code}"))
}
