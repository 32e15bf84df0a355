//! The cases, a module each.

mod attached;
mod batch;
mod build_cost;
mod cutoff;
mod disk;
mod footprint;
mod graph;
mod hit_ratio;
mod hits;
mod jobs;
mod misses;
mod named;
mod watch;
mod web;

use crate::harness::case::Case;

pub(crate) const ALL: &[Case] = &[
    hits::SMALL,
    hits::LARGE,
    hits::POINTER,
    misses::SMALL,
    misses::LARGE,
    jobs::recursions::EDIT_DISTANCE,
    jobs::recursions::PARTITIONS,
    jobs::recursions::KNAPSACK,
    jobs::zipf::CASE,
    jobs::edits::CASE,
    jobs::chain::CASE,
    jobs::chain::STACK,
    footprint::CASE,
    hit_ratio::RECORDED,
    hit_ratio::GENERATED,
    attached::DISK,
    attached::REDIS,
    graph::WIDE,
    graph::DEEP,
    graph::HISTORY,
    cutoff::CASE,
    batch::CASE,
    disk::CASE,
    named::CASE,
    watch::WRITES,
    watch::DURABLE,
    watch::READS,
    watch::SQLITE,
    web::CASE,
    build_cost::CASE,
];
