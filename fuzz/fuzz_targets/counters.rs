//! Counter files and procfs.
#![cfg_attr(fuzzing, no_main)]

bertrace_fuzz::target!(COUNTERS);
