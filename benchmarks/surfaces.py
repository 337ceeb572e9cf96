"""What a surface costs beside the flat `ring`."""

from pathlib import Path

from timing import Table, timed_run

import thbcore


def surfaces(folder: Path) -> Table:
    """Runs to 10⁵ unknowns, best of two. The cone is the ring lifted, with the ring's data."""
    yield ["domain", "p", "unknowns", "seconds", "GB", "µs", "÷ ring"]
    ring = thbcore.make_case(problem="ring").problem.as_mapping()
    points = ring["geometry"]["control_points"]
    cone = ring["geometry"] | {"control_points": [(x, y, max(x, y)) for x, y in points]}
    matrix = [[*row, "0.3"] for row in ring["diffusion"]] + [["0.3", "0.3", "1 + z"]]
    peak = "exp(-10*((x - 0.8)^2 + y^2 + (z - 0.6)^2))"
    problems = {
        "`ring`": "ring",
        "A cone with the data of `ring`": ring | {"geometry": cone, "diffusion": matrix},
        "The sphere with a peak": {"geometry": {"shape": "sphere"}, "solution": peak},
    }
    for degree in (2, 3):
        flat = None
        for name, problem in problems.items():
            keys = {"problem": problem, "degree": degree, "stop": {"max_dofs": 10**5}}
            timed = min((timed_run(folder, **keys) for _ in range(2)), key=lambda one: one.cost)
            flat = flat or timed.cost
            row = [timed.last("dofs"), timed.seconds, timed.gigabytes, timed.cost]
            yield [name, degree, *row, timed.cost / flat]
