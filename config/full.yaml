# Studies of every feature: snakemake --cores N --config studies=config/full.yaml
# A study that shares its name with one in config.yaml shares its folder of figures too.
studies:
  degree:
    question: Does adaptivity reach the best possible rate, on smooth and on singular data?
    grid:
      problem: [peak, lshape, edge]
      degree: [2, 3, 4]
    dim: 2
    theta: 0.7
    stop: {max_dofs: 60000}

  uniform:
    question: What does adaptivity gain over uniform refinement?
    grid:
      problem: [sine, corner, lshape]
      marking: [doerfler, uniform]
    dim: 2
    degree: 2
    theta: 0.7
    stop: {max_dofs: 30000}

  angle:
    question: How does the rate depend on the angle of a re-entrant corner?
    grid:
      problem.define.omega: [5pi/4, 3pi/2, 2pi]
      marking: [doerfler, uniform]
    problem:
      name: sector
      geometry: {shape: sector, angle: omega}
      solution: r^(pi/omega) sin(pi phi/omega)
      attainable_rate: {adaptive: p/d, uniform: pi/(omega d)}
    elements: 1
    theta: 0.7
    stop: {max_dofs: 5000}
    figures:
      rates: {y: [rate, attainable_rate], x: problem.define.omega, curves: marking}

  theta:
    question: How does the contraction depend on the marking parameter θ?
    grid:
      theta: [0.2, 0.4, 0.6, 0.8, 1]
    problem: corner
    dim: 2
    degree: 2
    stop: {max_dofs: 3000}

  class:
    question: What does the class of admissibility cost?
    grid:
      degree: [2, 3]
      m: [2, 3, 4]
    problem: corner
    dim: 2
    theta: 0.7
    stop: {max_dofs: 8000}

  dimension:
    question: Is the rate optimal in every dimension, and on a curved domain?
    grid:
      problem: [ring, peak, corner]
      dim: [1, 2, 3]
    exclude:
      - {problem: ring, dim: [1, 3]}
    degree: 2
    theta: 0.7
    stop: {max_dofs: 30000}

  patches:
    question: Does adaptivity cope with singularities at which several patches meet?
    grid:
      problem: [slit, kellogg, fichera]
      degree: [2, 3]
    exclude:
      - {problem: fichera, degree: 3}
    elements: 2
    theta: 0.7
    stop: {max_dofs: 8000}

  estimators:
    question: Which estimator is closer to the error, and does that give better meshes?
    grid:
      problem: [peak, lshape]
      estimator: [residual, h-h/2]
    theta: 0.7
    stop: {max_dofs: 8000}

  truncation:
    question: What does truncation do for the sparsity and the condition of the matrix?
    grid:
      basis: [THB, HB]
      m: [2, 4]
    problem: corner
    degree: 3
    measure: [nonzeros, condition]
    theta: 0.7
    stop: {max_dofs: 3000}

  solver:
    question: How exactly must each system be solved?
    grid:
      solver_tolerance: [exact, 0.01, 1]
    problem: edge
    degree: 2
    theta: 0.7
    stop: {max_dofs: 30000}

  admissibility:
    question: Why must the meshes be admissible?
    grid:
      m: [2, 3, 4, null]
    # The peak is so narrow that every step refines at its centre.
    problem:
      name: needle
      solution: x*(1-x)*y*(1-y)*exp(-1e8*((x-0.45)^2 + (y-0.45)^2))
    degree: 2
    measure: [sharp_constants]
    stop: {max_levels: 11}

  goal:
    question: What does marking by a goal gain over marking by energy?
    grid:
      mark_by: [goal, energy]
    # The load lies in one arm of the L, and the goal is the integral of u over a disk in the other.
    problem:
      name: two arms
      geometry: lshape
      source: exp(-30*((x+0.5)^2 + (y+0.6)^2))
      goal: (x-0.6)^2 + (y-0.45)^2 < 0.2^2
    theta: 0.7
    stop: {max_dofs: 3000}

  eigenvalues:
    question: How fast do the eigenvalues of the L converge, with adaptivity and without?
    grid:
      marking: [doerfler, uniform]
    problem:
      name: L-shaped membrane
      geometry: lshape
      eigenvalues: [1, 2]
      exact_eigenvalues: [9.639723844021946, 15.197251926454308]
      attainable_rate: {adaptive: p/d, uniform: 1/3}
    elements: 2
    theta: 0.7
    stop: {max_dofs: 5000}

  elasticity:
    question: Does adaptivity restore the rate for an elastic L whose clamped sides meet free ones?
    grid:
      marking: [doerfler, uniform]
    problem:
      name: bracket
      geometry: {shape: polygon, vertices: [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]}
      elasticity: {young: 1, poisson: 0.3, plane: strain}
      source: [0, -1]
      dirichlet: {sides: edge5}
      neumann: {sides: others}
    elements: 2
    theta: 0.7
    stop: {max_dofs: 10000}

  quasilinear:
    question: Does a diffusion that depends on the gradient change the rates on the L?
    grid:
      marking: [doerfler, uniform]
    problem:
      name: quasilinear
      geometry: lshape
      define: {mu: 1 + exp(-u_x^2 - u_y^2)}
      equation: {flux: [mu u_x, mu u_y]}
      source: 5
      attainable_rate: {adaptive: p/d, uniform: 1/3}
    elements: 2
    theta: 0.7
    stop: {max_dofs: 8000}

  plate:
    question: What does adaptivity gain for a clamped plate with a re-entrant corner?
    grid:
      marking: [doerfler, uniform]
    problem:
      name: L-shaped plate
      geometry: lshape
      plate: {poisson: 0.3}
      source: 1
      # The corner's exponent is the least root of sin(3pi a/2) = a, which is 0.5445.
      attainable_rate: {adaptive: (p - 1)/2, uniform: 0.5445/2}
    degree: 3
    elements: 2
    theta: 0.7
    stop: {max_dofs: 8000}
