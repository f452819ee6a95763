//! The board of a namespace: where near nodes hold their leases and writers log invalidations.

mod format;
mod listing;
mod wait;

use std::time::{Duration, Instant};

use cascache_core::backend::{Scope, Token, Ttl};
use cascache_core::internal::sleep;
use cascache_core::{Bytes, Error};

pub use self::format::decode_any;
use self::format::split_entries;
pub(crate) use self::format::{Change, Position, Push, board_name};
pub use self::listing::{ListedNode, Listing};
pub(crate) use self::wait::{Appended, Member, Role};
use crate::client::{Command, Reply};
use crate::transport::{Arg, Op, Router, Script, number, unexpected};

/// No lease is longer. So once a board is this old, all leases from a lost board before it have ended.
/// It is part of the protocol. Also in `board.lua`.
pub(crate) const LONGEST_LEASE: Duration = Duration::from_secs(2);
/// How long a writer that is no node relies on its search for a board, in a Cluster.
pub(crate) const SEARCH_LASTS: Duration = Duration::from_millis(100);

/// The scripts may write on a full server: invalidations must get through, and a board stays small.
macro_rules! script {
    ($($file:literal),+) => {
        Script::new(concat!("#!lua flags=allow-oom\n", include_str!("lua/board.lua"), $(include_str!($file)),+))
    };
}

static RENEW: Script = script!("lua/nodes.lua", "lua/log.lua", "lua/renew.lua");
static LEAVE: Script = script!("lua/nodes.lua", "lua/leave.lua");
static APPEND: Script = script!("lua/append.lua").last_and_by_key();
static LIST: Script = script!("lua/list.lua");
static STATUS: Script = script!("lua/status.lua");

/// How a node renews.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Renewing {
    /// At once after each entry, which tells the writers who wait.
    Prompt,
    /// At a steady pace, whatever is logged.
    Paced,
    /// Only to keep the board alive, since it keeps no copies.
    Empty,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    AppliedByAll,
    AwaitingNode,
    /// The board is too young to list every node, or is another one by now.
    Unknown,
}

/// The board's reply to a renewal.
pub(crate) struct Renewal {
    pub(crate) last: Position,
    /// The entries that end at `last`, or `None` if some that the node lacks are gone.
    pub(crate) entries: Option<Vec<Bytes>>,
    pub(crate) nodes: usize,
    pub(crate) board_age: Duration,
    pub(crate) round_trip: Duration,
}

pub(crate) struct Board<'a> {
    router: &'a Router,
    name: Bytes,
}

impl<'a> Board<'a> {
    pub(crate) fn of(router: &'a Router, scope: &Scope) -> Self {
        Self { router, name: board_name(scope).into() }
    }

    pub(crate) async fn exists(&self) -> Result<bool, Error> {
        let exists = Op::plain(Command::new("EXISTS", [self.name.clone()]));
        Ok(self.router.run_one(exists).await?.into_int()? == 1)
    }

    pub(crate) async fn renew(
        &self,
        node: Token,
        lease: Duration,
        at: Option<Position>,
        renewing: Renewing,
    ) -> Result<Renewal, Error> {
        let epoch = at.map_or(Arg::EMPTY, |at| at.epoch.into());
        let seq = number(at.map_or(0, |at| at.seq)).into();
        let kind = match renewing {
            Renewing::Prompt => "prompt",
            Renewing::Paced => "paced",
            Renewing::Empty => "empty",
        };
        let sent = Instant::now();
        let reply = self
            .run(&RENEW, [Arg::Identity(node), Ttl::new(lease).into(), epoch, seq, kind.into()])
            .await?;
        let round_trip = sent.elapsed();
        let (last, [entries, Reply::Int(nodes), Reply::Int(age)]) = position_and_more(&reply)?
        else {
            return Err(unexpected(&reply));
        };
        let board_age = Duration::from_millis(age.unsigned_abs());
        // Some writer may not have found the board yet. The margin is for drifting clocks.
        let unknown_for = (SEARCH_LASTS * 6 / 5).saturating_sub(board_age);
        if self.router.is_sharded() && !unknown_for.is_zero() {
            sleep(unknown_for).await;
        }
        let entries = entries_in(entries);
        Ok(Renewal { last, entries, nodes: *nodes as usize, board_age, round_trip })
    }

    /// Logs `change`. Call it after the records are gone.
    pub(crate) async fn append(
        &self,
        change: &Change<'_>,
        role: &Role,
    ) -> Result<Vec<Appended>, Error> {
        let ops: Vec<_> =
            change.encode().into_iter().map(|entry| self.append_op(entry, role)).collect();
        self.router.run(ops).await.map(|answer| Appended::read(&answer?.reply)).collect()
    }

    /// The op that logs one entry. It runs after all others in its pipeline.
    pub(crate) fn append_op(&self, entry: Bytes, role: &Role) -> Op {
        let patience = match role {
            Role::Guest | Role::Operator => "guest".into(),
            Role::Member(member) => number(member.patience().as_millis() as u64),
        };
        Op::per_key(&APPEND, self.name.clone(), [Arg::FreshToken, entry.into(), patience.into()])
    }

    async fn status(&self, entry: Position) -> Result<Status, Error> {
        let status = self.run(&STATUS, [entry.epoch.into(), number(entry.seq).into()]).await?;
        Ok(match status.into_int()? {
            0 => Status::AppliedByAll,
            1 => Status::AwaitingNode,
            _ => Status::Unknown,
        })
    }

    pub(crate) async fn leave(&self, node: Token) -> Result<(), Error> {
        self.run(&LEAVE, [Arg::Identity(node)]).await?.into_int().map(drop)
    }

    async fn run<const N: usize>(
        &self,
        script: &'static Script,
        args: [Arg; N],
    ) -> Result<Reply, Error> {
        let args = [Arg::FreshToken].into_iter().chain(args);
        self.router.run_one(Op::eval(script, vec![self.name.clone()], args.collect())).await
    }
}

impl Appended {
    /// From the reply to an [`append_op`](Board::append_op).
    pub(crate) fn read(reply: &Reply) -> Result<Self, Error> {
        let (position, [Reply::Int(wait), Reply::Int(pushed)]) = position_and_more(reply)? else {
            return Err(unexpected(reply));
        };
        let leases_end = Instant::now() + Duration::from_millis(wait.unsigned_abs());
        Ok(Self { position, leases_end, was_pushed: *pushed == 1 })
    }
}

fn entries_in(reply: &Reply) -> Option<Vec<Bytes>> {
    let Reply::Array(strings) = reply else { return None };
    let mut entries = Vec::new();
    for string in strings {
        let Reply::Bytes(joined) = string else { return None };
        entries.extend(split_entries(joined));
    }
    Some(entries)
}

fn position_and_more(reply: &Reply) -> Result<(Position, &[Reply]), Error> {
    if let [_, Reply::Bytes(epoch), Reply::Int(seq), more @ ..] = reply.as_slice()
        && let (Ok(epoch), Ok(seq)) = (epoch[..].try_into(), u64::try_from(*seq))
    {
        return Ok((Position::new(epoch, seq), more));
    }
    Err(unexpected(reply))
}
