//! End-to-end tests: the real binary on the real kernel, in namespaces that the tests make.
//! They need root, and the packages that `scripts/test` installs.

mod command_line;
mod counters;
mod demo;
mod localise;
mod metrics;
mod outside;
mod packets;
mod sender;
mod support;
mod transit;
