//! STAMP requests and their headers, at a reflector.
#![cfg_attr(fuzzing, no_main)]

bertrace_fuzz::target!(REQUEST);
