//! Fuzzes the SIP parser.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mcptt::fuzzing::message(input));
