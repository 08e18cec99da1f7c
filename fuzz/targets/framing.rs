//! Fuzzes stream framing.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mcptt::fuzzing::framing(input));
