# examples/gallery/quasilinear.yaml
problem:
  name: quasilinear
  solution: 8x(1-x) y(1-y) exp(-20*((x-0.3)^2 + (y-0.4)^2))
solver: ../quasilinear.py:picard
estimator: ../quasilinear.py:residual
theta: 0.8
stop: {max_dofs: 600}
