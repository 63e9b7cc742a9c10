"""The one interface of a method: its objections to a scene, its decisions, its memory, its call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor, nn

from ..imaging.light import Estimate
from ..imaging.view import View
from .scene import Objection, Scene

# Called with an iteration's number, and a function that works out its estimate.
Report = Callable[[int, Callable[[], Any]], Any]


class Networks(NamedTuple):
    """The modules that methods read. A `Restorer` holds them, so that they follow its `.to()`.

    Attributes:
        rule: The fitted `Rule`, if a method needs it.
        shipped: The learned `Model`, likewise.
        given: The user's solver or network.
        deep: The `Model` for operators, if a method needs it.
        calibrated: The calibrated rule's trained `Model`, if a method needs it.
    """

    rule: Any = None
    shipped: Any = None
    given: nn.Module | None = None
    deep: Any = None
    calibrated: Any = None


class Run(NamedTuple):
    """What a method is told when it is called.

    Attributes:
        networks: The modules.
        strength: Multiplies the regularisation.
        iterations: A solver's count; with `tol`, the most.
        tol: The tolerance at which it stops.
        report: Is told of each iteration.
    """

    networks: Networks
    strength: float = 1.0
    iterations: int | None = None
    tol: float | None = None
    report: Report | None = None

    def reached(self, iteration: int, estimate: Callable[[Tensor], Estimate], x: Tensor) -> None:
        """Report an iterate, and how to make an estimate of it."""
        if self.report is not None:
            self.report(iteration, lambda: estimate(x))


class Choice(NamedTuple):
    """Methods that are ready to call, the weights of their results, and the reason in words."""

    methods: tuple["Method", ...]
    weights: tuple[float, ...]
    reason: str


@dataclass(frozen=True)
class Method:
    """A way to restore. Its fields are its decisions, in plain numbers.

    Attributes:
        name: What a user calls it.
        label: What a diagnosis does.
        joins_colours: Whether it takes a picture's `opponent` planes, and not each colour alone.
        allows_for_psf: Whether it reads the allowance for an inexact PSF.
        iterates: Whether it takes a count of iterations and a tolerance.
        networks: Which of the shared `Networks` it reads.
    """

    name: ClassVar[str]
    label: ClassVar[str]
    joins_colours: ClassVar[bool] = True
    allows_for_psf: ClassVar[bool] = False
    iterates: ClassVar[bool] = True
    networks: ClassVar[tuple[str, ...]] = ()

    @property
    def finds_floor(self) -> bool:
        """Whether it may find a floor of its own, besides the view's."""
        return False

    def floor(self, view: View) -> Tensor | None:
        """Return that floor, or None."""
        return None

    def objection(self, scene: Scene) -> Objection:
        """Return how strongly `"auto"` should avoid it for this scene, and why."""
        return Objection(0.0, "")

    def suited_to(self, scene: Scene) -> "Method":
        """Return it with its decisions made."""
        return self

    def for_unlike_colours(self) -> "Method | None":
        """Return it as it takes a view with `colour_units`, or None if it cannot."""
        return None

    def decide(self, scene: Scene) -> Choice:
        """Return what to run when a user names it."""
        return Choice((self.suited_to(scene),), (1.0,), "it was asked for")

    def bytes_per_pixel(self, ndim: int, is_blurred: bool, planes: int) -> float:
        """Return the measured peak of its memory for each pixel of the grid, in float32."""
        raise NotImplementedError

    def __call__(self, view: View, run: Run) -> Estimate:
        """Return the estimate of the view's planes. It reads no value, and branches on none."""
        raise NotImplementedError
