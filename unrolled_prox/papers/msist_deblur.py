"""Table IV and Figures 2 and 3 of Zhang and Kingsbury, "Improved bounds for subband-adaptive
iterative shrinkage/thresholding algorithms"."""

from pathlib import Path
from typing import Any

import torch

from ..frames.dual_tree import DualTree
from ..functions.l1 import L1
from ..functions.penalty import Penalty
from ..functions.reweighting import Cauchy
from ..operators.convolution import Convolution
from ..operators.grid import Grid
from ..solvers.crossband_bounds import sista_alpha
from .msist_experiment import Experiment
from .pictures import load_picture
from .report import Plot, Report, Table, Value

METHODS = ("IST", "SISTA", "MSIST")
COUNTS = (10, 30, 50, 70, 100)
FIGURE_BSNR, FIGURE_COUNT = 40, 50
# The paper's ISNR on Cameraman in dB, by penalty and BSNR, then by method and count. It is only
# ever printed.
PUBLISHED_TABLE = {
    ("ℓ1", 20): {
        "IST": (2.3183, 2.4948, 2.6113, 2.6946, 2.7829),
        "SISTA": (2.5045, 2.7633, 2.8875, 2.9622, 3.0315),
        "MSIST": (2.8604, 2.9945, 3.0131, 3.0173, 3.0217),
    },
    ("ℓ1", 50): {
        "IST": (6.2148, 6.2798, 6.3444, 6.4088, 6.5048),
        "SISTA": (6.3137, 6.5609, 6.7872, 6.9927, 7.2638),
        "MSIST": (7.8205, 8.3353, 8.6479, 8.8562, 9.0559),
    },
    ("reweighted", 20): {
        "IST": (2.3994, 2.7973, 2.9959, 3.1129, 3.2112),
        "SISTA": (2.5749, 2.9830, 3.1867, 3.3044, 3.3997),
        "MSIST": (2.5836, 2.9897, 3.1911, 3.3077, 3.4029),
    },
    ("reweighted", 50): {
        "IST": (6.2691, 6.3792, 6.5393, 6.7153, 6.9744),
        "SISTA": (6.8777, 7.9687, 8.8984, 9.4842, 9.9490),
        "MSIST": (8.7598, 10.2900, 10.6011, 10.6691, 10.6827),
    },
}
PUBLISHED_FIGURE = {"ℓ1": (None, 6.2910, 7.1754), "reweighted": (None, 7.1405, 7.4064)}
# The paper gives no weights. These, by BSNR, suit MSIST on pywt.data.camera, which is another
# photograph than Cameraman.
L1_WEIGHTS = {20: 0.01, 40: 0.035, 50: 0.07}
CAUCHY_WEIGHTS = {20: 0.25, 40: 0.35, 50: 0.7}
CAUCHY_SCALE = 2.0  # grey levels


def reproduce(image: Path | None = None, *, tiny: bool = False) -> Report:
    """Restore a 9×9 box blur at three noise levels, with three choices of α and two penalties."""
    picture = load_picture(image, paper="Cameraman", tiny=tiny)
    blur, frame = Convolution(torch.ones(9, 9) / 81), DualTree(levels=2 if tiny else 4)
    counts, figure_count = ((1, 2, 3, 4, 5), 3) if tiny else (COUNTS, FIGURE_COUNT)
    # SISTA's α costs far more than the restoration, and changes little on a larger grid.
    side = 16 if tiny else 128
    like = torch.zeros(1, 1, side, side)
    sista = sista_alpha(blur.on(Grid.of(like)), frame.on(Grid.of(like)), like)
    methods: list[dict[str, Any]] = [{"alpha": "ist"}, {"alpha": sista / 2}, {"alpha": "msist"}]
    report = Report("Zhang and Kingsbury, Table IV and Figures 2 and 3: deblurring with MSIST")
    figure = Table(
        f"Figure 3: ISNR in dB at BSNR {FIGURE_BSNR} dB, {figure_count} iterations", METHODS
    )
    report.tables.append(figure)
    for bsnr in L1_WEIGHTS:
        experiment = Experiment.at_bsnr(picture.pixels, blur, bsnr)
        iterations = figure_count if bsnr == FIGURE_BSNR else counts[-1]
        penalties: dict[str, Penalty] = {
            "ℓ1": L1(L1_WEIGHTS[bsnr]),
            "reweighted": Cauchy(CAUCHY_WEIGHTS[bsnr], CAUCHY_SCALE),
        }
        for name, penalty in penalties.items():
            runs = [
                experiment.run(penalty, frame, iterations, **settings, range_space=True)
                for settings in methods
            ]
            curves = {method: curve for method, (curve, _) in zip(METHODS, runs, strict=True)}
            if bsnr != FIGURE_BSNR:
                report.tables.append(_table(name, bsnr, curves, counts))
                continue
            pairs = zip(curves.values(), PUBLISHED_FIGURE[name], strict=True)
            figure.rows[name] = [Value(curve[-1], published) for curve, published in pairs]
            stem = name.replace("ℓ", "l")
            title = f"Figure 2: {name}, BSNR {bsnr} dB"
            report.plots[f"isnr-{stem}"] = Plot(title, "iteration", "ISNR in dB", curves)
            report.pictures |= {"original": experiment.truth, "observed": experiment.data.observed}
            for method, (_, x) in zip(METHODS, runs, strict=True):
                report.pictures[f"{method.lower()}-{stem}"] = x
    report.notes = [
        picture.note,
        "One draw of the noise (the paper's Table IV: the mean of 30). All methods work in the"
        " range space, from the Wiener estimate of equation 26. SISTA uses half of its α, as in"
        f" the paper, computed on {side}×{side} pixels.",
        "The paper gives neither its weights nor how ε falls. Ours were chosen for MSIST on"
        " pywt.data.camera, and all three methods share them.",
    ]
    return report


def _table(name: str, bsnr: int, curves: dict[str, list[float]], counts: tuple[int, ...]) -> Table:
    table = Table(
        f"Table IV: ISNR in dB, {name}, BSNR {bsnr} dB", [f"{n} iterations" for n in counts]
    )
    for method, curve in curves.items():
        pairs = zip(counts, PUBLISHED_TABLE[name, bsnr][method], strict=True)
        table.rows[method] = [Value(curve[count - 1], published) for count, published in pairs]
    return table
