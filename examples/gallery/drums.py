"""Two drums of different shapes that have the same eigenvalues."""

from matplotlib.figure import Figure

import thbcore

DRUMS = (
    [[0, 0], [0, 2], [4, 6], [4, 4], [6, 4], [4, 2], [2, 2], [2, 0]],
    [[2, 0], [0, 2], [0, 4], [4, 4], [4, 6], [6, 4], [4, 2], [2, 2]],
)

figure = Figure((8, 3.6), layout="constrained")
for axes, vertices in zip(figure.subplots(1, 2), DRUMS, strict=True):
    problem = {"geometry": {"shape": "polygon", "vertices": vertices}, "eigenvalues": 1}
    case = thbcore.make_case(problem=problem, degree=3, elements=1, stop={"tolerance": 0.004})
    *_, last = thbcore.adapt(case)
    figure.colorbar(thbcore.draw_spline(axes, last.solution), label="first eigenfunction")
    axes.set_title(f"first eigenvalue: {last.solution.values['eigenvalue_1']:.5f}")
figure.savefig("drums.png")
