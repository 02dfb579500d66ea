//! A list that nearly always has one item, and then needs no allocation.

use std::ops::{Deref, DerefMut};

pub enum Few<T> {
    One(T),
    /// There are none, or several. The slice has no room to spare, since most lists never grow again.
    Other(Box<[T]>),
}

impl<T> Default for Few<T> {
    fn default() -> Self {
        Self::Other(Box::default())
    }
}

impl<T> Few<T> {
    pub fn insert(&mut self, index: usize, item: T) {
        if self.is_empty() {
            *self = Self::One(item);
        } else {
            self.change(|items| {
                items.reserve_exact(1);
                items.insert(index, item);
            });
        }
    }

    pub fn push(&mut self, item: T) {
        self.insert(self.len(), item);
    }

    pub fn retain(&mut self, is_kept: impl Fn(&T) -> bool) {
        if !self.iter().all(&is_kept) {
            self.change(|items| items.retain(is_kept));
        }
    }

    fn change(&mut self, change: impl FnOnce(&mut Vec<T>)) {
        let mut items = match std::mem::take(self) {
            Self::One(item) => vec![item],
            Self::Other(items) => items.into(),
        };
        change(&mut items);
        *self = match <[T; 1]>::try_from(items) {
            Ok([item]) => Self::One(item),
            Err(items) => Self::Other(items.into()),
        };
    }
}

impl<T> Deref for Few<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        match self {
            Self::One(item) => std::slice::from_ref(item),
            Self::Other(items) => items,
        }
    }
}

impl<T> DerefMut for Few<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        match self {
            Self::One(item) => std::slice::from_mut(item),
            Self::Other(items) => items,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_keeps_its_order_and_is_inline_whenever_it_has_one_item() {
        let mut list = Few::default();
        list.push(3);
        assert!(matches!(list, Few::One(3)));
        list.insert(0, 1);
        list.insert(1, 2);
        assert_eq!(*list, [1, 2, 3]);
        list.retain(|&item| item == 2);
        assert!(matches!(list, Few::One(2)));
        list.retain(|_| false);
        assert!(list.is_empty());
    }
}
