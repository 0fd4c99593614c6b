//! The file that lists the others. Replacing it is what commits a change.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use ringkv_protocol::format::Manifest;
use ringkv_protocol::format::codec::{decode, encode_to_vec};

use super::Cause;

const NAME: &str = "manifest";
const NEXT_NAME: &str = "manifest.new";

pub(super) fn read(folder: &Path) -> Result<Manifest, Cause> {
    let bytes = fs::read(folder.join(NAME)).map_err(|error| format!("{NAME}: {error}"))?;
    let sound =
        bytes.split_last_chunk().filter(|(it, crc)| crc32fast::hash(it).to_le_bytes() == **crc);
    sound.and_then(|(it, _)| decode(it).ok()).ok_or_else(|| format!("{NAME} is damaged").into())
}

pub(super) fn write(folder: &Path, manifest: &Manifest) -> Result<(), Cause> {
    let mut bytes = encode_to_vec(manifest);
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    let mut file = File::create(folder.join(NEXT_NAME))?;
    file.write_all(&bytes)?;
    file.sync_all()?;
    fs::rename(folder.join(NEXT_NAME), folder.join(NAME))?;
    Ok(File::open(folder)?.sync_all()?)
}
