//! Capture files, and every format in them.
#![cfg_attr(fuzzing, no_main)]

bertrace_fuzz::target!(CAPTURE);
