//! A move on every path at once, stored by diagonals so that the passes over a track vectorise.

use nalgebra::DMatrix;

/// A diagonal with no entry above this is left out.
const NEGLIGIBLE: f64 = 1e-8;
/// No stage is safe from failure, or a life could be impossible.
const LEAST_FAILING: f64 = 1e-10;

/// A vector has an entry for each hidden state, and a last one for failure.
#[derive(Debug, Clone)]
pub(super) struct Band {
    paths: usize,
    /// How many stages back the first diagonal leads.
    back: usize,
    /// By diagonal and by the state that is left.
    diagonals: Vec<f64>,
    failing: Vec<f64>,
}

/// In four lanes, which the compiler can vectorise.
pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let lanes = a
        .iter()
        .zip(b)
        .fold([0.0; 4], |sums: [f64; 4], (a, b)| std::array::from_fn(|i| sums[i] + a[i] * b[i]));
    lanes.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}

impl Band {
    /// From a matrix for each path.
    pub(super) fn new(matrices: &[&DMatrix<f64>]) -> Self {
        let (paths, stages) = (matrices.len(), matrices[0].nrows() - 1);
        let (mut back, mut ahead) = (0, 0);
        for (from, to) in (0..stages).flat_map(|from| (0..stages).map(move |to| (from, to))) {
            if matrices.iter().any(|matrix| matrix[(from, to)] > NEGLIGIBLE) {
                (back, ahead) =
                    (from.saturating_sub(to).max(back), to.saturating_sub(from).max(ahead));
            }
        }
        let states = stages * paths;
        let entry = |index: usize| {
            let (state, diagonal) = (index % states, index / states);
            let to = (state / paths + diagonal).checked_sub(back).filter(|&to| to < stages);
            to.map_or(0.0, |to| matrices[state % paths][(state / paths, to)])
        };
        let failing =
            |state: usize| matrices[state % paths][(state / paths, stages)].max(LEAST_FAILING);
        Self {
            paths,
            back,
            diagonals: (0..(back + ahead + 1) * states).map(entry).collect(),
            failing: (0..states).map(failing).collect(),
        }
    }

    /// Somewhere to add up the slopes of this band's entries.
    pub(super) fn zeroed(&self) -> Self {
        Self {
            diagonals: vec![0.0; self.diagonals.len()],
            failing: vec![0.0; self.failing.len()],
            ..*self
        }
    }

    /// For each diagonal: where its entries lie, the states that they leave, and those that they reach.
    fn spans(&self) -> impl Iterator<Item = [std::ops::Range<usize>; 3]> + use<> {
        let (states, paths, back) = (self.failing.len(), self.paths, self.back);
        (0..self.diagonals.len() / states).map(move |diagonal| {
            let (behind, ahead) =
                (back.saturating_sub(diagonal) * paths, diagonal.saturating_sub(back) * paths);
            let first = diagonal * states;
            [first + behind..first + states - ahead, behind..states - ahead, ahead..states - behind]
        })
    }

    pub(super) fn forward(&self, before: &[f64], after: &mut [f64]) {
        let failed = self.failing.len();
        after.fill(0.0);
        for [entries, from, to] in self.spans() {
            for ((after, before), p) in
                after[to].iter_mut().zip(&before[from]).zip(&self.diagonals[entries])
            {
                *after += before * p;
            }
        }
        after[failed] = before[failed] + dot(&before[..failed], &self.failing);
    }

    /// Carries `later` back into `earlier`, and adds to `slopes` what this move contributes, given the belief `before`.
    pub(super) fn backward(
        &self,
        before: &[f64],
        later: &[f64],
        earlier: &mut [f64],
        slopes: &mut Self,
    ) {
        let failed = self.failing.len();
        earlier.iter_mut().zip(&self.failing).for_each(|(earlier, p)| *earlier = p * later[failed]);
        earlier[failed] = later[failed];
        if later[failed] > 0.0 {
            slopes
                .failing
                .iter_mut()
                .zip(before)
                .for_each(|(slope, before)| *slope += before * later[failed]);
        }
        for [entries, from, to] in self.spans() {
            let moves = self.diagonals[entries.clone()].iter().zip(&mut slopes.diagonals[entries]);
            let ends = earlier[from.clone()].iter_mut().zip(&before[from]).zip(&later[to]);
            for ((p, slope), ((earlier, before), later)) in moves.zip(ends) {
                *earlier += p * later;
                *slope += before * later;
            }
        }
    }

    pub(super) fn matrix(&self, path: usize) -> DMatrix<f64> {
        let (states, stages) = (self.failing.len(), self.failing.len() / self.paths);
        DMatrix::from_fn(stages + 1, stages + 1, |from, to| {
            let state = from * self.paths + path;
            let diagonal = (to + self.back).checked_sub(from);
            match diagonal.and_then(|diagonal| self.diagonals.get(diagonal * states + state)) {
                _ if from == stages => 0.0,
                _ if to == stages => self.failing[state],
                entry => entry.copied().unwrap_or(0.0),
            }
        })
    }
}
