//! A sparse matrix stored by rows. Wear moves a state only to a few others.

/// Each row lists its non-zero entries as (column, value).
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Matrix {
    starts: Vec<usize>,
    entries: Vec<(usize, f64)>,
}

impl Matrix {
    /// Zeros are dropped.
    pub(crate) fn from_rows<R: IntoIterator<Item = (usize, f64)>>(
        rows: impl IntoIterator<Item = R>,
    ) -> Self {
        let (mut starts, mut entries) = (vec![0], Vec::new());
        for row in rows {
            entries.extend(row.into_iter().filter(|&(_, value)| value != 0.0));
            starts.push(entries.len());
        }
        Self { starts, entries }
    }

    pub(crate) fn from_dense(rows: &[Vec<f64>]) -> Self {
        Self::from_rows(rows.iter().map(|row| row.iter().copied().enumerate()))
    }

    pub(crate) fn row(&self, row: usize) -> &[(usize, f64)] {
        &self.entries[self.starts[row]..self.starts[row + 1]]
    }

    pub(crate) fn rows(&self) -> impl ExactSizeIterator<Item = &[(usize, f64)]> {
        self.starts.windows(2).map(|ends| &self.entries[ends[0]..ends[1]])
    }

    /// The product of one row and a dense vector.
    pub(crate) fn row_dot(&self, row: usize, vector: &[f64]) -> f64 {
        self.row(row).iter().map(|&(column, value)| value * vector[column]).sum()
    }

    /// The same pattern with each entry replaced by `change(row, column, value)`.
    pub(crate) fn map(&self, change: impl Fn(usize, usize, f64) -> f64) -> Self {
        let change = &change;
        Self::from_rows(
            self.rows()
                .enumerate()
                .map(|(i, row)| row.iter().map(move |&(j, v)| (j, change(i, j, v)))),
        )
    }

    pub(crate) fn transposed(&self, columns: usize) -> Self {
        let mut flipped = vec![Vec::new(); columns];
        for (i, row) in self.rows().enumerate() {
            for &(j, value) in row {
                flipped[j].push((i, value));
            }
        }
        Self::from_rows(flipped)
    }
}
