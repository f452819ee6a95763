//! A link of its own to each primary, for a tool that examines servers which may be unfit.

use std::fmt;
use std::sync::Arc;

use cascache_core::Error;

use super::router::Router;
use crate::client::{Command, Reply};
use crate::transport::link::{Context, DialFor, Link};
use crate::transport::primary::Primary;

/// The way to one primary.
pub struct Console {
    context: Arc<Context>,
    primary: Arc<Primary>,
    link: Option<Link>,
}

impl Router {
    pub(crate) async fn consoles(&self) -> Result<Vec<Console>, Error> {
        self.topology.discovered().await;
        let console =
            |primary| Console { context: Arc::clone(&self.topology.context), primary, link: None };
        Ok(self.topology.owners()?.into_iter().map(console).collect())
    }
}

impl Console {
    /// Its host and port.
    pub fn address(&self) -> String {
        self.primary.address.to_string()
    }

    /// What `connect` makes of this server.
    pub async fn verdict(&self) -> Result<(), Error> {
        self.primary.ready().await
    }

    /// The server's reply to `command`.
    pub async fn ask(&mut self, command: Command) -> Result<Reply, Error> {
        let link = match self.link.take() {
            Some(link) => link,
            None => self.context.dialer.open(&self.primary.address, DialFor::Data).await?,
        };
        let reply = link.send(vec![command]).await?.swap_remove(0);
        self.link = Some(link);
        Ok(reply)
    }
}

impl fmt::Debug for Console {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Console").field(&self.primary.address).finish()
    }
}
