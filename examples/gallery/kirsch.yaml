problem:
  name: Kirsch
  geometry: {shape: plate_with_hole, size: 4, radius: 1}
  elasticity: {young: 1e5, poisson: 0.3, plane: stress}
  define: {a: 1.5/r^4, sxx: 1 + (a - 1/r^2) cos(4phi) - 1.5 cos(2phi)/r^2,
    syy: (1/r^2 - a) cos(4phi) - cos(2phi)/(2r^2), sxy: (a - 1/r^2) sin(4phi) - sin(2phi)/(2r^2)}
  source: 0
  dirichlet: [{sides: left, value: [0, free]}, {sides: bottom, value: [free, 0]}]
  neumann: [{sides: hole}, {sides: others, flux: [10 (sxx nx + sxy ny), 10 (sxy nx + syy ny)]}]
degree: 3
stop: {max_dofs: 2000}
