//! Configurations, scenarios and targets.
#![cfg_attr(fuzzing, no_main)]

bertrace_fuzz::target!(CONFIG);
