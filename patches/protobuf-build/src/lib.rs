//! Takes the place of the crate of this name in the build script of raft-proto, and has only what
//! that calls. The real one runs protoc 3.x, and brings one for few platforms.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use protobuf_codegen_pure::Codegen;

#[derive(Default)]
pub struct Builder {
    folder: PathBuf,
}

impl Builder {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn search_dir_for_protos(&mut self, folder: &str) -> &mut Self {
        self.folder = folder.into();
        self
    }

    /// The one file that raft-proto imports is built into the parser.
    pub fn includes(&mut self, _: &[String]) -> &mut Self {
        self
    }

    pub fn include_google_protos(&mut self) -> &mut Self {
        self
    }

    pub fn generate(&self) {
        let out = env::var_os("OUT_DIR").expect("cargo sets OUT_DIR");
        self.write(&Path::new(&out).join("protos"))
            .expect("cannot generate the raft crate's types");
    }

    fn write(&self, out: &Path) -> io::Result<()> {
        fs::create_dir_all(out)?;
        let input = self.folder.join("eraftpb.proto");
        Codegen::new().out_dir(out).include(&self.folder).input(input).run()?;
        fs::write(out.join("mod.rs"), "pub mod eraftpb;\n")
    }
}
