//! The real machines in virtual time, under faults that replay from a seed. See docs/testing.md.

mod chaos;
mod mesh;
mod workload;
mod world;

mod cases {
    mod bootstrap;
    mod calm;
    mod collections;
    mod cuts;
    mod failures;
    mod hosting;
    mod interleavings;
    mod lifecycle;
    mod load;
    mod moves;
    mod ordered;
    mod overlay;
    mod ranges;
    mod recovery;
    mod repeats;
    mod routing;
    mod seeds;
    mod sick_disks;
    mod support;
    mod transactions;
    mod versions;
    mod watches;
}
