# examples/gallery/own_solver.yaml
problem:
  name: skew plate
  geometry: {shape: polygon, vertices: [[0, 0], [1, 0], [1 + sqrt(3)/2, 1/2], [sqrt(3)/2, 1/2]]}
  source: 1
solver: ../mixed_plate.py:supported
norm: ../mixed_plate.py:mixed
estimator: h-h/2
theta: 0.8
stop: {max_dofs: 2000}
