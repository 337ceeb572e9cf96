# examples/gallery/sector.yaml
problem:
  name: sector
  geometry: {shape: sector, angle: 3pi/2}
  solution: r^(2/3) sin(2phi/3)
elements: 2
theta: 0.7
stop: {max_dofs: 2000}
