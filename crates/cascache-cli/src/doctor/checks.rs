//! What the facts mean for the cache, and the cure for each that is bad.

use std::time::Duration;

use cascache_redis::client::Reply;

use super::acl::{self, Use};
use super::facts::{Facts, refusal};
use super::finding::{Finding, failure, fine, warning};
use crate::args::Stamps;

/// Beyond this, a hit costs more than most queries of a database nearby.
const SLOW_ROUND_TRIP: Duration = Duration::from_millis(10);

pub(super) fn version(facts: &Facts) -> Finding {
    let (Some(server), Some(version)) = (facts.hello.get("server"), facts.hello.get("version"))
    else {
        return failure(
            "no answer to HELLO",
            "connect to a primary of Redis 7 or Valkey, with no proxy in between",
        );
    };
    match version.split('.').next().and_then(|major| major.parse().ok()) {
        Some(7_u32..) => fine(format!("{server} {version}")),
        _ => failure(format!("{server} {version}"), "upgrade to Redis 7 or Valkey"),
    }
}

pub(super) fn info(facts: &Facts, stamps: Stamps) -> Finding {
    let id =
        facts.info("master_replid").filter(|id| id.bytes().take(16).any(|digit| digit != b'0'));
    let (found, cure) = match (&facts.info, id) {
        (Err(refusal), _) => (format!("INFO is refused ({refusal})"), "grant `+info`"),
        (Ok(_), None) => ("INFO has no real `master_replid`".into(), "use a service that has one"),
        (Ok(_), Some(_)) if stamps == Stamps::Checked => {
            return fine("restarts and failovers will be noticed");
        }
        (Ok(_), Some(_)) => (
            "the replication id is ignored".into(),
            "do without `--allow-stale-after-failover` if you can",
        ),
    };
    match stamps {
        Stamps::Checked => failure(
            found,
            format!("{cure}, or accept the risk with `--allow-stale-after-failover`"),
        ),
        Stamps::Ignored => {
            warning(format!("{found}, so a restart or a failover can bring old values back"), cure)
        }
    }
}

pub(super) fn scripts(facts: &Facts) -> Finding {
    match (&facts.script, &facts.script_with_flags) {
        (Reply::Int(_), Reply::Int(_)) => fine("Lua scripts run"),
        (Reply::Int(_), _) => warning(
            "scripts run, but not with `#!lua` flags, so a full server may refuse holds and near invalidations",
            "keep it below its memory limit",
        ),
        (other, _) => failure(
            format!("EVAL is refused ({})", refusal(other)),
            "enable scripts, and grant `+eval +evalsha`",
        ),
    }
}

pub(super) fn acl(facts: &Facts) -> Finding {
    let Some(mut lacking) = acl::lacking(&facts.acl) else {
        let found = format!("cannot be checked ({})", refusal(&facts.acl));
        return warning(found, "compare the user's rules with cascache's docs/production.md");
    };
    lacking.retain(|(purpose, _)| *purpose != Use::Cluster || facts.is_cluster());
    let rules: Vec<_> = lacking.iter().map(|(_, rule)| &**rule).collect();
    let cure = format!("grant `{}`, with `~cas:v1:* &cas:v1:board:*`", rules.join(" "));
    match lacking.first() {
        None => fine("all that cascache needs is allowed"),
        Some((Use::Cache | Use::Cluster, _)) => {
            failure("the user lacks what every cache needs", cure)
        }
        Some((Use::Near, _)) => warning("the user lacks what a near cache needs", cure),
        Some((Use::Pushes, _)) => warning("near invalidations will be slow, with no pushes", cure),
        Some((Use::State, _)) => warning("the user lacks what state needs", cure),
    }
}

pub(super) fn eviction(facts: &Facts) -> Finding {
    let bytes = |field| facts.info(field).and_then(|bytes| bytes.parse::<u64>().ok());
    match (facts.info("maxmemory_policy"), bytes("maxmemory"), bytes("used_memory")) {
        (None, ..) => warning(
            "the server does not tell its policy",
            "any is safe for caches; state needs `noeviction`",
        ),
        (Some(policy), None | Some(0), _) => fine(format!("{policy}, with no `maxmemory`")),
        (Some("noeviction"), limit, used) if used >= limit => warning(
            "the server is full, so nothing new is cached",
            "raise `maxmemory`, or shorten TTLs",
        ),
        (Some("noeviction"), ..) => fine("noeviction"),
        (Some(policy), ..) => fine(format!(
            "{policy}: safe for caches, though it can drop holds and state. It can also drop a tag \
             that near nodes use all the time, since their hits never reach Redis; all that \
             depends on the tag then reloads"
        )),
    }
}

/// What bounds how long a primary is read after it has been replaced.
pub(super) fn failover(facts: &Facts) -> Finding {
    let unknown = |settings: &str| {
        warning(
            "the server does not tell its settings",
            format!("check {settings} with the provider"),
        )
    };
    if facts.is_cluster() {
        return match (
            facts.setting("cluster-allow-reads-when-down"),
            facts.setting("cluster-node-timeout"),
        ) {
            (Some("yes"), _) => warning(
                "a primary that is cut off goes on serving",
                "turn `cluster-allow-reads-when-down` off",
            ),
            (_, Some(timeout)) => fine(format!(
                "a primary that is cut off stops after {timeout} ms (`cluster-node-timeout`)"
            )),
            (_, None) => unknown("`cluster-node-timeout` and `cluster-allow-reads-when-down`"),
        };
    }
    // INFO has this field only while both settings are on.
    let needs_replicas = facts.info("min_slaves_good_slaves").is_some();
    match (needs_replicas, facts.setting("min-replicas-max-lag"), facts.info("connected_slaves")) {
        (true, Some(lag), _) => {
            fine(format!("a primary that is cut off stops after {lag} s (`min-replicas-max-lag`)"))
        }
        (true, None, _) => fine("a primary that is cut off stops after its `min-replicas-max-lag`"),
        (false, _, Some("0")) => fine("there is no replica that could replace it"),
        (false, _, Some(_)) => warning(
            "a primary that is cut off and replaced goes on serving, unless Sentinels are in the URL",
            "set `min-replicas-to-write 1` and a short `min-replicas-max-lag`",
        ),
        (false, _, None) => unknown("`min-replicas-to-write` and `min-replicas-max-lag`"),
    }
}

pub(super) fn round_trip(facts: &Facts) -> Finding {
    let found = format!("{:.2} ms from here", facts.round_trip.as_secs_f64() * 1e3);
    if facts.round_trip < SLOW_ROUND_TRIP {
        fine(found)
    } else {
        warning(found, "if the application is as far away, move it closer or use `near`")
    }
}
