//! Fuzzes the XML bodies.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mcptt::fuzzing::xml(input));
