//! Room for many small rows, side by side. It grows by chunks of one size: the allocator keeps
//! pages for each size, and buffers of all sizes would leave many of those nearly empty.

/// A longer row has a chunk of its own.
const CHUNK_BYTES: usize = 32 << 10;

/// Where a row begins. It never moves.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Place {
    chunk: u32,
    offset: u32,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Arena {
    chunks: Vec<Vec<u8>>,
    bytes: usize,
}

impl Arena {
    /// Its rows, and the ends of chunks that no row will fill.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The row, and whatever follows it in its chunk.
    pub fn at(&self, place: Place) -> &[u8] {
        &self.chunks[place.chunk as usize][place.offset as usize..]
    }

    pub fn at_mut(&mut self, place: Place) -> &mut [u8] {
        &mut self.chunks[place.chunk as usize][place.offset as usize..]
    }

    /// No later row begins before it.
    pub fn end(&self) -> Place {
        let chunk = self.chunks.len().saturating_sub(1) as u32;
        Place { chunk, offset: self.chunks.last().map_or(0, Vec::len) as u32 }
    }

    /// The first row that begins at least so many bytes after the place.
    pub fn after(&self, Place { chunk, offset }: Place, bytes: usize) -> Option<Place> {
        let offset = offset + bytes as u32;
        if (offset as usize) < self.chunks.get(chunk as usize)?.len() {
            return Some(Place { chunk, offset });
        }
        self.chunks.get(chunk as usize + 1).map(|_| Place { chunk: chunk + 1, offset: 0 })
    }

    /// Adds a row of zeros.
    pub fn add(&mut self, bytes: usize) -> Place {
        match self.chunks.last() {
            Some(last) if last.len() + bytes <= CHUNK_BYTES => {}
            Some(last) => {
                self.bytes += last.capacity() - last.len();
                self.chunks.push(Vec::with_capacity(CHUNK_BYTES.max(bytes)));
            }
            // The first starts small, as most tables of a large ring are.
            None => self.chunks.push(Vec::new()),
        }
        let (place, last) = (self.end(), self.chunks.len() - 1);
        let chunk = &mut self.chunks[last];
        let length = chunk.len() + bytes;
        chunk.reserve_exact(length.next_power_of_two().min(CHUNK_BYTES).max(length) - chunk.len());
        chunk.resize(length, 0);
        self.bytes += bytes;
        place
    }
}
