//! Opening links, with credentials that are valid just then.

use std::future::pending;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cascache_core::{Bytes, Error, ErrorKind};
use futures_util::FutureExt;
use tokio::time::{sleep, sleep_until};

use super::socket::{AnyClient, Link, OnMessage};
use super::{fitness, hints, inheritance, writability};
use crate::client::{Channels, Command, Reply, Server};
use crate::config::{Address, Options, Target};
use crate::transport::Backoff;
use crate::transport::request::unexpected;
use crate::transport::runtime::timeout_while_running;
use crate::transport::trace::{ConnectionEvent, trace};

/// Credentials that are about to expire are not asked for more often than this.
const SHORTEST_RENEWAL: Duration = Duration::from_millis(100);
const LONGEST_RENEWAL: Duration = Duration::from_secs(24 * 3_600);

/// Everything it takes to open a link.
pub(crate) struct Dialer {
    pub(crate) client: Arc<dyn AnyClient>,
    pub(crate) target: Target,
    pub(crate) options: Options,
}

/// What a server is dialed for.
#[derive(Clone, Copy)]
pub(crate) enum DialFor {
    Data,
    /// To ask where the primaries are.
    Directory,
}

/// A server with the credentials for it, and when those must be renewed.
struct Login {
    server: Server,
    renew_at: Option<Instant>,
}

impl Dialer {
    pub(crate) async fn open(&self, address: &Address, purpose: DialFor) -> Result<Link, Error> {
        let Login { server, renew_at } = self.login(address, purpose).await?;
        let limit = self.options.connect_timeout;
        let open = async |server: &Server| {
            let opened = timeout_while_running(limit, self.client.open(server)).await;
            opened.unwrap_or_else(|| {
                Err(Error::new(ErrorKind::Timeout, format!("no answer within {limit:?}")))
            })
        };
        let opened = match self.target.under_seed_name(&server) {
            None => open(&server).await,
            Some(named) => match open(&named).await {
                Err(first) if first.kind() == ErrorKind::Unavailable => {
                    let is_only_the_name = hints::is_about_the_name(&first);
                    open(&server)
                        .await
                        .map_err(|second| if is_only_the_name { second } else { first })
                }
                opened => opened,
            },
        };
        match opened {
            Ok(connection) => {
                Ok(Link::new(connection, server.address, self.options.timeout, renew_at))
            }
            Err(error) => Err(hints::explain(&self.target, address, error).await),
        }
    }

    /// A link to a server that is fit for use, and its reply to the identity probe.
    pub(crate) async fn open_primary(&self, address: &Address) -> Result<(Link, Reply), Error> {
        let mut link = self.open(address, DialFor::Data).await?;
        let questions = vec![
            Command::bare("HELLO"),
            fitness::script_probe(&self.target),
            writability::ping(),
            self.options.stamps.identity_probe(),
        ];
        let mut replies = self.ask_first(&link, address, questions).await?;
        fitness::check_hello(&replies[0], &self.target)
            .map_err(|error| link.with_address(error))?;
        self.check_writability(address, &replies[2]).await?;
        link.quirks = fitness::find_quirks(&link, &self.target, &replies[1]).await?;

        let identity = replies.swap_remove(3);
        link.first_identity = self.options.stamps.read_identity(&identity).ok();
        if link.may_need_replicas() {
            let replies = link.send(vec![writability::write_probe()]).await?;
            self.check_writability(address, &replies[0]).await?;
        }
        if self.target.is_cluster() && inheritance::is_possible(&identity) {
            let replies = link.send(vec![inheritance::question()]).await?;
            link.own_stamp = inheritance::own_stamp(&replies[0]);
        }
        Ok((link, identity))
    }

    async fn check_writability(&self, address: &Address, reply: &Reply) -> Result<(), Error> {
        match writability::check(reply) {
            Ok(()) => Ok(()),
            Err(refusal) => Err(hints::explain(&self.target, address, refusal).await),
        }
    }

    /// Ends when the server refuses writes. Its silence, or a link that fails, tells nothing.
    pub(crate) async fn watch_writability(&self, address: &Address) -> Error {
        let mut link = None;
        loop {
            sleep(writability::INTERVAL).await;
            if link.is_none() {
                link = self.open(address, DialFor::Data).await.ok();
            }
            let Some(open) = &link else { continue };
            match open.send(vec![writability::write_probe()]).await {
                Ok(replies) if replies[0].is_error("NOAUTH") => link = None,
                Ok(replies) => {
                    if let Err(refusal) = writability::check(&replies[0]) {
                        return open.with_address(refusal);
                    }
                }
                Err(_) => link = None,
            }
        }
    }

