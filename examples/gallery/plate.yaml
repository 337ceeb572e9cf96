# examples/gallery/plate.yaml
problem:
  name: balcony
  geometry: {shape: polygon, vertices: [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]}
  plate: {poisson: 0.3, supported: [edge2, edge5], free: [edge3, edge4]}
  source: 1
degree: 3
stop: {max_dofs: 2000}
