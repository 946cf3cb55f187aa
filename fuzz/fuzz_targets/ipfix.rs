//! IPFIX, at a collector.
#![cfg_attr(fuzzing, no_main)]

bertrace_fuzz::target!(IPFIX);
