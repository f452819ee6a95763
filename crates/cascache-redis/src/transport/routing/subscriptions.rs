//! Subscriptions. All the channels of one primary share one socket.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use cascache_core::internal::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::task::AbortHandle;
use tokio::time::sleep;

use super::topology::Topology;
use crate::client::Channels;
use crate::config::Address;
use crate::transport::Backoff;
use crate::transport::link::{Context, DialFor};

/// A younger socket is not blamed for a missed message, since it may still be subscribing.
const START_UP: Duration = Duration::from_millis(500);

pub(crate) type Handler = Arc<dyn Fn(&[u8]) + Send + Sync>;
type Handlers = Mutex<HashMap<String, Vec<Handler>>>;

#[derive(Default)]
pub(super) struct Subscribers(Mutex<HashMap<Address, Weak<Subscriber>>>);

/// One socket, which closes with its last subscription.
struct Subscriber {
    /// For each channel that the socket is subscribed to.
    handlers: Arc<Handlers>,
    new_channels: mpsc::UnboundedSender<String>,
    task: AbortHandle,
    opened: Instant,
}

struct Subscription<'a> {
    subscriber: Arc<Subscriber>,
    channel: &'a str,
    handler: &'a Handler,
}

impl Subscribers {
    /// Passes on the messages of `channel`, from the primary that owns the key of that name. It
    /// subscribes again when the socket is lost, or when it is told that a message was `missed`.
    pub(super) async fn listen(
        &self,
        topology: &Topology,
        channel: &str,
        handler: Handler,
        missed: &Notify,
    ) {
        let mut backoff = Backoff::after_failure();
        loop {
            let owner = topology.layout().owner(channel.as_bytes()).map(|it| it.address.clone());
            if let Ok(address) = owner {
                let subscriber = self.at(&topology.context, address);
                let subscription = Subscription::new(subscriber, channel, &handler);
                subscription.lost(missed).await;
                if subscription.subscriber.opened.elapsed() > START_UP {
                    backoff.reset();
                }
            }
            sleep(backoff.pause()).await;
        }
    }

    fn at(&self, context: &Arc<Context>, address: Address) -> Arc<Subscriber> {
        let mut all = self.0.lock();
        all.retain(|_, subscriber| subscriber.strong_count() > 0);
        let open =
            all.get(&address).and_then(Weak::upgrade).filter(|it| !it.new_channels.is_closed());
        open.unwrap_or_else(|| {
            let subscriber = Arc::new(Subscriber::open(Arc::clone(context), address.clone()));
            all.insert(address, Arc::downgrade(&subscriber));
            subscriber
        })
    }
}

impl Subscriber {
    fn open(context: Arc<Context>, address: Address) -> Self {
        let handlers = Arc::<Handlers>::default();
        let (new_channels, channels) = Channels::new();
        let runtime = context.runtime.clone();
        let by_channel = Arc::clone(&handlers);
        let task = runtime.spawn(async move {
            let on_message = |channel: &str, message: &[u8]| {
                by_channel
                    .lock()
                    .get(channel)
                    .into_iter()
                    .flatten()
                    .for_each(|handle| handle(message));
            };
            context.dialer.listen(&address, DialFor::Data, channels, &on_message).await;
        });
        Self { handlers, new_channels, task: task.abort_handle(), opened: Instant::now() }
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl<'a> Subscription<'a> {
    fn new(subscriber: Arc<Subscriber>, channel: &'a str, handler: &'a Handler) -> Self {
        let subscribe = || {
            let _ = subscriber.new_channels.send(channel.to_owned());
            Vec::new()
        };
        let mut handlers = subscriber.handlers.lock();
        handlers.entry(channel.to_owned()).or_insert_with(subscribe).push(Arc::clone(handler));
        drop(handlers);
        Self { subscriber, channel, handler }
    }

    async fn lost(&self, missed: &Notify) {
        let Subscriber { new_channels, task, opened, .. } = &*self.subscriber;
        loop {
            tokio::select! {
                () = new_channels.closed() => return,
                () = missed.notified() => if opened.elapsed() > START_UP {
                    task.abort();
                }
            }
        }
    }
}

impl Drop for Subscription<'_> {
    /// The ACL that cascache asks for has no `UNSUBSCRIBE`. So once most of a socket's channels are
    /// unwanted, it is replaced.
    fn drop(&mut self) {
        let mut handlers = self.subscriber.handlers.lock();
        if let Some(of_channel) = handlers.get_mut(self.channel) {
            of_channel.retain(|other| !Arc::ptr_eq(other, self.handler));
        }
        if 2 * handlers.values().filter(|of_channel| of_channel.is_empty()).count() > handlers.len()
        {
            self.subscriber.task.abort();
        }
    }
}
