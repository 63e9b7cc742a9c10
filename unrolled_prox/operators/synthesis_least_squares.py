"""The linear step when the unknown is a frame's coefficients."""

from collections.abc import Iterable, Sequence

from torch import Tensor

from .bands import Signal, add_scaled, per_item
from .base import Gram, Operator
from .conjugate_gradients import conjugate_gradients
from .grid import Grid
from .least_squares import Fit, LeastSquares
from .polyphase import Polyphase, invert
from .spectral import SpectralOperator


class SynthesisLeastSquares(LeastSquares):
    """Minimises Σⱼ κⱼ‖c − wⱼ‖² + Σᵢ ηᵢ‖LᵢF*c − vᵢ‖² over coefficients c.

    With κ = Σ κⱼ, w = Σ κⱼwⱼ / κ, A = Σ ηᵢ Lᵢ*Lᵢ and G = F*F, the Woodbury identity moves the
    inverse from the coefficients to the image:

        c = w + Fz,  z = (κ + AG)⁻¹ (Σ ηᵢ Lᵢ*vᵢ − AF*w),  x = F*c = F*w + Gz.

    Args:
        operators: One per term, each already `on` the grid: Lᵢ, or F for a term on c.
        like: A tensor with the shape, dtype and device of x.
        on_coefficients: For each term, whether it acts on c.
    """

    def __init__(
        self, operators: Sequence[Operator], like: Tensor, on_coefficients: Sequence[bool]
    ) -> None:
        self.on_coefficients = on_coefficients
        frames, others = self._split(operators)
        self.frame = frames[0]
        self.frame_gram = self.frame.gram(Grid.of(like))
        super().__init__(others, like)
        if self.polyphase is not None:
            self.frame_gram = self.frame.polyphase_gram(self.polyphase)
        self.is_direct = self.is_direct and self.frame_gram is not None

    def solve(self, targets: Sequence[Signal], guess: Signal) -> Fit:
        (w, *more), targets = self._split(targets)
        for share, target in zip(self.shares, more, strict=True):
            w = add_scaled(w, share, target - w)
        if self.is_direct:
            x, c, mapped = self._woodbury(w, targets)
        else:

            def pulled(c: Signal, targets: Iterable[Signal]) -> Signal:
                return add_scaled(self.frame(self._gather(targets)), self.kappa, c)

            c = conjugate_gradients(
                lambda u: pulled(u, self._spread(self.frame.adjoint(u))),
                pulled(w, targets),
                guess,
                self.inner_steps,
            )
            x = self.frame.adjoint(c)
            mapped = self._spread(x)
        supply = iter(mapped)
        return Fit(x, c, [c if on_c else next(supply) for on_c in self.on_coefficients])

    def _woodbury(self, w: Signal, targets: Sequence[Signal]) -> Fit:
        frame, grid = self.frame, self.grid
        assert self.frame_gram is not None
        spectral = isinstance(frame, SpectralOperator) and frame.prefers_spectrum
        synthesised = frame.to_spectrum(w) if spectral else grid.spectrum(frame.adjoint(w))
        residual = self._gather_spectrum(targets) - self._times(self.normal, synthesised)
        z = self._times(self.inverse, residual)
        c = w + (frame.from_spectrum(z) if spectral else frame(grid.array(z)))
        spectrum = synthesised + self._times(self.frame_gram, z)
        x = grid.array(spectrum)
        return Fit(x, c, self._spread(x, spectrum))

    def _factorise(self, weights: Sequence[Tensor]) -> None:
        (self.kappa, *more), others = self._split(weights)
        self.shares = []  # of each further wⱼ in the running weighted mean
        for kappa in more:
            self.kappa = self.kappa + kappa
            self.shares.append(kappa / self.kappa)
        self.weights = [per_item(weight, self.like) for weight in others]
        if self.frame_gram is None:
            return
        self.normal = self._normal_matrix()
        kappa = self._per_matrix(per_item(self.kappa, self.like))
        if self.polyphase is None:
            self.inverse = 1 / (kappa + self.normal * self.frame_gram)
        else:
            identity = self.polyphase.circulant(1.0)
            self.inverse = invert(kappa * identity + self.normal @ self.frame_gram)

    def _find_polyphase(self) -> Polyphase | None:
        if self.is_direct and self.frame_gram is not None:
            return None
        periods = (each.period(self.grid) for each in [self.frame, *self.operators])
        return Polyphase.common(self.grid, periods)

    def _is_invertible(self, declared: Sequence[Gram]) -> bool:
        return True  # κ is positive

    def _split(self, values: Sequence[Signal]) -> tuple[list[Signal], list[Signal]]:
        """Separate what belongs to the terms on c from what belongs to the terms on x."""
        pairs = list(zip(values, self.on_coefficients, strict=True))
        return [v for v, on_c in pairs if on_c], [v for v, on_c in pairs if not on_c]
