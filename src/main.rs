//! The `mcptt` command.

fn main() -> std::process::ExitCode {
    mcptt::cli::main()
}
