//! The stores that need no server, and what only they do.

mod audit;
mod batch_entries;
mod composed;
mod expiry;
mod keys;
mod stores;
