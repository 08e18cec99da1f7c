//! The `mcptt` command.

/// With the system's allocator, a seventh of the time of a call goes on allocation.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    // Linux would join the heap into huge pages every few minutes, and so take again what was given back.
    #[cfg(target_os = "linux")]
    let _ = nix::sys::prctl::set_thp_disable(true);
    mcptt::cli::main()
}
