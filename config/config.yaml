# Each study is a grid of cases. docs/keys.md lists the keys; `thbcore problems` the catalogue.
# Without `standard_figures`, a study draws all of them. config/full.yaml has more studies.
studies:
  rates:
    question: Does adaptivity reach the best possible rate, on smooth and on singular data?
    grid:
      problem: [peak, corner]
      degree: [2, 3]
    dim: 2
    theta: 0.7
    stop: {max_dofs: 16000}
    standard_figures: [convergence, efficiency, mesh_sequence]

  theta:
    question: How does the contraction depend on the marking parameter θ?
    grid:
      theta: [0.2, 0.4, 0.6, 0.8, 1]
    problem: corner
    dim: 2
    degree: 2
    stop: {max_dofs: 3000}

  classes:
    question: What does the class of admissibility cost at a re-entrant corner?
    grid:
      m: [2, 3, 4]
    problem: lshape
    degree: 2
    theta: 0.7
    stop: {max_dofs: 25000}
    standard_figures: [convergence, constants_by_m, mesh_zoom]

  dimensions:
    question: Is the rate optimal in every dimension?
    grid:
      dim: [1, 2, 3]
    problem: corner
    degree: 2
    theta: 0.7
    stop: {max_dofs: 16000}
    standard_figures: [convergence, slices]
