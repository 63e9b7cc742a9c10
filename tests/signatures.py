"""The public signatures of the importable `unrolled_prox`, as text.

To hold a new release, run this from its root:

    python -m tests.signatures > tests/fixtures/signatures-RELEASE.json
"""

import dataclasses
import inspect
import json
import pkgutil
import re
from pathlib import Path


def shown(default):
    return re.sub(r" at 0x\w+", "", repr(default))


def described(function):
    """Return each parameter as `[name, kind]`, followed by its default if it has one."""
    return [
        [p.name, p.kind.name.lower(), *([] if p.default is p.empty else [shown(p.default)])]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def members_of(cls):
    """Return a class's public methods with their parameters, and its attributes with None."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("unrolled_prox")]
    members = {}
    for name in {name for base in own for name in vars(base) if not name.startswith("_")}:
        member = getattr(cls, name, None)
        members[name] = described(member) if inspect.isroutine(member) else None
    if dataclasses.is_dataclass(cls):
        members |= {f.name: None for f in dataclasses.fields(cls) if not f.name.startswith("_")}
    return members


def signatures_of(name):
    """Return the signature of a public function or class, and those of its members."""
    public = pkgutil.resolve_name(name)
    members = members_of(public) if inspect.isclass(public) else {}
    found = {f"{name}.{member}": members[member] for member in sorted(members)}
    # A class that needed a private argument could not be built by a user.
    parameters = inspect.signature(public).parameters.values()
    is_private = any(p.name.startswith("_") and p.default is p.empty for p in parameters)
    return {name: None if is_private else described(public)} | found


if __name__ == "__main__":
    names = re.findall(r"^::: (\S+)", Path("docs/api.md").read_text("utf-8"), re.MULTILINE)
    blocks = (
        ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
        for found in map(signatures_of, names)
    )
    print(
        "{\n"
        + ",\n".join(
            f'"{name}": {{\n{block}\n}}' for name, block in zip(names, blocks, strict=True)
        )
        + "\n}"
    )
