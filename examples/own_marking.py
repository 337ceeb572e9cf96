"""The adaptive loop with a marking rule of one's own: the worst fifth of the elements."""

import numpy as np

import thbcore

case = thbcore.make_case(problem="corner", degree=2)
mesh, solution, history = thbcore.first_mesh(case), None, []
for _ in range(12):
    solution = thbcore.solve(case, mesh, previous=solution)
    indicators = thbcore.estimate(solution)
    marked = indicators >= np.quantile(indicators, 0.8)
    mesh = thbcore.refine(mesh, marked, m=2)
    history.append((solution.dofs, thbcore.true_error(solution)))

rate = -np.polyfit(*np.log(history[-6:]).T, 1)[0]
print(f"rate {rate:.2f}; the optimal one is 1")
