//! How a writer that is no near node learns, on a sharded server, whether its namespace has a board.
//!
//! One primary would hold the board. To ask it at each invalidation would make it a hot spot, and let
//! its silence delay the keys of all the others. So one search serves for [`SEARCH_LASTS`], and nodes
//! keep no copies until their board is older than that.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cascache_core::backend::Scope;
use cascache_core::internal::timeout_at;
use cascache_core::{Error, ErrorKind};
use tokio::sync::watch;

use super::backend::Shared;
use super::searches::{Search, SearchState};
use crate::board::{Board, Change, Role, SEARCH_LASTS};

impl Shared {
    /// Call it before the records are deleted, so that a search can run meanwhile. Await it afterwards:
    /// only a search that is still recent then shows that no node has copied them.
    pub(super) fn search_for_board<'a>(
        self: &'a Arc<Self>,
        scope: &'a Scope,
    ) -> impl Future<Output = Result<bool, Error>> {
        let overdue =
            Some(self.latest_search(scope)).filter(|it| !it.is_recent()).map(|it| it.began);
        async move {
            let mut search = self.latest_search(scope);
            let limit = match (search.expects_board, overdue == Some(search.began)) {
                (true, _) => self.router.options().timeout,
                (false, false) => SEARCH_LASTS,
                (false, true) => Duration::ZERO,
            };
            let ended = pin!(search.result.wait_for(Option::is_some));
            let result = timeout_at(Instant::now() + limit, ended).await;
            result.and_then(|result| result.ok()?.clone()).unwrap_or_else(|| {
                Err(Error::new(
                    ErrorKind::Timeout,
                    "the Cluster node that would have the near cache's board is silent",
                ))
            })
        }
    }

    fn latest_search(self: &Arc<Self>, scope: &Scope) -> Search {
        let mut searches = self.searches.0.lock();
        let latest = searches.get(scope.namespace());
        if let Some(search) = latest.filter(|it| it.serves()) {
            return search.clone();
        }
        let (report, result) = watch::channel(None);
        let expects_board = latest.is_some_and(Search::knows_of_board);
        let search = Search { began: Instant::now(), expects_board, result };
        searches.retain(|_, search| search.serves() || search.knows_of_board());
        searches.insert(scope.namespace().into(), search.clone());
        drop(searches);

        let shared = Arc::clone(self);
        let scope = scope.clone();
        let own = search.clone();
        self.router.spawn(async move {
            let board = Board::of(&shared.router, &scope);
            report.send_replace(Some(board.exists().await));
            // Writers may have gone on without the answer, and without telling the nodes.
            if own.progress() == SearchState::Found && !own.expects_board && !own.is_recent() {
                let _ = board.append(&Change::Everything, &Role::Guest).await;
            }
        });
        search
    }
}
