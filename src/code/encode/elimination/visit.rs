//! What one vertex contributes to an elimination.

use crate::code::algebra::{Packed, PrimeMatrix, free_columns};
use crate::code::inner::ParityCheck;
use crate::code::{CodeError, Side, TannerCode, Vertex};

/// The checks of a vertex, solved for as many as possible of the columns that are new at it.
#[derive(Debug, Clone)]
pub(super) struct Visit {
    /// The vertex's columns, the new ones first.
    columns: Vec<usize>,
    /// The checks over `columns`, reduced. The first `solved` rows have their pivot in a new one.
    checks: PrimeMatrix,
    pivots: Vec<usize>,
    solved: usize,
    /// The number of free columns up to and including this vertex's.
    pub free_so_far: usize,
}

impl Visit {
    /// Marks the vertex's columns as known, and appends to `free` those that it cannot solve for.
    pub fn new(
        code: &TannerCode,
        vertex: Vertex,
        inner_checks: &[ParityCheck],
        is_known: &mut [bool],
        free: &mut Vec<usize>,
    ) -> Result<Self, CodeError> {
        let (alphabet, by_label) = (code.inner().alphabet(), columns_at(code, vertex)?);
        let new = by_label.iter().filter(|&&column| !is_known[column]).count();
        let mut order: Vec<usize> = (0..by_label.len()).collect();
        order.sort_by_key(|&local| is_known[by_label[local]]);
        let mut ranks = vec![0; order.len()];
        order.iter().enumerate().for_each(|(rank, &local)| ranks[local] = rank);

        let mut checks = PrimeMatrix::new(alphabet.prime(), inner_checks.len(), order.len());
        for (row, check) in inner_checks.iter().enumerate() {
            check.iter().for_each(|&(local, factor)| checks.add(row, ranks[local], factor));
        }
        let pivots = checks.eliminate();
        let columns: Vec<usize> = order.iter().map(|&local| by_label[local]).collect();
        columns.iter().for_each(|&column| is_known[column] = true);
        free.extend(free_columns(&pivots, new).map(|rank| columns[rank]));
        let solved = pivots.partition_point(|&pivot| pivot < new);
        Ok(Self { columns, checks, pivots, solved, free_so_far: free.len() })
    }

    /// The number of checks that concern only columns known before.
    pub fn leftover(&self) -> usize {
        self.pivots.len() - self.solved
    }

    /// Fills in the columns that the vertex solves for. `values` has a row for each column.
    pub fn solve(&self, prime: usize, values: &mut PrimeMatrix) {
        for (row, &pivot) in self.pivots[..self.solved].iter().enumerate() {
            let terms: Vec<_> =
                self.terms(row).skip(1).map(|(column, factor)| (column, prime - factor)).collect();
            values.assign(self.columns[pivot], &terms);
        }
    }

    /// What each leftover check sums to.
    pub fn leftover_sums(&self, values: &PrimeMatrix) -> impl Iterator<Item = Vec<Packed>> {
        (self.solved..self.pivots.len()).map(|row| values.combine(&self.terms(row).collect::<Vec<_>>()))
    }

    fn terms(&self, row: usize) -> impl Iterator<Item = (usize, usize)> {
        self.checks.entries(row).map(|(rank, factor)| (self.columns[rank], factor))
    }
}

/// The columns at a vertex in the inner code's order. The graph may be anyone's, so it is checked.
fn columns_at(code: &TannerCode, vertex: Vertex) -> Result<Vec<usize>, CodeError> {
    let (graph, digits) = (code.graph(), code.inner().alphabet().digits());
    let mut columns = Vec::new();
    for label in 0..graph.degree() {
        let (index, far_label) = graph.follow(vertex, label);
        let far = Vertex { side: vertex.side.other(), index };
        if index >= graph.vertices()
            || far_label >= graph.degree()
            || graph.follow(far, far_label) != (vertex.index, label)
        {
            let side = if vertex.side == Side::Left { "left" } else { "right" };
            return Err(CodeError::Impossible(format!(
                "edge {label} of {side} vertex {} does not lead to an edge that leads back",
                vertex.index
            )));
        }
        let first = graph.position(vertex, label) * digits;
        columns.extend(first..first + digits);
    }
    Ok(columns)
}
