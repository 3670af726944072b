//! Tests of the real binary, on real files, over loopback.

mod access;
mod bookkeeping;
mod catalog_outages;
mod cli;
mod cluster;
mod crashes;
mod database;
mod degraded;
mod devices;
mod failing;
mod healing;
mod liars;
mod limits;
mod messages;
mod newcomer;
mod operations;
mod postgres;
mod proxy;
mod reads;
mod s3;
mod sealing;
mod server;
mod simulation;
mod slow_link;
mod support;
mod uploads;
