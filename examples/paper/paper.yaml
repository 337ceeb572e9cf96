# The figures and tables of paper.tex. In a study folder:
#   snakemake --cores 2 --config studies=paper.yaml && pdflatex paper.tex
studies:
  paper:
    question: How do the degree and the marking parameter affect convergence?
    grid:
      problem: [lshape, peak]
      degree: [2, 3]
      theta: [0.5, 0.8]
    stop: {max_dofs: 3000}

    figures:
      degrees:
        y: [error, estimator]
        curves: degree
        panels: problem
        where: {theta: 0.5}
        slopes: [p/2]
        width: 345pt
      cost:
        x: work
        curves: [degree, theta]
        panels: problem
        ylabel: $\|\nabla(u - U)\|$
        width: 345pt
      scaled:
        y: error * N^(p/d)
        curves: degree
        panels: problem
        where: {theta: 0.5}
        ylabel: $N^{p/2}\,\|\nabla(u - U)\|$
        width: 345pt
      indices:
        y: efficiency
        curves: theta
        panels: [problem, degree]
        ylim: [0, null]
        width: 345pt

    tables:
      steps:
        rows: iterations
        columns: [iteration, dofs, error, eoc, error_l2, eoc(error_l2), efficiency]
        where: {problem: lshape, degree: 2, theta: 0.8}
        every: 2
        labels: {error: $\|\nabla(u - U)\|$, error_l2: $\|u - U\|$}
      overview:
        rows: runs
        columns: [problem, degree, theta, elements, dofs, rate, rate(error_l2), C_up]

  membrane:
    question: Which eigenvalue of the L needs adaptivity?
    grid: {marking: [doerfler, uniform]}
    problem:
      name: L
      geometry: lshape
      eigenvalues: [1, 2]
      exact_eigenvalues: [9.6397238440219, 15.197251926454]
    stop: {max_dofs: 3000}
    tables:
      rates:
        columns: [marking, dofs, eigenvalue_error_1, rate(eigenvalue_error_1), eigenvalue_error_2, rate(eigenvalue_error_2)]
