"""Networks and solvers among torch's own tools."""

import copy
import io
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import safetensors.torch
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unrolled_prox as up
from tests.learning.problems import SOLVERS, blur, jolted, observation, scene, sparse_problem

every_solver = pytest.mark.parametrize("solver", SOLVERS)
PSF = blur().float()
OBSERVED = observation(scene(), blur()).float()


class Deblur(torch.nn.Module):
    """An unrolled network as a user would wrap it: from tensors to a tensor."""

    def __init__(self, solver, layers=2, frame=None, **options):
        super().__init__()
        self.network = up.unroll(SOLVERS[solver](), layers, **options)
        self.frame = frame or up.DualTree(2)

    def forward(self, observed, psf):
        return self.network(sparse_problem(observed, psf, self.frame))


def ready(solver, layers=2, adaptive=(4,), **options):
    module = Deblur(solver, layers, adaptive=adaptive, **options)
    module(OBSERVED, PSF)
    return jolted(module)


def assert_near(actual, expected, tol=1e-4):
    torch.testing.assert_close(actual, expected, rtol=0, atol=tol)


@every_solver
def test_to_moves_everything(solver, device):
    module = ready(solver)
    expected = module(OBSERVED, PSF)
    module.to(device, torch.float64)
    kinds = {(tensor.dtype, tensor.device.type) for tensor in module.state_dict().values()}
    assert kinds == {(torch.float64, device.type)}
    assert_near(module(OBSERVED.to(device).double(), PSF).cpu(), expected.double())


@every_solver
def test_nothing_stays_on_the_cpu_or_reads_a_value(solver):
    """The meta device has no values, and refuses tensors of another device."""
    model = up.Model(solver, 2, adaptive=(4,), conditioned=True).to("meta")
    restored = model(OBSERVED.to("meta"), PSF.to("meta"), up.Gaussian(0.1), boundary="open")
    assert restored.is_meta and restored.shape == OBSERVED.shape


def test_a_problem_follows_to_and_is_in_its_state_dict():
    problem, other = sparse_problem(OBSERVED, PSF), sparse_problem(1 - OBSERVED, PSF.flip(0))
    expected = up.solve(problem, iterations=2).x
    other.load_state_dict(problem.state_dict())
    assert_near(up.solve(other.double(), iterations=2).x, expected.double())


@every_solver
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_is_independent_before_or_after_the_first_call(solver, clone):
    for module in (Deblur(solver, adaptive=(4,)), ready(solver)):
        twin = clone(module)
        expected = module(OBSERVED, PSF)
        jolted(module)
        assert torch.equal(twin(OBSERVED, PSF), expected)
        assert not torch.equal(module(OBSERVED, PSF), expected)


@every_solver
def test_a_first_call_in_inference_mode_leaves_the_network_trainable(solver):
    # A size of its own, so that any cache of filters is filled in inference mode.
    observed = OBSERVED[..., : 4 + 4 * list(SOLVERS).index(solver)].repeat(1, 1, 5, 1)
    module = Deblur(solver, adaptive=(4,))
    with torch.inference_mode():
        expected = module(observed, PSF)
    restored = module(observed.clone().requires_grad_(), PSF)
    restored.square().sum().backward()
    assert_near(restored, expected)
    assert module.network.step.table.grad.any()


def test_two_threads_share_a_network_from_its_first_call():
    module, start = Deblur("ppxa+", adaptive=(4,)), threading.Barrier(2)
    inputs = [torch.nn.functional.interpolate(y[None], 72) for y in OBSERVED]

    def work(observed):
        start.wait()
        with torch.no_grad():
            return [module(observed, PSF) for _ in range(5)]

    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(work, inputs))
    for observed, repeats in zip(inputs, results, strict=True):
        assert_near(repeats, [module(observed, PSF)] * 5)


@every_solver
def test_under_autocast_only_the_convolutions_are_in_half_precision(solver):
    seen = {}

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if args and isinstance(args[0], torch.Tensor):
                seen.setdefault(function.__name__.split(".")[0], set()).add(args[0].dtype)
            return function(*args, **(kwargs or {}))

    adaptive, plain = ready(solver), ready(solver, adaptive=False)
    with Record(), torch.autocast("cpu", torch.bfloat16):
        rounded, exact = adaptive(OBSERVED, PSF), plain(OBSERVED, PSF)
    assert seen["convolution"] == {torch.bfloat16} and seen["_fft_r2c"] == {torch.float32}
    assert_near(exact, plain(OBSERVED, PSF), 1e-5)
    assert_near(rounded, adaptive(OBSERVED, PSF), 1e-2)
    rounded.square().sum().backward()
    assert adaptive.network.step.table.grad.isfinite().all()


