//! The `ringkv` program: a node, a controller, and a runner of scripts.

mod cli;
mod script;
mod torture;

/// Every message is a few small allocations, often freed on another thread.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
