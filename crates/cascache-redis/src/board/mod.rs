//! The board of a namespace: where near nodes hold their leases and writers log invalidations.

mod format;
mod wait;

use std::time::Duration;

use cascache_core::backend::{Scope, Token, Ttl};
use cascache_core::{Bytes, Error};

pub use self::format::decode_any;
pub(crate) use self::format::{Change, Position, Push, board_name};
pub(crate) use self::wait::{Role, announce};
use crate::client::Reply;
use crate::transport::{Arg, Op, Router, Script, number, unexpected};

/// A board is bounded, and invalidations must reach it on a full server too.
macro_rules! script {
    ($file:literal) => {
        Script::new(concat!(
            "#!lua flags=allow-oom\n",
            include_str!("lua/board.lua"),
            include_str!($file)
        ))
    };
}

static RENEW: Script = script!("lua/renew.lua");
static ANNOUNCE: Script = script!("lua/announce.lua");
static STATUS: Script = script!("lua/status.lua");
static LEAVE: Script = script!("lua/leave.lua");

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keeps {
    Copies,
    Nothing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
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
}

pub(crate) struct Board<'a> {
    router: &'a Router,
    name: Bytes,
}

impl<'a> Board<'a> {
    pub(crate) fn of(router: &'a Router, scope: &Scope) -> Self {
        Self { router, name: board_name(scope).into() }
    }

    pub(crate) async fn renew(
        &self,
        node: Token,
        lease: Duration,
        at: Option<Position>,
        keeps: Keeps,
    ) -> Result<Renewal, Error> {
        let epoch = at.map_or(word(""), |at| at.epoch.into());
        let seq = number(at.map_or(0, |at| at.seq)).into();
        let keeps = word(if keeps == Keeps::Copies { "copies" } else { "none" });
        let reply = self
            .run(&RENEW, [Arg::Identity(node), Ttl::new(lease).into(), epoch, seq, keeps])
            .await?;
        let (last, entries) = position_and_more(&reply)?;
        let entry = |entry: &Reply| {
            if let Reply::Bytes(entry) = entry { Some(entry.clone()) } else { None }
        };
        let entries = match entries {
            Reply::Array(entries) => entries.iter().map(entry).collect(),
            _ => None,
        };
        Ok(Renewal { last, entries })
    }

    /// Logs `change`. Returns its position, and how long the leases granted before it may last.
    pub(crate) async fn append(
        &self,
        change: &Change<'_>,
        role: &Role,
    ) -> Result<(Position, Duration), Error> {
        let role = word(if let Role::Guest = role { "guest" } else { "member" });
        let reply = self.run(&ANNOUNCE, [change.encode().into(), role]).await?;
        let (position, wait) = position_and_more(&reply)?;
        Ok((position, Duration::from_millis(wait.clone().into_int()?.unsigned_abs())))
    }

    pub(crate) async fn status(&self, entry: Position) -> Result<Status, Error> {
        Ok(
            match self
                .run(&STATUS, [entry.epoch.into(), number(entry.seq).into()])
                .await?
                .into_int()?
            {
                0 => Status::AppliedByAll,
                1 => Status::AwaitingNode,
                _ => Status::Unknown,
            },
        )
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

fn word(word: &'static str) -> Arg {
    Bytes::from(word).into()
}

fn position_and_more(reply: &Reply) -> Result<(Position, &Reply), Error> {
    if let [_, Reply::Bytes(epoch), Reply::Int(seq), more] = reply.as_slice()
        && let (Ok(epoch), Ok(seq)) = (epoch[..].try_into(), u64::try_from(*seq))
    {
        return Ok((Position::new(epoch, seq), more));
    }
    Err(unexpected(reply))
}
