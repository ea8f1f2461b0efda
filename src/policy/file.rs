//! The policy file: versioned JSON, tied to its model by a fingerprint.

use std::path::Path;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Policy, VectorSet};
use crate::file::{FileError, excerpt, read_text, write_atomically};
use crate::model::Model;

const FORMAT: u32 = 1;
const LIMIT_MIB: u64 = 512;

/// Read alone first, so that a newer file is called newer and not malformed.
#[derive(Deserialize)]
struct Header {
    format: u32,
}

#[derive(Serialize, Deserialize)]
struct Contents {
    format: u32,
    model: String,
    fingerprint: String,
    /// The order of each vector's values, for other programs that read the file.
    states: Vec<String>,
    vectors: Vec<Vector>,
}

#[derive(Serialize, Deserialize)]
struct Vector {
    action: String,
    values: Vec<f64>,
}

impl Policy {
    /// Reads a policy that was solved for `model`.
    ///
    /// # Errors
    /// If the file is unreadable or damaged, is of a newer format, or was solved for another model.
    pub fn load(path: impl AsRef<Path>, model: Arc<Model>) -> Result<Self, FileError> {
        let path = path.as_ref();
        let text = read_text(path, LIMIT_MIB, None)?.contents;
        let Header { format } = parse(path, &text)?;
        if format != FORMAT {
            let message = format!(
                "policy format {format} needs a newer wearwatch; this one reads format {FORMAT}"
            );
            return Err(FileError::new(path, message));
        }
        let contents: Contents = parse(path, &text)?;
        let refuse = |reason: String| {
            FileError::new(path, format!("{reason}; make a new one with `wearwatch solve`"))
        };
        if contents.fingerprint != model.fingerprint {
            return Err(refuse(format!(
                "this policy does not match the model `{}` (fingerprint {:.12}): it was solved for \
                 another model or an earlier version (`{}`, fingerprint {:.12})",
                model.name,
                model.fingerprint,
                excerpt(&contents.model),
                excerpt(&contents.fingerprint),
            )));
        }
        let mut vectors = vec![VectorSet::new(model.states.len()); model.actions.len()];
        for (index, vector) in contents.vectors.iter().enumerate() {
            let action = model
                .action_named(&vector.action)
                .filter(|_| vector.values.len() == model.states.len());
            let action = action.ok_or_else(|| {
                refuse(format!("the policy is damaged: vector {} does not fit", index + 1))
            })?;
            vectors[action].push(&vector.values);
        }
        if let Some(action) = vectors.iter().position(|set| set.len() == 0) {
            return Err(refuse(format!(
                "the policy is damaged: it has no vector for `{}`",
                model.actions[action].name
            )));
        }
        Ok(Self::new(model, vectors))
    }

    /// Writes the policy atomically: a reader sees the old file or the new one.
    ///
    /// # Errors
    /// If the file cannot be written. An existing file is then unchanged.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), FileError> {
        let vectors = self.model.actions().zip(&self.vectors).flat_map(|(action, set)| {
            (0..set.len()).map(move |index| Vector {
                action: action.to_owned(),
                values: set.vector(index).collect(),
            })
        });
        let contents = Contents {
            format: FORMAT,
            model: self.model.name.clone(),
            fingerprint: self.model.fingerprint.clone(),
            states: self.model.states.clone(),
            vectors: vectors.collect(),
        };
        let mut json = serde_json::to_vec(&contents).expect("names and numbers always serialise");
        json.push(b'\n');
        write_atomically(path.as_ref(), &json)
            .map_err(|error| FileError::new(path.as_ref(), format!("cannot write it: {error}")))
    }
}

fn parse<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T, FileError> {
    serde_json::from_str(text).map_err(|error| {
        FileError::new(path, format!("this is not a policy file, or a damaged one ({error}); make one with `wearwatch solve`"))
    })
}
