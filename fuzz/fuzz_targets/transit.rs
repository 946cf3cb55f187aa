//! The transit function.
#![cfg_attr(fuzzing, no_main)]

bertrace_fuzz::target!(TRANSIT);
