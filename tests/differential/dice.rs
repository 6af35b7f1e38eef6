//! Seeded choices, and the story of a run, which is printed if the run fails.

use std::ops::Range;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// The seeds to run: `usual`, or those in `PG_RBAC_SEEDS`, as in `100..200`.
pub fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(range) = std::env::var("PG_RBAC_SEEDS") else { return usual };
    let bounds = range.split_once("..").and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?));
    bounds.expect("PG_RBAC_SEEDS is a range, such as 100..200")
}

pub struct Dice(StdRng);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    pub fn below(&mut self, bound: usize) -> usize {
        self.0.random_range(0..bound)
    }

    pub fn percent(&mut self, chance: usize) -> bool {
        self.below(100) < chance
    }

    /// One of the items, unless there are none.
    pub fn any<T>(&mut self, items: impl IntoIterator<Item = T>) -> Option<T> {
        let mut items: Vec<T> = items.into_iter().collect();
        (!items.is_empty()).then(|| items.swap_remove(self.below(items.len())))
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())].clone()
    }

    /// Each of the items, with this chance.
    pub fn some<T>(&mut self, chance: usize, items: impl IntoIterator<Item = T>) -> Vec<T> {
        items.into_iter().filter(|_| self.percent(chance)).collect()
    }
}

pub struct Story {
    seed: u64,
    steps: Vec<String>,
}

impl Story {
    pub fn new(seed: u64) -> Self {
        Self { seed, steps: vec![] }
    }

    pub fn tell(&mut self, step: impl Into<String>) {
        self.steps.push(step.into());
    }
}

impl Drop for Story {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let (seed, steps) = (self.seed, self.steps.join("\n"));
            eprintln!("The steps were:\n{steps}\nRepeat them with PG_RBAC_SEEDS={seed}..{}", seed + 1);
        }
    }
}
