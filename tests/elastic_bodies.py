"""Seeded elastic bodies with a known displacement: `python tests/elastic_bodies.py FIRST END`.

Each has a random domain, material, units, method and mix of conditions. No statement may fail on
it, and the error has to fall at about the optimal rate, in energy and in L².
"""

import numpy as np
from support import check_seeds, run_with_faults

BOX = ["left", "right", "bottom", "top"]
DOMAINS = [
    ({"shape": "box", "from": [-0.5, 0], "to": [1, 0.8]}, BOX),
    ({"shape": "polygon", "vertices": [[0, 0], [1, 0.1], [0.3, 1]]}, ["edge1", "edge2", "edge3"]),
    ({"shape": "disk"}, ["arc"]),
    ({"shape": "sector", "angle": "3pi/2"}, ["start", "arc", "end"]),
    ({"shape": "annulus", "inner": 0.5, "outer": 1}, ["inner", "outer"]),
    ({"shape": "plate_with_hole", "size": 1, "radius": 0.4}, ["hole", *BOX]),
]


def keys_of(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    (geometry, sides), dim = pick(*DOMAINS), pick(2, 2, 2, 3)
    if dim == 3 and geometry["shape"] == "box":
        geometry = geometry | {"from": [-0.5, 0, 0], "to": [1, 0.8, 1]}
    elif dim == 3:
        geometry = geometry | {"height": 0.7}
    sides, unit = sides + ["back", "front"] * (dim - 2), pick("1", "1", "2e11", "1e-4")

    def wave():
        return " + ".join(f"{rng.uniform(-2, 2):.2f}*{x}" for x in "xyz"[:dim])

    material = pick(
        {"young": unit, "poisson": round(rng.uniform(-0.5, 0.45), 2)},
        {"young": f"{unit} * (2 + sin({wave()}))", "poisson": "0.3 + x/10"},
        {"lambda": f"{unit} * exp(x)", "mu": unit},
    ) | ({"plane": pick("strain", "stress")} if dim == 2 else {})
    size = pick(1, 1e-6, 1e3)
    solution = [f"{size} * (sin({wave()} + 1) + {wave()})" for _ in range(dim)]
    problem = {"geometry": geometry, "elasticity": material, "solution": solution}
    kinds = pick(["neumann"], ["neumann", "roller"], ["dirichlet", "neumann", "roller", "robin"])
    for side in sides:
        entry, kind = {"sides": side}, pick(*kinds)
        if kind == "roller":
            fixed = rng.integers(dim)
            entry["value"] = [u if i == fixed else "free" for i, u in enumerate(solution)]
        if kind == "robin":
            entry["coefficient"] = [pick(0, unit) for _ in range(dim)]
        problem.setdefault("dirichlet" if kind == "roller" else kind, []).append(entry)
    if rng.random() < 0.25:
        problem["goal"] = [f"cos({wave()})" for _ in range(dim)]
    degree = pick(1, 2, 2, 3) if dim == 2 else pick(1, 2)
    return {
        "problem": problem,
        "degree": degree,
        "regularity": pick(degree - 1, degree - 1, 0) if dim == 2 else degree - 1,
        "elements": 2 if dim == 2 else 1,
        "theta": 0.8,
        "stop": {"max_dofs": 1500},
    } | pick({}, {}, {"basis": "HB", "admissibility": "H"}, {"m": 3}, {"marking": "uniform"})


def faults_of(seed, folder):
    keys = keys_of(seed)
    run, faults = run_with_faults(keys, folder, allowed=["goal's error"])
    history = run.history()
    first, last = history.iloc[0], history.iloc[-1]
    optimal = (first.dofs / last.dofs) ** (keys["degree"] / run.case.dim)
    slow = [name for name in ("error", "error_l2") if not last[name] < 3 * optimal * first[name]]
    return faults + [f"{name} falls too slowly" for name in slow]


if __name__ == "__main__":
    check_seeds(faults_of, "bodies")
