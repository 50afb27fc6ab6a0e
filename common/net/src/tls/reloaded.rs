//! A value that is made from files, and made again when they change.
//!
//! Invariant: files that cannot be used change nothing. A certificate and its key are seldom
//! replaced at the same instant.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use roost_runtime::task::{blocking, spawn};
use roost_runtime::time::next_tick;
use sha2::{Digest, Sha256};

const CHECK_INTERVAL: Duration = Duration::from_secs(2);

pub struct Reloaded<T>(Arc<RwLock<Arc<T>>>);

impl<T> Clone for Reloaded<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Send + Sync + 'static> Reloaded<T> {
    pub fn fixed(value: T) -> Self {
        Self(Arc::new(RwLock::new(Arc::new(value))))
    }

    /// Blocks for the first `load`, and then watches for as long as the runtime lives.
    pub fn watch<E: Display>(
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T, E> + Send + Sync + 'static,
    ) -> Result<Self, E> {
        let mut loaded = digest(&paths);
        let renewed = Self::fixed(load()?);
        let current = renewed.0.clone();
        let mut last_problem = String::new();
        let mut check = move || {
            let found = digest(&paths);
            if found == loaded {
                return last_problem.clear();
            }
            match load().map_err(|error| format!("{error:#}")) {
                Ok(value) => {
                    *current.write() = Arc::new(value);
                    loaded = found;
                    tracing::info!("read {} again", paths[0].display());
                }
                Err(problem) if problem == last_problem => {}
                Err(problem) => {
                    tracing::warn!("{problem}; what was read before stays in use");
                    last_problem = problem;
                }
            }
        };
        spawn(async move {
            loop {
                next_tick(CHECK_INTERVAL).await;
                check = blocking(move || {
                    check();
                    check
                })
                .await;
            }
        });
        Ok(renewed)
    }

    pub fn get(&self) -> Arc<T> {
        self.0.read().clone()
    }
}

/// Of the contents, since times of change do not survive copies and swapped links.
fn digest(paths: &[PathBuf]) -> Vec<u8> {
    paths.iter().flat_map(|path| Sha256::digest(std::fs::read(path).unwrap_or_default())).collect()
}
