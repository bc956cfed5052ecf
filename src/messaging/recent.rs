//! A map that forgets its oldest key when it is full.

use std::collections::{HashMap, VecDeque};

pub struct Recent<V, const MOST: usize> {
    values: HashMap<u64, V>,
    order: VecDeque<u64>,
}

impl<V, const MOST: usize> Default for Recent<V, MOST> {
    fn default() -> Self {
        Self { values: HashMap::new(), order: VecDeque::new() }
    }
}

impl<V, const MOST: usize> Recent<V, MOST> {
    pub fn get(&self, key: u64) -> Option<&V> {
        self.values.get(&key)
    }

    pub fn insert(&mut self, key: u64, value: V) {
        self.order.extend(self.values.insert(key, value).is_none().then_some(key));
        if self.order.len() > MOST {
            self.order.pop_front().and_then(|oldest| self.values.remove(&oldest));
        }
    }
}
