//! The tests of the whole workspace against real stores, in one binary so that it links once.

mod app;
mod cases;
mod codecs;
mod local;
mod postgres;
mod redis;
mod rig;
mod state;
mod telemetry;
mod tls_server;
