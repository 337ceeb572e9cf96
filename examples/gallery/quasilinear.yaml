# examples/gallery/quasilinear.yaml
problem:
  name: quasilinear
  geometry: lshape
  define: {mu: 1 + exp(-u_x^2 - u_y^2)}
  equation: {flux: [mu u_x, mu u_y]}
  source: 5
stop: {max_dofs: 2000}
