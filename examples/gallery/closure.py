"""Without admissible meshes, the constant in error ≤ C · estimator grows with the levels."""

from matplotlib.figure import Figure

import thbcore

# The peak is so narrow that every step refines at its centre.
NEEDLE = {"solution": "x(1-x) y(1-y) exp(-1e8*((x-0.45)^2 + (y-0.45)^2))"}

figure = Figure((9, 3), layout="constrained")
*meshes, constants = figure.subplots(1, 3)
for axes, m, name in zip(meshes, (2, None), ("m = 2", "no closure"), strict=True):
    case = thbcore.make_case(
        problem=NEEDLE, m=m, measure="sharp_constants", stop={"max_levels": 11}
    )
    run = thbcore.run(case, f"closure_{m}.h5")
    thbcore.draw_mesh(axes, case, run.solution().mesh)
    axes.set_title(name)
    constants.plot("levels", "C_up_sharp", ".-", data=run.history(), label=name)
constants.set(xlabel="levels", ylabel="least C for all data", ylim=0)
constants.legend()
figure.savefig("closure.png")
