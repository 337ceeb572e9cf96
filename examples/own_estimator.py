"""The adaptive loop with an estimator of one's own: the distance to a solution of higher degree."""

import numpy as np

import thbcore

# Refined alike and without closure, the two meshes list the same elements in the same order.
cases = [thbcore.make_case(problem="peak", degree=p, regularity=0) for p in (1, 2)]
meshes, history = [thbcore.first_mesh(case) for case in cases], []
for _ in range(14):
    low, high = (thbcore.solve(case, mesh) for case, mesh in zip(cases, meshes, strict=True))
    a, b = low.at_gauss_points(3), high.at_gauss_points(3)
    indicators = np.sqrt(np.einsum("eq,eqi->e", a.weight, (a.gradient - b.gradient) ** 2))
    marked = thbcore.mark(indicators, theta=0.7)
    meshes = [thbcore.refine(mesh, marked, m=None) for mesh in meshes]
    history.append((low.dofs, thbcore.true_error(low)))

rate = -np.polyfit(*np.log(history[-6:]).T, 1)[0]
print(f"rate {rate:.2f}; the optimal one is 1/2")
