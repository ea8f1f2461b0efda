//! A model file with fewer of its samples.

use std::path::Path;

use super::Model;
use crate::file::{FileError, Node};

/// `count` of the positions below `total`, evenly spread.
pub(crate) fn evenly(count: usize, total: usize) -> impl Iterator<Item = usize> + Clone {
    let count = count.min(total);
    (0..count).map(move |kept| (2 * kept + 1) * total / (2 * count))
}

impl Model {
    /// The text of the model at `path` with at most `count` samples, and how many it had.
    pub(crate) fn thinned(path: &Path, count: usize) -> Result<(String, usize), FileError> {
        let thin = |mut root: Node| {
            let total = super::read::model(&root, "model")?.each_sample().len();
            let Some(samples) = root.entry_mut("samples") else {
                return Err(root.fault("it has no [[samples]]; `wearwatch fit --bayes` makes them"));
            };
            samples.keep_items(evenly(count, total));
            Ok((root.to_toml(), total))
        };
        thin(Node::load(path)?).map_err(|fault| fault.in_file(path))
    }
}
