"""An estimator of one's own, by gradient recovery, beside the residual estimator."""

from pathlib import Path

from matplotlib.figure import Figure

import thbcore

OWN = Path(__file__).parents[1] / "estimators.py"

figure = Figure((8, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
for name, estimator in (("residual", "residual"), ("recovery", f"{OWN}:recovery")):
    case = thbcore.make_case(problem="peak", estimator=estimator, stop={"max_dofs": 2000})
    run = thbcore.run(case, f"{name}.h5")
    thbcore.draw_history(left, run, label=name)
    thbcore.draw_history(right, run, y="efficiency")
left.set(xlabel="unknowns", ylabel="error")
right.set(xlabel="unknowns", ylabel="estimator / error")
left.legend()
thbcore.draw_slope(left, 1)
figure.savefig("recovery.png")