    /// Some clients learn only from their first command that a server has turned them away.
    pub(crate) async fn ask_first(
        &self,
        link: &Link,
        address: &Address,
        commands: Vec<Command>,
    ) -> Result<Vec<Reply>, Error> {
        match link.send(commands).await {
            Err(error) if error.kind() == ErrorKind::Unavailable => {
                let cause =
                    std::error::Error::source(&error).and_then(|it| it.downcast_ref::<Error>());
                Err(hints::explain(&self.target, address, cause.unwrap_or(&error).clone()).await)
            }
            replies => replies,
        }
    }

    /// Passes on the messages of `channels` until the socket is lost. A subscriber cannot log in
    /// again, so this also ends when its credentials are due.
    pub(crate) async fn listen(
        &self,
        address: &Address,
        purpose: DialFor,
        channels: Channels,
        on_message: OnMessage<'_>,
    ) {
        let Ok(Login { mut server, renew_at }) = self.login(address, purpose).await else { return };
        if let Some(named) = self.target.under_seed_name(&server)
            && let Some(Ok(_)) =
                timeout_while_running(self.options.connect_timeout, self.client.open(&named)).await
        {
            server = named;
        }
        tokio::select! {
            _ = self.client.listen(&server, channels, on_message) => {}
            () = until(renew_at) => {}
        }
    }

    /// Logs `link` in again each time that its credentials are due. Ends only if the link fails.
    pub(crate) async fn keep_logged_in(&self, link: &Link, address: &Address) -> Error {
        let mut due = link.renew_at;
        let mut backoff = Backoff::new(SHORTEST_RENEWAL, Duration::from_secs(5));
        loop {
            until(due).await;
            let renewed = match self.login(address, DialFor::Data).await {
                Ok(Login { server, renew_at }) => {
                    let words = server.username().into_iter().chain(server.password());
                    let auth = Command::new("AUTH", words.map(|word| Bytes::from(word.to_owned())));
                    match link.send_untimed(vec![auth]).await.as_deref() {
                        Ok([refusal @ Reply::Error(_)]) => Err(unexpected(refusal)),
                        Ok(_) => Ok(renew_at),
                        Err(error) => return error.clone(),
                    }
                }
                Err(error) => Err(error),
            };
            match renewed {
                Ok(renew_at) => {
                    due = renew_at;
                    backoff.reset();
                }
                // The old login holds until it expires.
                Err(error) => {
                    trace(address, ConnectionEvent::LoginFailed(&error));
                    sleep(backoff.pause()).await;
                }
            }
        }
    }

    async fn login(&self, address: &Address, purpose: DialFor) -> Result<Login, Error> {
        if let (DialFor::Directory, Some(server)) = (purpose, self.target.sentinel(address)) {
            return Ok(Login { server, renew_at: None });
        }
        let mut server = self.target.server(address);
        let Some(source) = &self.target.credential_source else {
            return Ok(Login { server, renew_at: None });
        };
        let asked = Instant::now();
        let limit = self.options.connect_timeout;
        let fetch = AssertUnwindSafe(async { source.0().await }).catch_unwind();
        let failed =
            |kind, how: &str| Error::new(kind, format!("the `credentials` callback {how}"));
        let fetched = match timeout_while_running(limit, fetch).await {
            Some(Ok(fetched)) => fetched?,
            Some(Err(_)) => return Err(failed(ErrorKind::Unavailable, "panicked")),
            None => {
                return Err(failed(
                    ErrorKind::Timeout,
                    &format!("took longer than the `connect_timeout` of {limit:?}"),
                ));
            }
        };
        server.credentials.username = fetched.username.or(server.credentials.username);
        server.credentials.password = fetched.password;
        let renew_at = fetched
            .expires_in
            .map(|time| asked + (time / 2).clamp(SHORTEST_RENEWAL, LONGEST_RENEWAL));
        Ok(Login { server, renew_at })
    }
}

async fn until(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time.into()).await,
        None => pending().await,
    }
}
