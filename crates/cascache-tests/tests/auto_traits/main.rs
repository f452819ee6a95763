//! The auto traits of the API. No signature shows them, so a private change can take one away, and
//! break programs. This test passes by compiling.
//!
//! `cargo xtask lint` fails for a public type or future that is not named here, by its full path in
//! its own crate. Once released, a line may ask for more, but never for less.

#![expect(dead_code, reason = "the compiler does the checking, so nothing is called")]

mod futures;
mod types;
