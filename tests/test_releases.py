"""A call that a release took still means the same."""

import dataclasses
import importlib.util
import json
import pickle
from pathlib import Path

import pytest
import torch

import unrolled_prox as up
from tests.learning.problems import deblurring
from tests.signatures import described, signatures_of

FIXTURES = Path(__file__).parent / "fixtures"
POSITIONAL = ("positional_only", "positional_or_keyword")


def breaks(then, now):
    """Return the ways in which a call that suited the parameters `then` may not suit `now`."""
    if now is None:
        return ["it can no longer be called"]
    today = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(now)}
    faults = []
    for place, (name, kind, *default) in enumerate(then):
        if kind.startswith("var_"):
            faults += [f"*{name} is gone"] * all(kind != other for _, other, *_ in now)
        elif name not in today:
            faults.append(f"{name} is gone")
        else:
            new_place, new_kind, new_default = today[name]
            is_moved = kind in POSITIONAL and new_place != place
            if is_moved or new_kind not in (kind, "positional_or_keyword"):
                faults.append(f"{name} has moved")
            if default and default != new_default:
                faults.append(f"{name} has another default")
    known = {name for name, *_ in then}
    needed = [name for name, kind, *default in now if not (default or kind.startswith("var_"))]
    return faults + [f"{name} is new and has no default" for name in needed if name not in known]


@pytest.mark.parametrize("release", ["5b4b5d5", "6312457"])
def test_every_public_signature_of_a_release_holds(release):
    released, faults = json.loads((FIXTURES / f"signatures-{release}.json").read_text()), []
    assert len(released) > 60
    for public, members in released.items():
        if "deepinv" in public and not importlib.util.find_spec("deepinv"):
            continue
        today = signatures_of(public)
        for name, then in members.items():
            if name not in today:
                faults.append(f"{name} is gone")
            elif then is not None:
                faults += [f"{name}: {fault}" for fault in breaks(then, today[name])]
    assert faults == []


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, d=0, c=2, *, e=3: 0, None),
        (lambda a, *, c=2: 0, "b is gone"),
        (lambda a, d=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, /, b=1, *, c=2: 0, "a has moved"),
        (lambda a, b=1, *, c=3: 0, "c has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and has no default"),
    ],
)
def test_each_kind_of_break_is_seen(changed, fault):
    found = breaks(described(lambda a, b=1, *, c=2: 0), described(changed))
    assert found == ([fault] if fault else [])


@pytest.mark.parametrize("stop", [{"iterations": 3}, {"tol": 0.05}], ids=str)
def test_a_solution_is_a_dataclass_of_its_released_fields(stop):
    problem = deblurring()
    found = up.solve(problem, **stop)
    fields = found.iterations, found.residual, found.converged, None, found.state
    built, replaced = up.Solution(2 * found.x, *fields), dataclasses.replace(found, x=2 * found.x)
    assert found.converged.tolist() == ["tol" in stop] * 2
    for other in (built, replaced, pickle.loads(pickle.dumps(replaced))):
        assert torch.equal(other.x, 2 * found.x) and torch.equal(other.residual, found.residual)
        assert torch.equal(other.converged, found.converged)
        assert up.solve(problem, start=other, iterations=1).x.isfinite().all()
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.residual = 0
