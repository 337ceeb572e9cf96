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
        slopes: [1, 3/2]
        width: 345pt
      cost:
        x: work
        curves: [degree, theta]
        panels: problem
        ylabel: $\|\nabla(u - U)\|$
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
        columns: [iteration, dofs, error, eoc, estimator, efficiency]
        where: {problem: lshape, degree: 2, theta: 0.8}
        every: 2
        labels: {error: $\|\nabla(u - U)\|$, estimator: $\varepsilon$}
      overview:
        rows: runs
        columns: [problem, degree, theta, dofs, work, error, rate, C_up]
