//! The requests that wait for one primary, and which of them travel next.

use std::collections::{HashSet, VecDeque};
use std::future::poll_fn;
use std::task::Poll;

use cascache_core::Bytes;
use tokio::sync::mpsc::Receiver;

use super::window::Room;
use crate::transport::request::{MAX_WEIGHT, Request};

/// How many heavy requests are searched for those that ask for the same values.
const LOOKAHEAD: usize = 1_024;

pub(super) struct Queues {
    light: Receiver<Request>,
    heavy: Receiver<Request>,
    /// The front of the heavy queue, taken out to be searched.
    next_heavy: VecDeque<Request>,
}

impl Queues {
    pub(crate) fn new(light: Receiver<Request>, heavy: Receiver<Request>) -> Self {
        Self { light, heavy, next_heavy: VecDeque::new() }
    }

    /// Whether the primary has been dropped.
    pub(crate) fn is_closed(&self) -> bool {
        self.light.is_closed()
    }

    pub(super) fn has_light_requests(&self) -> bool {
        !self.light.is_empty()
    }

    /// The next request that there is `room` for, or `None` once the primary has been dropped.
    pub(crate) async fn next(&mut self, room: Room) -> Option<Request> {
        poll_fn(|context| match self.light.poll_recv(context) {
            Poll::Pending if room == Room::Any => match self.next_heavy.pop_front() {
                None => self.heavy.poll_recv(context),
                heavy => Poll::Ready(heavy),
            },
            light => light,
        })
        .await
    }

    /// A pipeline's worth of requests, less those whose callers have gone.
    pub(crate) fn batch(&mut self, first: Request, room: Room) -> Vec<Request> {
        let mut weight = first.weight();
        let mut requests = vec![first];
        while weight < MAX_WEIGHT
            && let Ok(request) = self.light.try_recv()
        {
            weight += request.weight();
            requests.push(request);
        }
        if room == Room::Any {
            self.add_heavy(&mut requests, weight);
        }
        requests.retain(|request| !request.done.is_closed());
        requests
    }

    fn add_heavy(&mut self, requests: &mut Vec<Request>, mut weight: usize) {
        while self.next_heavy.len() < LOOKAHEAD
            && let Ok(request) = self.heavy.try_recv()
        {
            self.next_heavy.push_back(request);
        }
        // However many light requests keep coming, they leave room for one heavy one.
        if requests.len() > 1 {
            weight = weight.min(MAX_WEIGHT - 1);
        }
        while let Some(request) = self.next_heavy.pop_front_if(|_| weight < MAX_WEIGHT) {
            weight += request.weight();
            requests.push(request);
        }
        if self.next_heavy.is_empty() {
            return;
        }
        // A pipeline names each key once, so those who want nothing else ride along for free.
        let fetched: HashSet<_> = requests.iter().flat_map(keys_read).flatten().cloned().collect();
        for request in std::mem::take(&mut self.next_heavy) {
            if keys_read(&request).all(|key| key.is_some_and(|key| fetched.contains(key))) {
                requests.push(request);
            } else {
                self.next_heavy.push_back(request);
            }
        }
    }
}

/// For each call its key, if it is a read of one value.
fn keys_read(request: &Request) -> impl Iterator<Item = Option<&Bytes>> {
    request.calls.iter().map(|call| (call.op.values() == 1).then_some(&call.op.key))
}
