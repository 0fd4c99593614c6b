//! The `ringkv` program: a node, a controller, and a runner of scripts.

mod cli;
mod script;
mod torture;

fn main() -> std::process::ExitCode {
    cli::main()
}
