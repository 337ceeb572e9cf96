"""Seeded plates with a smooth solution: `python tests/plates.py FIRST END`.

Each has a random domain, material, units, space and mix of sides. No statement may fail on it, and
uniform refinement has to give the error and the estimator the optimal rate.
"""

import numpy as np
from elastic_bodies import DOMAINS
from support import check_seeds, run_with_faults

# One bilinear patch with a C⁰ line, and two that are mirrored and turned against each other.
KINKED = {
    "degree": [1, 1],
    "knots": [[0, 0, 0.4, 1, 1], [0, 0, 1, 1]],
    "control_points": [[0, 0], [0.5, 0.1], [1, -0.1], [0, 0.6], [0.4, 0.8], [1.1, 0.7]],
}
CORNERS = [[0, 0], [0.6, 0], [0, 0.7], [0.5, 0.8]], [[0.5, 0.8], [0.6, 0], [1, 0.9], [1.2, 0.1]]
TURNED = [{"degree": [1, 1], "knots": [[0, 0, 1, 1]] * 2, "control_points": c} for c in CORNERS]
PLATES = [
    *DOMAINS,
    (KINKED, [1, 2, 3, 4]),
    ({"patches": TURNED}, [[1, 1], [1, 3], [1, 4], [2, 1], [2, 2], [2, 4]]),
]


def keys_of(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def wave():
        return " + ".join(f"{pick(-1, 1) * rng.uniform(1, 2.5):.2f}*{x}" for x in "xy")

    (geometry, sides), unit = pick(*PLATES), pick("1", "1", "2e7", "1e-4")
    plate = pick(
        {"stiffness": unit, "poisson": round(rng.uniform(-0.5, 0.5), 2)},
        {"stiffness": f"{unit} * (2 + sin({wave()}))", "poisson": "0.3 + x/10"},
        {"stiffness": f"{unit} * exp(x)"},
    )
    supports = pick(["free"], ["free", "supported"], *[["clamped", "supported", "free"]] * 3)
    for side in sides:
        plate.setdefault(pick(*supports), []).append(side)
    solution = f"{pick(1, 1e-6, 1e3)} * (sin({wave()} + 1) + {wave()})"
    problem = {"geometry": geometry, "plate": plate, "solution": solution}
    if rng.random() < 0.25:
        problem["goal"] = f"cos({wave()})"
    degree = pick(2, 3, 3, 4)
    return {
        "problem": problem,
        "degree": degree,
        "regularity": pick(degree - 1, degree - 1, 1),
        "elements": 2,
        "marking": "uniform",
        "stop": {"max_iterations": 4},
    } | pick({}, {}, {"basis": "HB", "admissibility": "H"})


def faults_of(seed, folder, **changes):
    keys = keys_of(seed) | changes
    run, faults = run_with_faults(keys, folder, allowed=["goal's error"])
    history = run.history()
    for name in ("error", "estimator") if keys["marking"] == "uniform" else ():
        order = np.log2(history[name].iloc[-2] / history[name].iloc[-1])
        if not order > keys["degree"] - 1.2:
            faults.append(f"the {name} has the order {order:.2f} in h")
    if not history.efficiency.between(1, 100).all():
        faults.append(f"the efficiency is {history.efficiency.round(1).tolist()}")
    return faults


if __name__ == "__main__":
    check_seeds(faults_of, "plates")
