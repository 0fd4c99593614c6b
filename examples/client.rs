//! Counts its own runs in a ring that runs elsewhere, such as the one of `ringkv up`.

use ringkv::{Error, Ring};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:7400".to_owned());
    let ring = Ring::connect(address).await?;

    let mut seen = ring.retrieve("runs").await?;
    loop {
        let before = seen.as_deref().and_then(|text| str::from_utf8(text).ok()?.parse().ok());
        let runs: u64 = before.unwrap_or(0) + 1;
        let new = runs.to_string();
        let swap = ring.compare_and_swap("runs", seen.as_deref(), Some(new.as_bytes())).await?;
        if swap.swapped {
            println!("this is run {runs}");
            return Ok(());
        }
        seen = swap.old;
    }
}
