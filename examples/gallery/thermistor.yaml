# examples/gallery/thermistor.yaml
problem:
  name: thermistor
  geometry: {shape: polygon, vertices: [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]}
  define: {sigma: 1/(1 + T^2)}
  equation:
    unknowns: [V, T]
    flux: [[sigma V_x, sigma V_y], [T_x, T_y]]
    reaction: [0, -sigma * (V_x^2 + V_y^2)]
  source: 0
  dirichlet: [{sides: edge2, value: 0}, {sides: edge5, value: [4, 0]}]
  neumann: {sides: others}
stop: {max_dofs: 2000}
