"""What a GPU asks for, checked without one: no waiting, no copies, no float64."""

import threading

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import unrolled_prox as up
from tests.support import randn
from tests.traffic import traffic
from unrolled_prox._checks import require, unchecked

OBSERVED = randn(2, 1, 16, 16, dtype=torch.float32).abs()
PSF = torch.ones(3, 3) / 9


def restored(observed, psf):
    with unchecked():
        problem = up.Problem(
            up.Poisson(observed.mean() / 50).fidelity(observed, observed > 0.1)
            @ up.Convolution(psf),
            up.L1(observed.flatten(1).std(1), [[1, 2, 3, 4, 5, 6.5], 0.5]) @ up.DualTree(2),
            up.TotalVariation(0.1),
            up.Box(observed.amin()),
        )
        return up.solve(problem, up.PPXAPlus(eta=[1, 2, 3, 0.1]), iterations=2).x


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_an_unchecked_solve_reads_nothing_and_uploads_only_once(device):
    arguments = OBSERVED.to(device), PSF.to(device)
    with torch.inference_mode():
        restored(*arguments)
    with traffic() as counted:
        restored(*arguments)
    assert counted.reads == counted.uploads == []


def test_the_counts_see_a_checked_solve():
    with traffic() as counted:
        up.solve(up.Problem(up.Gaussian(0.1).fidelity(OBSERVED.numpy())), iterations=1)
    assert counted.reads and counted.uploads


def test_unchecked_compiles_and_exports():
    class Module(torch.nn.Module):
        forward = staticmethod(restored)

    torch.compiler.reset()
    compiled = torch.compile(restored, fullgraph=True, backend="eager")
    exported = torch.export.export(Module(), (OBSERVED, PSF)).module()
    for version in (compiled, exported):
        torch.testing.assert_close(version(OBSERVED, PSF), restored(OBSERVED, PSF))


def test_unchecked_ends_with_its_block_and_keeps_to_its_thread():
    refusals = []

    def check():
        try:
            require(torch.tensor(False), "refused")
        except ValueError:
            refusals.append(threading.current_thread())

    other = threading.Thread(target=check)
    with unchecked():
        with unchecked():
            check()
        check()
        other.start()
        other.join()
    check()
    assert refusals == [other, threading.current_thread()]


def test_fake_cuda_tensors_run():
    with FakeTensorMode():
        x = restored(torch.empty(2, 1, 16, 16, device="cuda"), torch.empty(3, 3, device="cuda"))
    assert x.device.type == "cuda"
