//! What the [searches for boards](super::board_search) have found.

use std::collections::HashMap;
use std::time::Instant;

use cascache_core::Error;
use cascache_core::internal::Mutex;
use tokio::sync::watch;

use crate::board::SEARCH_LASTS;

/// The latest search in each namespace.
#[derive(Default)]
pub(super) struct Searches(pub(super) Mutex<HashMap<Box<str>, Search>>);

#[derive(Clone)]
pub(super) struct Search {
    pub(super) began: Instant,
    /// The last answer was that there is a board, so this one is waited for to its end.
    pub(super) expects_board: bool,
    pub(super) result: watch::Receiver<Option<Result<bool, Error>>>,
}

#[derive(PartialEq)]
pub(super) enum SearchState {
    Running,
    Found,
    NotFound,
    Failed,
}

impl Search {
    pub(super) fn progress(&self) -> SearchState {
        match *self.result.borrow() {
            Some(Ok(true)) => SearchState::Found,
            Some(Ok(false)) => SearchState::NotFound,
            None if self.result.has_changed().is_ok() => SearchState::Running,
            Some(Err(_)) | None => SearchState::Failed,
        }
    }

    pub(super) fn is_recent(&self) -> bool {
        self.began.elapsed() < SEARCH_LASTS
    }

    /// Whether it makes another search needless.
    pub(super) fn serves(&self) -> bool {
        match self.progress() {
            SearchState::Running => true,
            SearchState::Found | SearchState::NotFound => self.is_recent(),
            SearchState::Failed => false,
        }
    }

    /// Whether the last answer so far was that there is a board.
    pub(super) fn knows_of_board(&self) -> bool {
        match self.progress() {
            SearchState::Found => true,
            SearchState::NotFound => false,
            SearchState::Running | SearchState::Failed => self.expects_board,
        }
    }
}
