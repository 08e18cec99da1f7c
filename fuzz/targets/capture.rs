//! Fuzzes the capture reader, trace and replay.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mcptt::fuzzing::capture(input));
