"""A convex problem: a sum of functions of linear operators."""

from collections.abc import Sequence
from typing import Literal, cast

from torch import Tensor, nn

from .._checks import fits, require
from ..frames.base import Frame
from ..functions.base import Function, Term
from ..functions.box import Box
from ..functions.fidelity import Fidelity
from ..operators.adjoint_check import require_true_adjoint
from ..operators.bands import Bands, Signal, inner, per_item, safe_divide
from ..operators.base import Identity
from ..operators.grid import Grid

Form = Literal["analysis", "synthesis"]


class Problem(nn.Module):
    """Minimise Σᵢ fᵢ(Lᵢx) for each item of a batch.

    Args:
        terms: Each is `function @ operator`, or a function of x itself.
        form: In `"analysis"` form the unknown is x. In `"synthesis"` form it is the coefficients
            c of the problem's one frame F, and x = F*c: a term `f @ F` then means f(c), and any
            other term fᵢ(LᵢF*c).
    """

    def __init__(self, *terms: Term | Function, form: Form = "analysis") -> None:
        super().__init__()
        require(len(terms) > 0, "a Problem needs at least one term")
        require(form in ("analysis", "synthesis"), f"form is {form!r}; use analysis or synthesis")
        for term in terms:
            if not isinstance(term, Term | Function):
                raise TypeError(
                    f"a term must be a function or function @ operator, not {type(term).__name__}"
                )
        listed = nn.ModuleList(Term(t) if isinstance(t, Function) else t for t in terms)
        self.terms = cast(Sequence[Term], listed)
        self.form = form
        if form == "synthesis":
            frames = {term.operator for term in self.terms if isinstance(term.operator, Frame)}
            require(
                len(frames) == 1 and not all(self.on_coefficients),
                "the synthesis form needs a term on the image and exactly one frame, found"
                f" {len(frames)}; reuse one frame object, or join several with Union",
            )

    @property
    def on_coefficients(self) -> list[bool]:
        """For each term, whether it acts on the synthesis coefficients."""
        return [self.form == "synthesis" and isinstance(t.operator, Frame) for t in self.terms]

    @property
    def frame(self) -> Frame:
        """The frame of the synthesis form."""
        return next(term.operator for term in self.terms if isinstance(term.operator, Frame))

    def forward(self, x: Tensor, coefficients: Bands | None = None) -> Tensor:
        """Return the objective, of shape `(batch,)`. The synthesis form needs c as well as x."""
        require(
            self.form == "analysis" or coefficients is not None,
            "the objective of the synthesis form needs the coefficients too",
        )
        first, *rest = (
            term.function(coefficients) if on_c else term(x)
            for term, on_c in zip(self.terms, self.on_coefficients, strict=True)
        )
        return sum(rest, first)

    def guess(self) -> Tensor | None:
        """Return a rough x from the first data term, or None if there is none.

        It is the back-projection L*y, scaled to fit y.
        """
        for term in self.terms:
            if isinstance(term.function, Fidelity):
                observed = term.function.filled()
                x = term.operator.adjoint(observed)
                if x.is_complex():
                    raise TypeError(
                        "x must be real, but the data term's adjoint gives complex values; return"
                        " their real part, or hold the real and imaginary parts in two channels"
                    )
                Grid.of(x)
                mapped = term.operator(x)
                _require_measures(mapped, observed, x)
                return x * per_item(safe_divide(inner(mapped, observed), inner(mapped, mapped)), x)
        return None

    def require_consistent(self, x: Tensor) -> None:
        """Require operators, data terms and range constraints that all suit the x of `guess`."""
        for term in self.terms:
            require_true_adjoint(term.operator, x)
        data = [(t.function, t.operator) for t in self.terms if isinstance(t.function, Fidelity)]
        for fidelity, _ in data:
            fidelity.require_workable_units()
        for fidelity, operator in data[1:]:  # x has its shape from the first.
            _require_measures(operator(x), fidelity.observed, x)
        boxes = self._ranges()
        for bound in [bound for box in boxes for bound in (box.lower, box.upper)]:
            if isinstance(bound, Tensor) and not fits(per_item(bound, x), x):
                raise ValueError(
                    f"a Box has a bound of shape {tuple(bound.shape)}, but x has {tuple(x.shape)};"
                    " give a number, one per batch item, or a map that broadcasts against x"
                )
        for box in boxes[:-1]:
            require(box(self.project(x)) == 0, "the Box terms have no point in common; widen one")

    def project(self, x: Tensor) -> Tensor:
        """Clip x to the problem's range constraints, which iterates meet only in the limit."""
        for box in self._ranges():
            x = box.prox(x, 1.0)
        return x

    def _ranges(self) -> list[Box]:
        on_x = [term.function for term in self.terms if isinstance(term.operator, Identity)]
        return [function for function in on_x if isinstance(function, Box)]


def _require_measures(mapped: Signal, observed: Tensor, x: Tensor) -> None:
    """Require that an operator gives the shape and dtype of its observation."""
    if not isinstance(mapped, Tensor) or (mapped.shape, mapped.dtype) != (
        observed.shape,
        observed.dtype,
    ):
        raise ValueError(
            f"an observation is {tuple(observed.shape)} {observed.dtype}, which its operator"
            f" does not give for the first data term's x, {tuple(x.shape)} {x.dtype}"
        )
