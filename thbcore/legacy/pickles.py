"""Opening the pickles of earlier releases.

A pickle names the class of each object by its module, and holds the object's attributes, which are
called its *state*. A class that has only moved is found by its name. One whose state has changed
gets a stand-in, which turns into today's object when it receives its state. A case is made again
from its keys, as that of a stored run is, so this file knows nothing of its inside.
"""

import re
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from functools import cache, partial
from importlib import import_module
from math import nan
from typing import Any

import numpy as np

from thbcore.support.sources import PACKAGE

State = dict[str, Any]

# The classes that users hold, or that these contain, and whose state has only gained defaults.
MOVED = "Domain ElementTerms FaceValues Frames Method Norms Patch Refinement Stop".split()
MOVED += ["BreakdownError", "InputError"]


@cache
def defined(name: str) -> Any:
    """Today's class, function or constant of this name, in whichever module it is."""
    definition = re.compile(rf"^(class |def )?{re.escape(name)}(\(|:| =)", re.MULTILINE)
    for file in sorted(PACKAGE.rglob("*.py")):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        if parts[0] != "legacy" and definition.search(file.read_text(encoding="utf-8")):
            module = import_module(".".join(["thbcore", *parts]))
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"thbcore no longer has {name!r}")


class Remnant:
    """An object of a class that is gone. It only holds what the pickle gives it."""

    arguments: tuple[Any, ...]  # the entries of a named tuple

    def __new__(cls, *arguments: Any) -> "Remnant":
        remnant = super().__new__(cls)
        remnant.arguments = arguments
        return remnant

    def __setstate__(self, state: object) -> None:
        vars(self).update(state if isinstance(state, dict) else {})


def _state(remnant: Remnant) -> State:
    return {name: value for name, value in vars(remnant).items() if name != "arguments"}


def _restored(name: str, state: State) -> Any:
    """An object of today's class of this name, with these attributes."""
    restored = object.__new__(defined(name))
    vars(restored).update(state)
    return restored


def _problem_keys(problem: Remnant) -> State:
    """The value of the key `problem` for an old `ProblemData`."""
    keys = _state(problem)
    keys["geometry"] = asdict(keys["geometry"])
    keys |= {name: dict(keys[name]) for name in ("define", "side_names") if name in keys}
    keys |= {name: _state(keys[name]) for name in ("neumann", "robin", "goal") if keys.get(name)}
    if keys.get("goal") and not isinstance(weights := keys["goal"]["boundary"], str):
        pairs = (entry.arguments for entry in weights)
        keys["goal"]["boundary"] = [{"sides": sides, "weight": weight} for sides, weight in pairs]
    if "conditions" in keys:  # since the third release; the last is that of all other sides
        *listed, others = keys.pop("conditions")
        for one in listed:
            entry = {"sides": one.sides, "value" if one.kind == "dirichlet" else "flux": one.data}
            entry |= {"coefficient": one.coefficient} if one.kind == "robin" else {}
            keys.setdefault(one.kind, []).append(entry)
        keys.setdefault("dirichlet", others.data)
    return {name: value for name, value in keys.items() if name not in ("own_equation", "is_dual")}


def _case(state: State) -> Any:
    steps = ("estimator", "marker", "measure", "solver", "refinement")
    methods = {name: state.pop(name) for name in steps if name in state}
    keys = state | {"problem": _problem_keys(state["problem"]), "stop": asdict(state["stop"])}
    keys["refine"] = [asdict(step) for step in state.get("refine", ())]
    for name, key in (("marker", "marking"), ("solver", "solver")):
        keys |= {key: methods[name].as_value(as_text=True)} if methods.get(name) else {}
    case = defined("resolve")(keys, None)
    if getattr(state["problem"], "is_dual", False):
        case = replace(case, problem=replace(case.problem, is_dual=True))
    return replace(case, **methods)  # these hold the users' code, which the keys only name


def _spline(state: State) -> Any:
    return _restored("Spline", {name: state[name] for name in ("case", "space", "coefficients")})


def _solution(state: State) -> Any:
    defaults = {"algebraic_error": 0.0, "round_off": 0.0, "values": {}, "splines": {}}
    defaults |= {
        "last_digit_norm": state.get("resolution"),
        "steps": 0,
        "energy": nan,
        "counts": {},
    }
    kept = {name: state.get(name, default) for name, default in defaults.items()}
    return _restored("Solution", vars(_spline(state)) | kept)


def _iterate(state: State) -> Any:
    defaults = {"error_l2": nan, "dirichlet_term": nan, "bound": state["estimator"], "causes": ()}
    state = defaults | {"energy": state["solution"].energy, "measures": {}, "fields": {}} | state
    return _restored("Iterate", {f.name: state[f.name] for f in fields(defined("Iterate"))})


def _run(state: State) -> Any:
    """The run, read again. If its file is gone, it still has its history."""
    return defined("Run")(state["path"]) if state["path"].is_file() else _restored("Run", state)


def _gauss_values(state: State) -> Any:
    """The values again. The third release kept only the problem and the spline's polynomials."""
    if "_pieces" not in state:  # the first release's are only arrays
        vars(arrays := Remnant()).update(state)
        return arrays
    count = len(state["_pieces"].rule.nodes[0])
    if "_spline" in state:
        return defined("GaussValues")(state["_spline"], count)
    mesh, old = state["_mesh"], state["_problem"].data
    if old.own_equation and old.source:  # without the user's solver, the two would have to agree
        old.solution = None
    stop = defined("Stop")(max_iterations=1)
    case = _case({"problem": old, "dim": mesh.dim, "degree": mesh.degree, "stop": stop})
    # A zero spline gives the points and the data; its own three arrays are then replaced.
    space = defined("Space")(mesh)
    zero = _restored("Spline", {"case": case, "space": space, "coefficients": np.zeros(len(space))})
    values = defined("GaussValues")(zero, count)
    derivatives = partial(defined("physical_derivatives"), values._frame, state["_polynomials"])
    for order, name in enumerate(("value", "gradient", "hessian")):
        setattr(values, name, values._array(derivatives(mesh.degree, order)))
    return values


CHANGED: dict[str, Callable[[State], Any]] = {
    "Case": _case,
    "Spline": _spline,
    "Solution": _solution,
    "Eigenfunctions": _solution,
    "Iterate": _iterate,
    "Run": _run,
    "GaussValues": _gauss_values,
    "Values": _gauss_values,
}


class StandIn:
    """An empty object that becomes today's counterpart of an old one on receiving its state."""

    def __setstate__(self, state: State) -> None:
        converted = CHANGED[type(self).__name__](state)
        vars(self).update(vars(converted))
        self.__class__ = type(converted)


def successor(name: str) -> Any:
    """What stands today for a name in a module of an earlier release."""
    if name in CHANGED:
        return type(name, (StandIn,), {})
    is_class = re.match(r"_?[A-Z][a-z]", name)
    return Remnant if is_class and name not in MOVED else defined(name)
