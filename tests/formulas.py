"""Seeded equations with a smooth `solution`: `python tests/formulas.py FIRST END`.

Each has a random domain in one to three dimensions, one to three unknowns, a nonlinear flux and
reaction that couple them, and a mix of conditions. Under uniform refinement the error and the
estimator have to fall at the optimal rate, with no warning and no statement that fails.
"""

import numpy as np
from elastic_bodies import BOX, DOMAINS
from support import check_seeds, run_with_faults

# Factors on the gradient, with which the flux still grows. g is the squared gradient.
FACTORS = [
    "1",
    "1 + {v}^2/2",
    "2 + 1/(1 + {g})",
    "1 + exp(-{g})",
    "(1 + {g})^0.5",
    "1 + 1/sqrt(1 + {g})",
    "exp({u}/3) (2 + sin({wave}))",
]
FURTHER = ["0", "{v_b}/5", "{u}^2/4", "sin({v})/3", "cos({wave})"]  # terms in a flux
REACTIONS = ["0", "{u}^3", "exp({u}) + {v}/4", "sinh({u}) + {u} {v_b}/4", "{u} + {g}/10"]
SOLIDS = [({"shape": "box", "from": [0, 0, 0], "to": [1, 0.8, 0.7]}, BOX)]
SOLIDS += [({"shape": "annulus", "inner": 0.6, "outer": 1, "angle": 1, "height": 0.5}, ["inner"])]


def keys_of(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    dim, names = pick(1, 2, 2, 3), pick("u", "uv", "uvw", "c", "Tc")
    interval = {"shape": "box", "from": [-0.5], "to": [1]}, BOX[:2]
    geometry, sides = pick(*{1: [interval], 2: DOMAINS, 3: SOLIDS}[dim])
    axes, unit = "xyz"[:dim], pick("1", "1", "3e6", "1e-4")

    def wave():
        return " + ".join(f"{rng.choice([-1, 1]) * rng.uniform(0.6, 1.5):.2f}*{x}" for x in axes)

    def filled(template, u):
        v, square = pick(*names), " + ".join(f"{u}_{x}^2" for x in axes)
        return template.format(u=u, v=v, v_b=f"{v}_{pick(*axes)}", g=f"({square})", wave=wave())

    equation = {
        "unknowns": list(names),
        "flux": [
            [f"{unit} * (mu_{u} * {u}_{x} + {filled(pick(*FURTHER), u)})" for x in axes]
            for u in names
        ],
        "reaction": [f"{unit} * ({filled(pick(*REACTIONS), u)})" for u in names],
    }
    solution = [f"sin({wave()} + {rng.uniform(0, 3):.2f})" for _ in names]
    problem = {
        "geometry": geometry,
        "define": {f"mu_{u}": filled(pick(*FACTORS), u) for u in names},
        "equation": equation,
        "solution": solution if names[1:] else solution[0],
    }
    for side in sides[1:]:  # the first is fixed
        entry, kind = {"sides": side}, pick("dirichlet", "neumann", "robin", "partial")
        if kind == "partial" and names[1:]:
            entry["value"] = [pick(u, "free") for u in solution]
        if kind == "robin":
            entry["coefficient"] = f"{unit} * (2 + x)"
        problem.setdefault("dirichlet" if kind == "partial" else kind, []).append(entry)
    degree = pick(1, 2, 3, 4) if dim == 1 else pick(1, 2, 3) if dim == 2 else pick(1, 2)
    return {
        "problem": problem,
        "degree": degree,
        "regularity": pick(degree - 1, degree - 1, 0) if dim < 3 else degree - 1,
        "elements": 4 if dim == 1 else 2,
        "marking": "uniform",
        "stop": {"max_iterations": 3 if dim == 3 else 4},
    }


def faults_of(seed, folder):
    keys = keys_of(seed)
    run, faults = run_with_faults(keys, folder)
    history = run.history()
    for name in ("error", "estimator"):
        order = np.log2(history[name].iloc[-2] / history[name].iloc[-1])  # in h, which is halved
        faults += [f"{name} has the order {order:.2f}"] * (not order > keys["degree"] - 0.2)
    return faults


if __name__ == "__main__":
    check_seeds(faults_of, "equations")
