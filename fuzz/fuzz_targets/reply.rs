//! STAMP replies and ICMP quotes, at a sender.
#![cfg_attr(fuzzing, no_main)]

bertrace_fuzz::target!(REPLY);