@every_solver
def test_vmap_and_grad_give_each_images_own_gradient(solver):
    module, psfs = ready(solver), torch.stack([PSF, PSF.T])
    parameters = {name: p for name, p in module.named_parameters() if "table" in name and p.numel()}

    def loss(parameters, observed, psf):
        restored = torch.func.functional_call(module, parameters, (observed[None], psf))
        return restored.square().mean()

    each = torch.func.vmap(torch.func.grad(loss, (0, 2)), (None, 0, 0))(parameters, OBSERVED, psfs)
    psf = psfs[1].requires_grad_()
    alone = torch.autograd.grad(loss(parameters, OBSERVED[1], psf), [*parameters.values(), psf])
    assert_near([gradient[1] for gradient in (*each[0].values(), each[1])], list(alone))


def test_vmap_over_a_solve_tries_several_weights():
    def solved(weight):
        return up.solve(sparse_problem(OBSERVED, PSF, None, weight), iterations=3).x

    weights = torch.tensor([1.0, 9.0])
    assert_near(torch.func.vmap(solved)(weights), torch.stack([solved(w) for w in weights]))


class Restorer(torch.nn.Module):
    """A `Model` like the shipped one, for photon noise and open borders."""

    def __init__(self):
        super().__init__()
        self.model = jolted(up.Model("ppxa+", 1, adaptive=(4,), smooth=True, conditioned=True))

    def forward(self, observed, psf):
        return self.model(observed.abs(), psf, up.Poisson(0.05), boundary="open")


def traceable(name):
    if name == "model":
        return Restorer()
    frame = up.Wavelets("db2", 2) if name == "douglas-rachford" else None
    return ready(name, layers=1, adaptive=False, frame=frame)


@pytest.mark.parametrize("name", ["douglas-rachford", "msist", "model"])
def test_it_compiles_to_one_graph(name):
    module = traceable(name)
    torch.compiler.reset()
    compiled = torch.compile(module, fullgraph=True, backend="eager")
    for observed, psf in [(OBSERVED, PSF), (2 * OBSERVED.flip(0), PSF.flip(0))]:
        assert_near(compiled(observed, psf), module(observed, psf))


def test_it_exports_with_a_free_batch_size_and_reloads():
    module, file = ready("ppxa+", 1, frame=up.DualTree(1)), io.BytesIO()
    free = {0: torch.export.Dim("batch")}, None
    torch.export.save(torch.export.export(module, (OBSERVED, PSF), dynamic_shapes=free), file)
    file.seek(0)
    exported = torch.export.load(file).module()
    for observed in (OBSERVED[:1], 2 * OBSERVED.repeat(2, 1, 1, 1)[1:]):
        assert_near(exported(observed, PSF.flip(0)), module(observed, PSF.flip(0)))


@every_solver
@pytest.mark.parametrize("is_trained", [False, True])
def test_a_fresh_network_loads_a_saved_one(solver, is_trained, tmp_path):
    saved = ready(solver) if is_trained else Deblur(solver, adaptive=(4,))
    fresh = Deblur(solver, adaptive=(4,))
    safetensors.torch.save_model(saved, tmp_path / "weights")
    safetensors.torch.load_model(fresh, tmp_path / "weights")
    assert torch.equal(fresh(OBSERVED, PSF), saved(OBSERVED, PSF))


@pytest.mark.parametrize("solver", [*SOLVERS.values(), up.RichardsonLucy])
def test_every_parameter_gets_a_gradient_even_if_it_is_idle(solver):
    network, problem = up.unroll(solver(), 1, adaptive=(4, 4)), sparse_problem(OBSERVED, PSF)
    if solver is up.RichardsonLucy:
        problem = up.Problem(up.Poisson().fidelity(OBSERVED.abs()))
    network(problem).sum().backward()
    assert [name for name, p in network.named_parameters() if p.grad is None] == []


@pytest.mark.parametrize(
    "frame",
    [
        up.DualTree(3),
        up.SymmetricDualTree(2),
        up.MBandDualTree(1, 3),
        up.Curvelets(2),
        up.Union(up.Wavelets("haar", 2), up.Starlet(1)),
    ],
    ids=lambda frame: type(frame).__name__,
)
def test_an_adaptive_network_takes_any_size_after_its_first(frame):
    module = ready("ppxa+", 1, (4, 4, 4), frame=frame)
    for rows, columns in [(15, 12), (3, 10)]:
        restored = module(OBSERVED[..., :rows, :columns], PSF)
        assert restored.shape == (2, 1, rows, columns) and restored.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_an_adaptive_network_runs_in_half_precision(dtype):
    module = ready("ppxa+", adaptive=(4, 4))
    expected = module(OBSERVED, PSF)
    restored = module.to(dtype)(OBSERVED, PSF)
    assert_near(restored, expected, 0.05)
    restored.square().mean().backward()
    assert all(parameter.grad.isfinite().all() for parameter in module.parameters())
