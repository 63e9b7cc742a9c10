"""What every frame provides."""

import math

import numpy as np
import torch
from torch import Tensor

from ..operators.bands import Bands, with_arrays
from ..operators.base import Operator
from ..operators.conjugate_gradients import conjugate_gradients
from ..operators.grid import Grid
from ..operators.polyphase import Polyphase, invert

_INVERSE_STEPS = 30
# Up to this many samples, one batched transform gives the whole matrix F*F.
_DENSE_SIZE = 256


class Frame(Operator):
    """An analysis operator F from `(batch, channel, *spatial)` tensors to `Bands`.

    `frame(x)` analyses and `frame.adjoint(c)` synthesises. Unless the frame is tight with bound 1,
    the adjoint is not the inverse.
    """

    def inverse(self, coefficients: Bands) -> Tensor:
        """Return (F*F)⁻¹F*c, so that `frame.inverse(frame(x))` is x."""
        return self._undo_gram(self.adjoint(coefficients))

    def dual(self, x: Tensor) -> Bands:
        """Return F(F*F)⁻¹x: the coefficients of least norm that synthesise x."""
        return self(self._undo_gram(x))

    def bounds(self, shape: tuple[int, ...]) -> tuple[float, float]:
        """Return the best a, b with a‖x‖² ≤ ‖Fx‖² ≤ b‖x‖², for arrays of this spatial shape.

        They are exact if the frame declares its `gram` or `period`, and else good to about 1e-4.
        """
        grid = Grid(tuple(shape), torch.float64, torch.device("cpu"))
        gram = self.gram(grid)
        if isinstance(gram, float):
            return gram, gram
        if gram is not None:
            return float(gram.min()), float(gram.max())
        frame = self.on(grid)
        polyphase = Polyphase.common(grid, [frame.period(grid)])
        if polyphase is None:
            return _extreme_eigenvalues(frame, grid)
        eigenvalues = torch.linalg.eigvalsh(frame.polyphase_gram(polyphase).detach())
        return float(eigenvalues.min()), float(eigenvalues.max())

    def atom_norms(self, shape: tuple[int, ...]) -> list[Tensor]:
        """Return each detail subband's root mean square for white noise of variance 1.

        There is one `(subband,)` tensor per level, so that `L1(weight, frame.atom_norms(shape))`
        weighs every subband by its noise. They are measured at the centre of the array.
        """
        frame = self.on(Grid(tuple(shape), torch.float64, torch.device("cpu")))
        zeros = frame(torch.zeros(1, 1, *shape, dtype=torch.float64))
        impulse = with_arrays(zeros, [torch.zeros_like(array.detach()) for array in zeros.arrays])
        norms = []
        for array in impulse.details:
            energies = torch.zeros(array.shape[2], dtype=torch.float64)
            centre = [length // 2 for length in array.shape[3:]]
            for subband in range(len(energies)):
                for unit in (1, 1j) if array.is_complex() else (1,):
                    array[(0, 0, subband, *centre)] = unit
                    energies[subband] += frame.adjoint(impulse).detach().square().sum()
                array.zero_()
            norms.append(energies.sqrt())
        return norms

    def _undo_gram(self, x: Tensor) -> Tensor:
        grid = Grid.of(x)
        gram = self.gram(grid)
        if isinstance(gram, float):
            return x / gram
        if gram is not None:
            return grid.array(grid.spectrum(x) / gram)
        frame = self.on(grid)
        polyphase = Polyphase.common(grid, [frame.period(grid)])
        if polyphase is not None:
            inverse = invert(frame.polyphase_gram(polyphase))
            return grid.array(polyphase.apply(inverse, grid.spectrum(x)))
        return conjugate_gradients(lambda u: frame.adjoint(frame(u)), x, x, _INVERSE_STEPS)


def tree_octaves(levels: int, bands: int = 2) -> list[float]:
    """Return the `octaves` of a tree that decimates by `bands` at each level."""
    return [level * math.log2(bands) for level in (*range(1, levels + 1), levels)]


def _extreme_eigenvalues(operator: Operator, grid: Grid) -> tuple[float, float]:
    """Return the least and greatest eigenvalues of L*L on a float64 CPU grid, by Lanczos."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    operator, size = operator.on(grid), math.prod(grid.shape)

    def gram(columns: np.ndarray) -> np.ndarray:
        x = torch.tensor(columns.T).reshape(-1, 1, *grid.shape)
        return operator.adjoint(operator(x)).detach().flatten(1).T.numpy()

    if size <= _DENSE_SIZE:
        values = np.linalg.eigvalsh(gram(np.eye(size)))
    else:
        matrix = LinearOperator((size, size), gram, dtype=np.float64)
        start = np.random.default_rng(0).standard_normal(size)
        values = eigsh(matrix, 2, which="BE", v0=start, tol=1e-4, return_eigenvectors=False)
    return float(values.min()), float(values.max())
