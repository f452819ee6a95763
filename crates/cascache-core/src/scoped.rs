//! Thread-local notes that last for one poll, since futures take turns on a thread.

use std::cell::RefCell;
use std::mem;

use crate::sync::LocalKey;

pub(crate) type Scoped<T> = LocalKey<RefCell<Option<T>>>;

/// Runs `step` with `value` in `note`, and takes it back afterwards, also after a panic.
pub(crate) fn lend<T, R>(
    note: &'static Scoped<T>,
    value: &mut Option<T>,
    step: impl FnOnce() -> R,
) -> R {
    struct Loan<'a, T: 'static>(&'static Scoped<T>, &'a mut Option<T>);

    impl<T> Loan<'_, T> {
        fn swap(&mut self) {
            // A thread that is ending has no notes any more.
            let _ = self.0.try_with(|note| mem::swap(&mut *note.borrow_mut(), self.1));
        }
    }

    impl<T> Drop for Loan<'_, T> {
        fn drop(&mut self) {
            self.swap();
        }
    }

    let mut loan = Loan(note, value);
    loan.swap();
    step()
}

/// What `look` makes of the value in `note`, if there is one.
#[inline]
pub(crate) fn with<T, R>(note: &'static Scoped<T>, look: impl FnOnce(&mut T) -> R) -> Option<R> {
    note.try_with(|note| note.borrow_mut().as_mut().map(look)).ok().flatten()
}
