//! A frozen table as a store.

use std::sync::Arc;

use bytes::Bytes;

use super::changes::owned;
use super::layer::Layer;
use super::table::{Rows, Store};
use crate::Fault;
use crate::base::range::Order;
use crate::format::{KeyRange, TableSize};

#[derive(Clone)]
pub(super) struct Layered {
    pub below: Arc<dyn Store>,
    /// The oldest first.
    pub layers: Vec<Arc<Layer>>,
    pub size: TableSize,
}

impl Store for Layered {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        let buffered = self.layers.iter().rev().find_map(|layer| layer.get(key));
        buffered.map_or_else(|| self.below.get(key), |change| Ok(owned(change)))
    }

    fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault> {
        let stored = self.below.scan(range, order)?;
        Ok(self.layers.iter().fold(stored, |below, layer| layer.over(below, range, order)))
    }

    fn freeze(&self) -> Result<Box<dyn Store>, Fault> {
        Ok(Box::new(self.clone()))
    }

    fn size(&self) -> TableSize {
        self.size
    }
}
