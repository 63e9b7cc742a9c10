import numpy as np
import pytest
import torch

from unrolled_prox.cli import selftest, selftest_paths
from unrolled_prox.cli.selftest_paths import PATHS, Outcome, Path
from unrolled_prox.frames.banded_tree import BandedTree
from unrolled_prox.functions.l1 import L1
from unrolled_prox.operators.convolution import Filter


@pytest.fixture
def only(monkeypatch):
    monkeypatch.setattr(selftest, "SIDE", 48)
    return lambda paths: monkeypatch.setattr(selftest_paths, "PATHS", paths)


def test_every_path_passes_and_the_report_has_the_versions(command, only):
    status, out, err = command("selftest")
    assert (status, err) == (0, ""), out
    assert f"torch {torch.__version__}" in out and out.count("| ok |") == len(PATHS)


FAULTS = {
    "Convolution": (Filter, "from_spectrum", lambda x: x.roll(1, -1)),
    "DualTree": (BandedTree, "adjoint", lambda x: 1.001 * x),
    "L1": (L1, "shrink", torch.conj_physical),
    "solve, MSIST": (Filter, "to_spectrum", torch.neg),
    "gradient of solve": (L1, "shrink", torch.Tensor.detach),
    "solve, PPXAPlus": (L1, "shrink", lambda c: c * torch.nan),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_in_the_package_fails_its_path_and_the_others_still_run(
    command, only, monkeypatch, name
):
    owner, method, spoil = FAULTS[name]
    sound = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *arguments: spoil(sound(*arguments)))
    only({name: PATHS[name], "next": PATHS["Wavelets and Starlet"]})
    status, out, _ = command("selftest --quiet")
    row, _, total = out.splitlines()
    assert row.startswith(f"| {name} |") and "FAILED" in row
    assert (status, total) == (1, "1 paths passed, 1 failed")


@pytest.mark.parametrize(
    ("values", "error", "verdict"),
    [
        (1.005, 0, "ok"),
        (1.02, 0, "differs from the CPU"),
        (np.nan, 0, "differs"),
        (1, 1, "wrong |"),
    ],
)
def test_a_device_is_held_to_the_cpu(command, only, values, error, verdict):
    def run(device, side):  # "cpu:0" stands for another device.
        return (
            Outcome(np.ones(3), 0) if device.index is None else Outcome(np.full(3, values), error)
        )

    only({"path": Path(run, 0.01, 0.01)})
    status, out, _ = command("selftest --device cpu:0")
    assert verdict in out and status == (verdict != "ok")
