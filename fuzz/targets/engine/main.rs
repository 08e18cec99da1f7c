//! Fuzzes the whole core: two partner systems, and clients that follow a [`script`].

#![no_main]

mod client;
mod draft;
mod mutate;
mod node;
mod requests;
mod script;
mod world;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut world = world::World::new();
    for step in script::steps(input) {
        world.play(&script::Step::read(step));
    }
    world.wind_up();
});

libfuzzer_sys::fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    let Some(script) = mutate::mutate(&data[..size], seed).filter(|script| script.len() <= max_size) else {
        return libfuzzer_sys::fuzzer_mutate(data, size, max_size);
    };
    data[..script.len()].copy_from_slice(&script);
    script.len()
});
