//! Shared state that lends out no borrow.
//!
//! Driver code calls back into the model, and a thread can be switched out or abandoned at any
//! call, so no borrow may outlive a single operation.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

/// An optional value, read by cloning.
pub struct Slot<T>(Cell<Option<T>>);

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self(Cell::new(None))
    }
}

impl<T> Slot<T> {
    pub fn set(&self, value: T) {
        self.0.set(Some(value));
    }

    pub fn take(&self) -> Option<T> {
        self.0.take()
    }

    pub fn clear(&self) {
        self.0.set(None);
    }

    pub fn is_some(&self) -> bool {
        self.peek(|value| value.is_some())
    }

    pub fn get(&self) -> Option<T>
    where
        T: Clone,
    {
        self.peek(|value| value.cloned())
    }

    fn peek<R>(&self, look: impl FnOnce(Option<&T>) -> R) -> R {
        let value = self.0.take();
        let result = look(value.as_ref());
        self.0.set(value);
        result
    }
}

/// A queue. Predicates passed to it must not switch threads.
pub struct List<T>(RefCell<VecDeque<T>>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<T> List<T> {
    pub fn push(&self, item: T) {
        self.0.borrow_mut().push_back(item);
    }

    pub fn push_front(&self, item: T) {
        self.0.borrow_mut().push_front(item);
    }

    /// Pushes, and forgets the oldest item beyond `capacity`.
    pub fn push_bounded(&self, item: T, capacity: usize) {
        let mut items = self.0.borrow_mut();
        if items.len() == capacity {
            items.pop_front();
        }
        items.push_back(item);
    }

    pub fn pop(&self) -> Option<T> {
        self.0.borrow_mut().pop_front()
    }

    pub fn len(&self) -> usize {
        self.0.borrow().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn any(&self, test: impl FnMut(&T) -> bool) -> bool {
        self.0.borrow().iter().any(test)
    }

    pub fn for_each(&self, visit: impl FnMut(&T)) {
        self.0.borrow().iter().for_each(visit);
    }

    pub fn remove_first(&self, test: impl FnMut(&T) -> bool) -> Option<T> {
        let index = self.0.borrow().iter().position(test)?;
        self.0.borrow_mut().remove(index)
    }

    pub fn take_all(&self) -> VecDeque<T> {
        self.0.take()
    }

    pub fn clear(&self) {
        drop(self.take_all());
    }
}

impl<T: Clone> List<T> {
    pub fn get(&self, index: usize) -> Option<T> {
        self.0.borrow().get(index).cloned()
    }

    pub fn find(&self, mut test: impl FnMut(&T) -> bool) -> Option<T> {
        self.0.borrow().iter().find(|item| test(item)).cloned()
    }

    pub fn to_vec(&self) -> Vec<T> {
        self.0.borrow().iter().cloned().collect()
    }
}

impl<T: ?Sized> List<Rc<T>> {
    pub fn remove(&self, item: &T) -> Option<Rc<T>> {
        self.remove_first(|other| std::ptr::addr_eq(&**other, item))
    }
}

/// A shared count.
#[derive(Default)]
pub struct Counter(Cell<u64>);

impl Counter {
    pub fn get(&self) -> u64 {
        self.0.get()
    }

    pub fn is_zero(&self) -> bool {
        self.get() == 0
    }

    /// Returns the old value.
    pub fn set(&self, value: u64) -> u64 {
        self.0.replace(value)
    }

    /// Returns the new value.
    pub fn add(&self, amount: u64) -> u64 {
        self.0.update(|count| count + amount);
        self.get()
    }

    /// Returns the new value. A driver's mistake can unbalance a count, so it stops at zero.
    pub fn sub(&self, amount: u64) -> u64 {
        self.0.update(|count| count.saturating_sub(amount));
        self.get()
    }

    pub fn raise_to(&self, value: u64) {
        self.0.update(|count| count.max(value));
    }
}
