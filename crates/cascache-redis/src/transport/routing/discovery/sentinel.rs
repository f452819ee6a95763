//! Asking all the Sentinels of a URL which server is the primary.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cascache_core::internal::Mutex;
use cascache_core::{Error, ErrorKind};
use futures_util::future::select_all;
use tokio::time::{Instant, sleep};

use super::{Directory, await_next_look};
use crate::client::{Channels, Command};
use crate::config::Address;
use crate::transport::link::{Context, DialFor};
use crate::transport::routing::slots::ALL_SLOTS;
use crate::transport::routing::topology::Topology;
use crate::transport::runtime::timeout_while_running;

const INTERVAL: Duration = Duration::from_millis(500);
/// A Sentinel that takes this long to answer no longer confirms what it said before.
const SILENCE: Duration = Duration::from_secs(1);
/// How long a new connection waits for a majority before it follows those that have answered.
const FIRST_WAIT: Duration = Duration::from_millis(250);

pub(super) async fn follow(
    context: &Context,
    service: &str,
    topology: impl Fn() -> Option<Arc<Topology>>,
) {
    let seeds = &context.dialer.target.seeds;
    let votes = Mutex::new(Votes::new(seeds.len()));
    let start = Instant::now();
    // Returns `None` when the work is over.
    let count = |place: usize, vote: Vote| {
        let topology = topology()?;
        let mut votes = votes.lock();
        votes.votes[place] = vote;
        *context.confirmed_primary.lock() = votes.majority().cloned();
        if let Some(primary) = votes.decide(start.elapsed()) {
            topology.adopt(primary.map(|address| vec![(ALL_SLOTS, address)]));
        }
        Some(())
    };
    let polls = seeds.iter().enumerate().map(|(place, address)| {
        Box::pin(poll(context, Directory::at(address.clone()), service, move |vote| {
            count(place, vote)
        }))
    });
    tokio::select! {
        _ = select_all(polls) => {}
        () = listen_for_switches(context) => {}
    }
}

/// Asks one Sentinel again and again, until `count` returns `None`.
async fn poll(
    context: &Context,
    mut sentinel: Directory,
    service: &str,
    count: impl Fn(Vote) -> Option<()>,
) -> Option<()> {
    let mut requests = context.refresh_requests();
    let mut interval = FIRST_WAIT;
    loop {
        let mut answer = pin!(ask(context, &mut sentinel, service));
        let answer = match timeout_while_running(SILENCE, &mut answer).await {
            Some(answer) => answer,
            None => {
                count(Vote::Silent)?;
                answer.await
            }
        };
        count(answer.map_or_else(Vote::Failed, Vote::For))?;
        await_next_look(&mut requests, std::mem::replace(&mut interval, INTERVAL)).await;
    }
}

async fn ask(context: &Context, sentinel: &mut Directory, service: &str) -> Result<Address, Error> {
    let question =
        Command::new("SENTINEL", ["get-master-addr-by-name", service].map(str::to_owned));
    if let [host, port] = sentinel.ask(context, vec![question]).await?[0].as_slice()
        && let (Some(host), Some(Ok(port))) = (host.as_str(), port.as_str().map(str::parse))
    {
        return Ok(Address::new(host, port));
    }
    let message = format!(
        "the Sentinel at {} knows no service `{service}`; check `sentinelServiceName`",
        sentinel.address
    );
    Err(Error::new(ErrorKind::Config, message))
}

/// After a forced failover the old primary reports no fault, so only a Sentinel can tell.
async fn listen_for_switches(context: &Context) {
    let dialer = &context.dialer;
    let on_switch = |_: &str, _: &[u8]| context.refresh_topology();
    for sentinel in dialer.target.seeds.iter().cycle() {
        dialer
            .listen(sentinel, DialFor::Directory, Channels::only("+switch-master"), &on_switch)
            .await;
        sleep(2 * INTERVAL).await;
    }
}

#[derive(Clone)]
enum Vote {
    Silent,
    For(Address),
    Failed(Error),
}

/// What each Sentinel said last.
struct Votes {
    votes: Vec<Vote>,
    chosen: Option<Address>,
}

impl Votes {
    fn new(sentinels: usize) -> Self {
        Self { votes: vec![Vote::Silent; sentinels], chosen: None }
    }

    fn named(&self) -> impl DoubleEndedIterator<Item = &Address> {
        self.votes
            .iter()
            .filter_map(|vote| if let Vote::For(address) = vote { Some(address) } else { None })
    }

    fn count(&self, address: &Address) -> usize {
        self.named().filter(|named| *named == address).count()
    }

    fn majority(&self) -> Option<&Address> {
        self.named().find(|address| 2 * self.count(address) > self.votes.len())
    }

    /// The primary with the most votes, or the reason why there is none. `None` while it is too
    /// early to tell.
    fn decide(&mut self, waited: Duration) -> Option<Result<Address, Error>> {
        let all_have_voted = !self.votes.iter().any(|vote| matches!(vote, Vote::Silent));
        if self.chosen.is_none()
            && self.majority().is_none()
            && !all_have_voted
            && waited < FIRST_WAIT
        {
            return None;
        }
        // A tie changes nothing, and otherwise goes to the first in the URL.
        let rank =
            |address: &&Address| (self.count(address), self.chosen.as_ref() == Some(address));
        if let Some(winner) = self.named().rev().max_by_key(rank).cloned() {
            return Some(Ok(self.chosen.insert(winner).clone()));
        }
        match self.votes.last() {
            Some(Vote::Failed(error)) if all_have_voted => Some(Err(error.clone())),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The port that is followed, and the one that a majority confirms. Port 0 is silence.
    fn count(votes: &mut Votes, ports: [u16; 3], waited: Duration) -> (Option<u16>, Option<u16>) {
        let vote =
            |port| if port == 0 { Vote::Silent } else { Vote::For(Address::new("host", port)) };
        votes.votes = ports.map(vote).into();
        let followed = votes.decide(waited).map(|primary| primary.unwrap().port());
        (followed, votes.majority().map(Address::port))
    }

    #[test]
    fn the_most_votes_lead_but_only_a_majority_confirms() {
        let votes = &mut Votes::new(3);
        assert_eq!(count(votes, [1, 0, 0], Duration::ZERO), (None, None));
        assert_eq!(count(votes, [1, 0, 0], FIRST_WAIT), (Some(1), None));
        assert_eq!(count(votes, [1, 2, 2], FIRST_WAIT), (Some(2), Some(2)));
        assert_eq!(count(votes, [1, 2, 0], FIRST_WAIT), (Some(2), None));
        assert_eq!(count(votes, [0, 0, 0], FIRST_WAIT), (None, None));
    }
}
