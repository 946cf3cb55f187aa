//! Readings through the crate's public interface: from samples in virtual time, and from files.

mod alarm;
mod files;
mod misbehaving;
mod published;
mod simulation;
mod support;
mod trees;
