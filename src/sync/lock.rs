//! The locks of `parking_lot`, each with a [rank](super::rank) in its type. Release builds pay nothing for it.

#[cfg(test)]
use super::explore;
use super::rank::{Held, Rank};
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

pub struct Mutex<T, R>(parking_lot::Mutex<T>, PhantomData<R>);

pub struct RwLock<T, R>(parking_lot::RwLock<T>, PhantomData<R>);

pub struct Guard<G> {
    inner: G,
    held: Held,
}

pub type MutexGuard<'a, T> = Guard<parking_lot::MutexGuard<'a, T>>;
pub type RwLockReadGuard<'a, T> = Guard<parking_lot::RwLockReadGuard<'a, T>>;
pub type RwLockWriteGuard<'a, T> = Guard<parking_lot::RwLockWriteGuard<'a, T>>;

impl<G: Deref> Deref for Guard<G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut> DerefMut for Guard<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}

impl<T, R: Rank> Mutex<T, R> {
    pub const fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value), PhantomData)
    }

    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        let held = Held::in_order(R::LEVEL);
        #[cfg(test)]
        explore::wait_until(|| !self.0.is_locked());
        Guard { inner: self.0.lock(), held }
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        Some(Guard { inner: self.0.try_lock()?, held: Held::in_any_order(R::LEVEL) })
    }

    /// Callers try again and again, so this keeps to the order too.
    #[track_caller]
    pub fn try_lock_for(&self, timeout: Duration) -> Option<MutexGuard<'_, T>> {
        let held = Held::in_order(R::LEVEL);
        Some(Guard { inner: self.0.try_lock_for(timeout)?, held })
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }
}

impl<T, R: Rank> RwLock<T, R> {
    pub const fn new(value: T) -> Self {
        Self(parking_lot::RwLock::new(value), PhantomData)
    }

    #[track_caller]
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        let held = Held::in_order(R::LEVEL);
        #[cfg(test)]
        explore::wait_until(|| !self.0.is_locked_exclusive());
        Guard { inner: self.0.read(), held }
    }

    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        Some(Guard { inner: self.0.try_read()?, held: Held::in_any_order(R::LEVEL) })
    }

    #[track_caller]
    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        let held = Held::in_order(R::LEVEL);
        #[cfg(test)]
        explore::wait_until(|| !self.0.is_locked());
        Guard { inner: self.0.write(), held }
    }
}

impl<T> MutexGuard<'_, T> {
    /// Runs `work` with the lock released.
    pub fn unlocked<U>(guard: &mut Self, work: impl FnOnce() -> U) -> U {
        guard.held.suspend(|| parking_lot::MutexGuard::unlocked(&mut guard.inner, work))
    }
}

impl<'a, T> RwLockWriteGuard<'a, T> {
    /// Lets readers in, with no writer in between.
    pub fn downgrade(self) -> RwLockReadGuard<'a, T> {
        Guard { inner: parking_lot::RwLockWriteGuard::downgrade(self.inner), held: self.held }
    }
}

macro_rules! common_traits {
    ($lock:ident) => {
        impl<T: Default, R: Rank> Default for $lock<T, R> {
            fn default() -> Self {
                Self::new(T::default())
            }
        }

        impl<T, R: Rank> From<T> for $lock<T, R> {
            fn from(value: T) -> Self {
                Self::new(value)
            }
        }

        impl<T: fmt::Debug, R> fmt::Debug for $lock<T, R> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

common_traits!(Mutex);
common_traits!(RwLock);

#[derive(Default)]
pub struct Condvar {
    inner: parking_lot::Condvar,
    #[cfg(test)]
    explored: explore::Waiters,
}

impl Condvar {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn notify_one(&self) {
        self.inner.notify_one();
        #[cfg(test)]
        self.explored.wake_all();
    }

    pub fn notify_all(&self) {
        self.inner.notify_all();
        #[cfg(test)]
        self.explored.wake_all();
    }

    pub fn wait_while<T>(&self, guard: &mut MutexGuard<'_, T>, condition: impl FnMut(&mut T) -> bool) {
        self.wait_while_for(guard, condition, Duration::MAX);
    }

    /// Returns whether the time ran out.
    pub fn wait_for<T>(&self, guard: &mut MutexGuard<'_, T>, timeout: Duration) -> bool {
        #[cfg(test)]
        if explore::is_running() {
            self.explored.wait(&mut guard.inner);
            return false;
        }
        self.inner.wait_for(&mut guard.inner, timeout).timed_out()
    }

    pub fn wait_while_for<T>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        mut condition: impl FnMut(&mut T) -> bool,
        timeout: Duration,
    ) {
        let began = Instant::now();
        while condition(guard) {
            if self.wait_for(guard, timeout.saturating_sub(began.elapsed())) {
                return;
            }
        }
    }
}
