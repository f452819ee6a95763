//! Does what the pages tell their reader to do, on real servers.

mod getting_started;
mod program;
mod readme;
mod recipes;
