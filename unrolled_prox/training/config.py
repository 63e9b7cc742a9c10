"""The schema of a training config."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from .._checks import require, require_count, require_positive
from .._text import suggestion
from ..learning.gradients import Checkpoint, Implicit
from ..learning.unrolled import GROUPS
from ..methods.model import CALIBRATED, OPERATORS, Model
from ..solvers.driver import Backprop
from ..solvers.names import SOLVERS
from . import scenes, specimens
from .degradations import Degradation
from .mixture import Mixture
from .optimiser import Optimisation

SHIPPED_NAME = Path("learned")
_SHIPPED_NAMES = {SHIPPED_NAME: "ppxa+", **{Path(name): name for name in (OPERATORS, CALIBRATED)}}
# Far beyond any use, so that a mistyped size fails at once.
_LARGEST = 2**15
_AS_OPERATOR = {"as_operator": True, "adapt_every": 1, "denoising_layers": [], "denoiser": False}
_GRADIENTS = {"backprop": Backprop, "checkpoint": Checkpoint, "implicit": Implicit}


@dataclass(frozen=True)
class ModelConfig:
    """The arguments of `Model`, or `weights` to go on from: a file, or a shipped model's name.

    The names are `learned`, `operators` and `calibrated`. With `deepened`, those weights are spread
    over so many layers of a model `as_operator`. With `denoiser`, only the denoiser learns, which
    starts as a copy of their network if they have none.
    """

    solver: str = "ppxa+"
    layers: int = 8
    tied: bool | tuple[str, ...] = False
    freeze: tuple[str, ...] = ()
    adaptive: bool | tuple[int, ...] = False
    smooth: bool = False
    conditioned: bool = False
    adapt_every: int = 1
    denoising_layers: tuple[int, ...] = ()
    corrected: bool = False
    dimensions: Literal[2, 3] = 2
    gradient: Literal["backprop", "checkpoint", "implicit"] = "backprop"
    weights: Path | None = None
    as_operator: bool = False
    deepened: int | None = None
    filled: bool = False
    denoiser: bool = False

    def __post_init__(self) -> None:
        _require_among("solver", [self.solver], [*SOLVERS, CALIBRATED])
        _require_among("group", self.freeze, GROUPS)
        _require_among("group", () if isinstance(self.tied, bool) else self.tied, GROUPS)
        require_count("layers", self.layers)
        if self.deepened is not None:
            require_count("deepened", self.deepened)
            require(self.weights is not None, "deepened needs weights to start from")

    def build(self, architecture: dict[str, Any] | None = None) -> Model:
        """Return the model to start from, or for a run that resumes, one of its `architecture`."""
        own = ("gradient", "weights", "deepened")
        settings = {k: v for k, v in vars(self).items() if k not in own}
        gradient = _GRADIENTS[self.gradient]()
        if self.weights is None:
            return Model(**settings, gradient=gradient)
        # The file decides the architecture, and the config what of it learns.
        name = _SHIPPED_NAMES.get(self.weights)
        stored = Model.load(self.weights) if name is None else Model.shipped(name)
        if self.deepened is not None:
            stored = _rebuilt(stored, layers=self.deepened, **_AS_OPERATOR)
        stored = _rebuilt(stored, denoiser=True) if self.denoiser else stored
        settings = {**(architecture or stored.config), "freeze": self.freeze}
        if settings.get("solver") == CALIBRATED:  # The same weights serve any number of axes.
            stored.config["dimensions"] = settings["dimensions"] = self.dimensions
        model = Model(**settings, gradient=gradient)
        if all(stored.config[k] == v for k, v in model.config.items() if k != "freeze"):
            model.load_state_dict(stored.state_dict())
        if self.denoiser:
            model.requires_grad_(False).network.adaptive_networks()[-1].requires_grad_(True)
        return model


@dataclass(frozen=True)
class DataConfig:
    """Where the images come from, and how they are cut.

    Attributes:
        folder: Clean images, or the root of the `torchvision` dataset.
        observed: Observations with the names of the clean images. Nothing is then simulated.
            Without clean images, the model learns from the observations alone.
        torchvision: The name of a class in `torchvision.datasets`, built with `options`.
        synthetic: Families of scenes to train on when no other data is given.
        crop: The side of a training crop, or its size along each axis.
        validation: The share (below 1) or number of images that are set aside.
        validation_crop: The most that is scored of each, from its middle.
    """

    folder: Path | None = None
    observed: Path | None = None
    torchvision: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    synthetic: tuple[str, ...] = ()
    crop: int | tuple[int, ...] = 64
    augment: bool = True
    validation: float = 0.05
    validation_crop: int | tuple[int, ...] = 256

    def __post_init__(self) -> None:
        _require_among("synthetic scene", self.synthetic, scenes.FAMILIES)
        require_positive("validation", self.validation)
        for name in ("crop", "validation_crop"):
            size = getattr(self, name)
            for side in [size] if isinstance(size, int) else size:
                require_count(name, side, minimum=8, maximum=_LARGEST)
        require(self.torchvision is not None or not self.options, "options need a torchvision name")
        require(
            self.torchvision is None or self.observed is None,
            "give observed images or a torchvision dataset, not both",
        )


@dataclass(frozen=True)
class TrainingConfig:
    """All that decides the result of a run.

    Attributes:
        mixture: If given, it takes the place of `degradation` and `loss`.
        simulations: If any are named, it trains on those skies and stacks, in turn, and reads
            neither `data` nor `degradation`.
        precision: That of the adaptive network's convolutions while they train.
    """

    model: ModelConfig = field(default_factory=ModelConfig)
    data: DataConfig = field(default_factory=DataConfig)
    degradation: Degradation = field(default_factory=Degradation)
    mixture: Mixture | None = None
    simulations: tuple[str, ...] = ()
    optimisation: Optimisation = field(default_factory=Optimisation)
    batch_size: int = 4
    loss: Literal["psnr", "mse", "l1"] = "psnr"
    precision: Literal["float32", "bfloat16"] = "float32"
    seed: int = 0
    validate_every: int = 100
    checkpoint_every: int = 50
    tensorboard: bool = False

    def __post_init__(self) -> None:
        for name in ("batch_size", "validate_every", "checkpoint_every"):
            require_count(name, getattr(self, name))
        require_count("batch_size", self.batch_size, maximum=_LARGEST)
        _require_among("simulation", self.simulations, specimens.KINDS)
        require_count("seed", self.seed, minimum=0)


def _rebuilt(model: Model, **changes: Any) -> Model:
    """Return a changed model, from this one's weights. Each layer starts as the nearest does."""
    rebuilt = Model(**model.config | changes)
    old, new, wanted = model.config["layers"], rebuilt.config["layers"], rebuilt.state_dict()
    rows = [round(layer * (old - 1) / max(new - 1, 1)) for layer in range(new)]
    kept = {key: value for key, value in model.state_dict().items() if key in wanted}
    rebuilt.load_state_dict(
        {k: v if v.shape == wanted[k].shape else v[rows] for k, v in kept.items()}
    )
    return rebuilt


def _require_among(what: str, names: Any, known: Any) -> None:
    for name in names:
        require(name in known, f"no {what} is called {name!r}; {suggestion(name, known)}")
