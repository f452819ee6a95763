//! The commands that the manual's ACL grants, and a script that asks which of them the user lacks.

use cascache_redis::client::{Command, Reply};

/// What a command is needed for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    Cache,
    Cluster,
    Near,
    /// Without them a near cache works, but each invalidation is slow.
    Pushes,
    State,
}

/// Each with arguments that have the right keys in the right places: a record, a board or state.
const COMMANDS: [(Use, &[&str]); 5] = [
    (
        Use::Cache,
        &[
            "ping",
            "time",
            "scan 0",
            "eval x 1 RECORD",
            "evalsha x 1 RECORD",
            "get RECORD",
            "mget RECORD",
            "getrange RECORD 0 1",
            "set RECORD x",
            "setrange RECORD 0 x",
            "del RECORD",
            "exists BOARD",
            "pttl RECORD",
            "pexpire RECORD 1",
        ],
    ),
    (Use::Cluster, &["cluster slots", "cluster nodes", "asking"]),
    (Use::Near, &["hget BOARD x", "hmget BOARD x", "hset BOARD x x"]),
    (Use::Pushes, &["subscribe BOARD", "publish BOARD x"]),
    (
        Use::State,
        &[
            "type STATE",
            "append STATE x",
            "incrby STATE 1",
            "persist STATE",
            "pexpireat STATE 1",
            "zadd STATE 1 x",
            "zrem STATE x",
            "zcard STATE",
            "zcount STATE 0 1",
            "zscore STATE x",
            "zrange STATE 0 1",
            "zremrangebyscore STATE 0 1",
        ],
    ),
];

/// ARGV has each command's number of words, and then those. It returns 1 for each that is allowed.
const SCRIPT: &str = "local allowed, at = {}, 1
while at <= #ARGV do
  local last = at + ARGV[at]
  allowed[#allowed + 1] = redis.acl_check_cmd(unpack(ARGV, at + 1, last)) and 1 or 0
  at = last + 1
end
return allowed";

fn commands() -> impl Iterator<Item = (Use, &'static str)> {
    COMMANDS
        .into_iter()
        .flat_map(|(purpose, commands)| commands.iter().map(move |it| (purpose, *it)))
}

/// `ACL DRYRUN` would need an administrator.
pub(super) fn question(namespace: &str) -> Command {
    let name = format!("{}:{namespace}", namespace.len());
    let word = |word: &str| match word {
        "RECORD" => format!("cas:v1:gen:{name}:key"),
        "BOARD" => format!("cas:v1:board:{name}"),
        "STATE" => format!("cas:v1:state:{{00}}:v:{name}:key"),
        word => word.to_owned(),
    };
    let mut args = vec![SCRIPT.to_owned(), "0".to_owned()];
    for (_, command) in commands() {
        args.push(command.split(' ').count().to_string());
        args.extend(command.split(' ').map(word));
    }
    Command::new("EVAL", args)
}

/// The ACL rules that are lacking, or `None` if the server could not tell.
pub(super) fn lacking(answer: &Reply) -> Option<Vec<(Use, String)>> {
    let Reply::Array(allowed) = answer else { return None };
    let rule = |command: &str| match command.split_once(' ') {
        Some(("cluster", subcommand)) => format!("+cluster|{subcommand}"),
        Some((name, _)) => format!("+{name}"),
        None => format!("+{command}"),
    };
    let denied = commands().zip(allowed).filter(|(_, allowed)| **allowed != Reply::Int(1));
    Some(denied.map(|((purpose, command), _)| (purpose, rule(command))).collect())
}
