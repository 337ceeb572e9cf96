# examples/gallery/plate.yaml
problem: {name: clamped plate, source: 1}
solver: ../plate.py:clamped
estimator: h-h/2
degree: 3
theta: 0.8
stop: {max_dofs: 500}
