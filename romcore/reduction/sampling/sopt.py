"""S-optimal selection (Shin and Xiu, 2016; Lauzon and others, 2022), a whole cell at a time."""

import numpy as np

from romcore.kernels.arrays import Floats, Ints


def select_sopt(basis: Floats, points: int, forced: Ints) -> tuple[Ints, Floats]:
    """Greedily maximise S = sqrt(det G) / prod_j sqrt(G_jj), with G = A^T A for the sampled rows A.

    Adding a cell's rows B multiplies det G by det(I + B G^-1 B^T), and that small matrix is kept up
    to date for every cell. G starts as a small multiple of I. While that still holds it up, S would
    prefer cells that add nothing, so up to a cell for each mode the determinant alone decides.
    """
    n_cells, n_equations, n_modes = basis.shape
    rows = basis.reshape(-1, n_modes).astype(np.float64)
    squares = np.square(basis).sum(axis=1)
    diagonal = np.full(n_modes, 1e-3 * squares.mean(), np.float32)
    inverse = np.diag(1 / diagonal.astype(np.float64))
    blocks = rows.reshape(basis.shape)
    gains = blocks @ blocks.transpose(0, 2, 1) / float(diagonal[0])
    identity = np.eye(n_equations)
    chosen: list[int] = []
    while len(chosen) < points:
        if len(chosen) < len(forced):
            cell = int(forced[len(chosen)])
        else:
            scores = np.linalg.slogdet(identity + gains)[1]
            if len(chosen) >= n_modes:
                scores -= np.log(diagonal + squares).sum(axis=1)
            scores[chosen] = -np.inf
            cell = int(np.argmax(scores))
        chosen.append(cell)
        root = np.linalg.cholesky(identity + gains[cell])
        update = np.linalg.solve(root, blocks[cell] @ inverse).T
        inverse -= update @ update.T
        lost = (rows @ update).reshape(n_cells, n_equations, n_equations)
        gains -= lost @ lost.transpose(0, 2, 1)
        diagonal += squares[cell]
    return np.array(chosen), np.ones(points)
