//! Fuzzes floor control packets.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mcptt::fuzzing::floor(input));
