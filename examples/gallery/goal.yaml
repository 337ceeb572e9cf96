# examples/gallery/goal.yaml
problem:
  name: two arms
  geometry: lshape
  source: exp(-30*((x+0.5)^2 + (y+0.6)^2))
  goal: (x-0.6)^2 + (y-0.45)^2 < 0.2^2
theta: 0.7
stop: {max_dofs: 1500}
