//! Who must come before whom, and whether that has a cycle.

use itertools::Itertools;

use super::{Ending, Transaction};

/// Its first nodes are the transactions. The others are the moments at which one was answered.
pub(super) struct Order {
    transactions: usize,
    after: Vec<Vec<usize>>,
}

impl Order {
    /// Going through the moments takes a few edges for each transaction, and not one for each pair.
    pub fn in_real_time(history: &[Transaction]) -> Self {
        let answered = (0..history.len()).filter(|&it| history[it].ending == Ending::Committed);
        let answered = answered.sorted_by_key(|&it| history[it].end).collect_vec();
        let first = history.len();
        let mut order =
            Self { transactions: first, after: vec![Vec::new(); first + answered.len()] };
        for (moment, &transaction) in (first..).zip(&answered) {
            order.add(transaction, moment);
            order.add(first.max(moment - 1), moment);
        }
        for (place, transaction) in history.iter().enumerate() {
            let before = answered.partition_point(|&it| history[it].end < transaction.start);
            if before > 0 {
                order.add(first + before - 1, place);
            }
        }
        order
    }

    pub fn add(&mut self, earlier: usize, later: usize) {
        self.after[earlier].extend((earlier != later).then_some(later));
    }

    /// The transactions of one, in order.
    pub fn cycle(&self) -> Option<Vec<usize>> {
        let (mut edges_taken, mut is_on_path) =
            (vec![0; self.after.len()], vec![false; self.after.len()]);
        for root in 0..self.after.len() {
            let mut path = vec![root];
            while let Some(&node) = path.last() {
                let next = self.after[node].get(edges_taken[node]);
                is_on_path[node] = next.is_some();
                edges_taken[node] += 1;
                match next {
                    None => drop(path.pop()),
                    Some(&next) if is_on_path[next] => {
                        let cycle = path.into_iter().skip_while(|&it| it != next);
                        return Some(cycle.filter(|&it| it < self.transactions).collect());
                    }
                    Some(&next) => path.push(next),
                }
            }
        }
        None
    }
}
