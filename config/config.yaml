# Each study is a grid of cases. docs/keys.md lists the keys; `thbcore problems` the catalogue.
studies:
  # Does adaptivity recover the optimal rate p/d, on smooth and on singular data?
  degree:
    grid:
      problem: [peak, lshape, edge]
      degree: [2, 3, 4]
    dim: 2
    theta: 0.7
    stop: {max_dofs: 60000}

  # What does it gain over uniform refinement?
  uniform:
    grid:
      problem: [sine, corner, lshape]
      marking: [doerfler, uniform]
    dim: 2
    degree: 2
    theta: 0.7
    stop: {max_dofs: 30000}

  # How does the contraction depend on the marking parameter?
  theta:
    grid:
      theta: [0.2, 0.4, 0.6, 0.8, 1]
    problem: corner
    dim: 2
    degree: 2
    stop: {max_dofs: 3000}

  # What does the class of admissibility cost?
  class:
    grid:
      degree: [2, 3]
      m: [2, 3, 4]
    problem: corner
    dim: 2
    theta: 0.7
    stop: {max_dofs: 8000}

  # The same method in every dimension, and on a curved domain with a matrix coefficient.
  dimension:
    grid:
      problem: [ring, peak, corner]
      dim: [1, 2, 3]
    exclude:
      - {problem: ring, dim: [1, 3]}
    degree: 2
    theta: 0.7
    stop: {max_dofs: 30000}

  # Several patches: a slit, a checkerboard of materials, and a cube without an octant.
  patches:
    grid:
      problem: [slit, kellogg, fichera]
      degree: [2, 3]
    exclude:
      - {problem: fichera, degree: 3}
    elements: 2
    theta: 0.7
    stop: {max_dofs: 8000}

  # Which estimator is closer to the error, and does that give better meshes?
  estimators:
    grid:
      problem: [peak, lshape]
      estimator: [residual, h-h/2]
    theta: 0.7
    stop: {max_dofs: 8000}

  # What does truncation do for the sparsity and the condition of the matrix?
  truncation:
    grid:
      basis: [THB, HB]
      m: [2, 4]
    problem: corner
    degree: 3
    measure: [nonzeros, condition]
    theta: 0.7
    stop: {max_dofs: 3000}
