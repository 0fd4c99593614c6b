//! Unsent replies. They are kept in chunks, so that memory is freed as the client reads, and a
//! large value is never copied.

use std::collections::VecDeque;
use std::io::IoSlice;

use bytes::{Buf, Bytes};
use ringkv_protocol::base::limits::{REDIS_READ_BYTES, REDIS_WRITE_BYTES};

#[derive(Default)]
pub(super) struct Output {
    full: VecDeque<Bytes>,
    full_bytes: usize,
    /// It comes after the full chunks.
    open: Vec<u8>,
    /// How much of the first chunk has been sent.
    sent: usize,
}

impl Output {
    pub fn len(&self) -> usize {
        self.full_bytes + self.open.len() - self.sent
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn held(&self) -> usize {
        self.full_bytes + self.open.capacity() + self.full.capacity() * size_of::<Bytes>()
    }

    pub fn put(&mut self, bytes: &[u8]) {
        if self.open.len() + bytes.len() > REDIS_WRITE_BYTES {
            self.seal();
        }
        self.open.extend_from_slice(bytes);
    }

    pub fn put_value(&mut self, value: Bytes) {
        // A shorter one may be a slice of an input buffer, and would keep all of that.
        if value.len() <= REDIS_READ_BYTES {
            return self.put(&value);
        }
        self.seal();
        self.push(value);
    }

    fn seal(&mut self) {
        if !self.open.is_empty() {
            let exact = std::mem::take(&mut self.open).into_boxed_slice();
            self.push(exact.into());
        }
    }

    fn push(&mut self, chunk: Bytes) {
        self.full_bytes += chunk.len();
        self.full.push_back(chunk);
    }

    pub fn trim(&mut self) {
        if self.is_empty() {
            *self = Self::default();
        }
    }
}

impl Buf for Output {
    fn remaining(&self) -> usize {
        self.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.full.front().map_or(&self.open[..], |first| first)[self.sent..]
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let later = self.full.iter().map(|chunk| &chunk[..]).chain([&self.open[..]]).skip(1);
        let chunks = [self.chunk()].into_iter().chain(later).filter(|chunk| !chunk.is_empty());
        slices.iter_mut().zip(chunks).map(|(slice, chunk)| *slice = IoSlice::new(chunk)).count()
    }

    fn advance(&mut self, count: usize) {
        self.sent += count;
        while let Some(chunk) = self.full.pop_front_if(|chunk| chunk.len() <= self.sent) {
            self.sent -= chunk.len();
            self.full_bytes -= chunk.len();
        }
        if self.is_empty() {
            self.open.clear();
            self.sent = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_come_out_as_they_went_in_and_are_freed_as_they_do() {
        let (mut output, mut expected) = (Output::default(), VecDeque::new());
        let mut rng = fastrand::Rng::with_seed(1);
        for step in 0..=u8::MAX {
            let value = vec![step; rng.usize(..2 * REDIS_READ_BYTES)];
            expected.extend(&value);
            output.put_value(value.into());
            let count = rng.usize(..=output.len());
            assert_eq!(output.copy_to_bytes(count), expected.copy_to_bytes(count));
            assert!(output.held() <= output.len() + 3 * REDIS_WRITE_BYTES);
        }
    }
}
