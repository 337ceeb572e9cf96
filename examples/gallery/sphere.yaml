problem:
  name: two spots
  geometry: {shape: sphere}
  reaction: 10
  source: 1000 exp(-400 ((x-0.8)^2 + y^2 + (z-0.6)^2)) - 50 exp(-20 ((x-0.6)^2 + (y-0.8)^2 + z^2))
elements: 2
theta: 0.7
reference: false
stop: {max_dofs: 2000}
