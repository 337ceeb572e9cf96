# examples/gallery/motz.yaml
problem:
  name: Motz
  geometry: {shape: polygon, vertices: [[-1, 0], [0, 0], [1, 0], [1, 1], [-1, 1]]}
  source: 0
  dirichlet: [{sides: edge1, value: 0}, {sides: edge3, value: 500}]
  neumann: {sides: others}
degree: 3
elements: 2
stop: {max_dofs: 1500}
