//! The `mcptt` command.

/// With the system's allocator, a seventh of the time of a call goes on allocation.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    mcptt::cli::main()
}
