# A study for a cluster: snakemake --profile profiles/slurm --config studies=config/cluster.yaml
studies:
  plane:
    grid:
      problem: [peak, layer, corner, edge, lshape, ring]
      degree: [2, 3, 4]
      m: [2, 3, 4]
      theta: [0.3, 0.5, 0.7, 0.9]
    dim: 2
    stop: {max_dofs: 500000}

  uniform:
    grid:
      problem: [peak, corner, edge, lshape]
      degree: [2, 3, 4]
    dim: 2
    marking: uniform
    stop: {max_dofs: 250000}

  solid:
    grid:
      problem: [peak, corner, edge, ring]
      degree: [2, 3]
      m: [2, 3]
      theta: [0.5, 0.8]
    exclude:
      - {problem: ring, degree: 3}
    dim: 3
    stop: {max_dofs: 200000}
