"""What a GPU asks for, checked without one: no waiting, no copies, no float64."""

import threading

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import unrolled_prox as up
from tests.support import randn
from tests.traffic import traffic
from unrolled_prox import baselines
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
        def forward(self, observed):
            with unchecked():
                problem = up.Problem(up.Gaussian(0.1).fidelity(observed), up.L1(3.0))
                return up.solve(problem, up.PPXAPlus(eta=[1, 2]), iterations=1).x

    compiled = torch.compile(Module(), fullgraph=True, backend="eager")
    for version in (compiled, torch.export.export(Module(), (OBSERVED,)).module()):
        torch.testing.assert_close(version(OBSERVED), Module()(OBSERVED))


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


FRAMES = {
    "DualTree": lambda: up.DualTree(2),
    "SymmetricDualTree": lambda: up.SymmetricDualTree(2),
    "Wavelets": lambda: up.Wavelets("db2", 2),
    "ShiftedWavelets": lambda: up.ShiftedWavelets("haar", 1),
    "UndecimatedWavelets": lambda: up.UndecimatedWavelets("haar", 1),
    "MBandDualTree": lambda: up.MBandDualTree(1, prefilter=True),
    "Curvelets": lambda: up.Curvelets(1),
    "EigenfilterBank": lambda: baselines.EigenfilterBank(channels=3, decimation=2),
    "Union": lambda: up.Union(up.Starlet(2), up.DualTree(1)),
}
SOLVERS = [up.PPXAPlus, up.DouglasRachford, up.MSIST, baselines.MSFBF, baselines.ProxFS]
CASES = [(frame, up.PPXAPlus) for frame in FRAMES]
CASES += [("SymmetricDualTree", solver) for solver in SOLVERS[1:]]
CASES += [("Wavelets", baselines.PPXA), ("Wavelets", baselines.AcceleratedPPXA)]


@pytest.mark.parametrize(("frame", "solver"), CASES)
def test_no_frame_or_solver_holds_float64_reads_or_uploads(frame, solver):
    frame, network = FRAMES[frame](), up.unroll(solver(), 1)

    def run():
        with unchecked(), torch.no_grad():
            data = up.Gaussian(0.1).fidelity(OBSERVED) @ up.Convolution(PSF)
            network(up.Problem(data, up.L1(1.0) @ frame, form="synthesis"))

    run()
    with traffic() as counted:
        run()
    assert counted.reads == counted.uploads == []
    held = [*frame.state_dict().values(), *network.state_dict().values()]
    assert {tensor.dtype for tensor in held} == {torch.float32}


def test_plain_numbers_are_held_in_float32_and_given_whole_to_float64():
    like = torch.zeros((), dtype=torch.float64)
    solver, prior = up.PPXAPlus(0.1, eta=[1e60, 1 / 3]), up.PlugAndPlay(torch.mul, 0.1)
    for module in (solver, prior, up.L1(0.1, [[0.1, 0.2]])):
        assert {buffer.dtype for buffer in module.buffers()} == {torch.float32}
    assert solver.setting("eta", like).tolist() == [1e60, 1 / 3]
    solver.step.fill_(2)
    assert solver.setting("step", like) == 2
    solver.load_state_dict(solver.state_dict() | {"step": like + 0.7})
    assert solver.setting("step", like) == 0.7 and solver.step.dtype == torch.float32


@pytest.mark.parametrize("is_built_fake", [False, True])
def test_an_adaptive_network_runs_on_fake_cuda_tensors(is_built_fake):
    def run(network, device):
        data = up.Gaussian(0.1).fidelity(torch.ones(2, 1, 16, 16, device=device))
        return network(up.Problem(data, up.L1(1.0) @ up.DualTree(2), up.TotalVariation()))

    network = up.unroll(up.PPXAPlus(), 2, adaptive=(4,))
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        used = up.unroll(up.PPXAPlus(), 2, adaptive=(4,)) if is_built_fake else network
        assert run(used, "cuda").device.type == "cuda"
    assert run(network, "cpu").isfinite().all()


class AppleGpu(TorchDispatchMode):
    """Stands in for one with `meta`: it refuses float64, and gives ones back to the host."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if kwargs.get("device") == torch.device("cpu") and getattr(args[0], "is_meta", False):
            return torch.ones(args[0].shape, dtype=kwargs.get("dtype", args[0].dtype))
        result = operation(*args, **kwargs)
        if getattr(result, "is_meta", False) and result.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"{operation} gave float64")
        return result


@pytest.fixture
def apple_gpu(monkeypatch):
    monkeypatch.setattr("unrolled_prox._tensors._WITHOUT_FLOAT64", ("meta",))
    with AppleGpu():
        yield "meta"


DOUBLES = 100 + 10 * randn(24, 24).double().numpy()
IN_FLOAT64 = {
    "mask": {"mask": 1.0 * (DOUBLES > 90), "method": "linear"},
    "variance": {"variance": DOUBLES, "method": "fitted", "iterations": 1},
    "level": {"noise": up.Gaussian(torch.tensor(9.0).double()), "method": "learned"},
    "upscale": {"upscale": 2, "method": "calibrated", "iterations": 1, "resolution": 2.0},
}


@pytest.mark.parametrize("options", IN_FLOAT64.values(), ids=IN_FLOAT64)
def test_float64_never_reaches_an_apple_gpu(apple_gpu, options):
    psf = PSF.double().numpy()
    assert up.restore(DOUBLES, psf, device=apple_gpu, **options).dtype == "float64"
    restorer = up.Restorer(DOUBLES, psf, device=apple_gpu, **options)
    assert torch.float64 not in {held.dtype for held in restorer.buffers() if held.is_meta}


def test_the_stand_in_refuses_float64(apple_gpu):
    with pytest.raises(TypeError, match="float64"):
        torch.tensor(DOUBLES).to(apple_gpu)


@pytest.mark.parametrize("unit", [1e60, 1e-60])
def test_units_beyond_float32_are_refused_for_an_apple_gpu(apple_gpu, unit):
    with pytest.raises(ValueError, match="change its units"):
        up.restore(unit * DOUBLES, method="linear", device=apple_gpu)
