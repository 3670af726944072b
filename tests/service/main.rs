//! Tests of the real binary, on real files, over loopback.

mod access;
mod cli;
mod cluster;
mod crashes;
mod devices;
mod healing;
mod limits;
mod messages;
mod operations;
mod proxy;
mod reads;
mod server;
mod simulation;
mod slow_link;
mod support;
