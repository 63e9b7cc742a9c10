"""Figure 4 of Zhang and Kingsbury, "Improved bounds for subband-adaptive iterative
shrinkage/thresholding algorithms", on a simulated stack from a fluorescence microscope."""

from pathlib import Path

import torch
from torch import Tensor

from ..frames.dual_tree import DualTree
from ..functions.reweighting import Cauchy
from ..operators.convolution import Convolution
from ..psf.microscope import Microscope
from ..psf.optics import microscope_psf
from .msist_deblur import CAUCHY_SCALE, CAUCHY_WEIGHTS
from .msist_experiment import Experiment
from .report import Plot, Report, Table, Value

SHAPE = (40, 96, 96)
BSNR = 40
# The wavelength is in nm, and the voxel in µm.
OPTICS = {"na": 1.4, "wavelength": 520.0, "voxel": (0.2, 0.09, 0.09)}
_VOXELS_PER_VESICLE = 8000


def specimen(shape: tuple[int, int, int], generator: torch.Generator) -> Tensor:
    """Return a hollow nucleus among bright vesicles, from 0 to 255, as `(1, 1, *shape)`."""
    sides = torch.tensor(shape, dtype=torch.float32)
    places = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1)
    radius = ((places - sides / 2) / (0.3 * sides)).norm(dim=-1)
    light = 0.5 * torch.exp(-(((radius - 1) / 0.06) ** 2)) + 0.1 * (radius < 1)
    for _ in range(1 + light.numel() // _VOXELS_PER_VESICLE):
        draws = torch.rand(5, generator=generator)
        centre, size, brightness = sides * (0.15 + 0.7 * draws[:3]), draws[3], draws[4]
        distance = (places - centre).norm(dim=-1)
        light += (0.4 + 0.6 * brightness) * torch.sigmoid(3 * (1.5 + 2 * size - distance))
    return (light * (255 / light.max()))[None, None]


@torch.no_grad()
def reproduce(image: Path | None = None, *, tiny: bool = False) -> Report:
    """Restore a wide-field stack by reweighted least squares in the 3-D dual tree."""
    shape, levels, counts = ((8, 16, 16), 2, (2, 5)) if tiny else (SHAPE, 3, (10, 30))
    truth = specimen(shape, torch.Generator().manual_seed(0))
    psf = microscope_psf(Microscope.of("widefield", OPTICS), within=[n // 2 for n in shape])
    experiment = Experiment.at_bsnr(truth, Convolution(torch.tensor(psf).float()), BSNR)
    penalty, frame = Cauchy(CAUCHY_WEIGHTS[BSNR], CAUCHY_SCALE), DualTree(levels)

    def run(alpha: str, iterations: int) -> tuple[list[float], Tensor]:
        return experiment.run(penalty, frame, iterations, alpha=alpha, range_space=True)

    observed = experiment.data.observed
    brightened = observed * (255 / observed.max())
    volumes = {"original": truth, "observed": brightened, "start": experiment.start}
    curves = {}
    curves["IST"], volumes[f"ist-{counts[-1]}"] = run("ist", counts[-1])
    for count in counts:
        curves["MSIST"], volumes[f"msist-{count}"] = run("msist", count)
    table = Table("Figure 4: ISNR in dB", ["start", *(f"{count} iterations" for count in counts)])
    for name, curve in curves.items():
        reached = (Value(curve[count - 1]) for count in counts)
        table.rows[name] = [Value(experiment.isnr(experiment.start)), *reached]
    notes = [
        "The paper shows a slice of a real stack of 256×256×81 voxels, and gives no score. Ours is"
        f" a simulated cell of {shape[2]}×{shape[1]}×{shape[0]} voxels, blurred periodically by a"
        f" wide-field PSF of NA {OPTICS['na']}, with Gaussian noise at a BSNR of {BSNR} dB.",
        f"Both methods run as in msist-deblur, with its weights, on {levels} levels. Each picture"
        " is the middle XY plane above the middle XZ plane. The observed one is brightened.",
    ]
    if image is not None:
        notes.append(f"The stack is simulated, so {image.name} was not read.")
    return Report(
        "Zhang and Kingsbury, Figure 4: a volume",
        [table],
        notes,
        {name: _middle_planes(volume[0, 0]) for name, volume in volumes.items()},
        {"isnr": Plot("Figure 4", "iteration", "ISNR in dB", curves)},
    )


def _middle_planes(volume: Tensor) -> Tensor:
    depth, height, _ = volume.shape
    return torch.cat([volume[depth // 2], volume[:, height // 2]])
