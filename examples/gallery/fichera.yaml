# examples/gallery/fichera.yaml
problem: fichera
elements: 2
theta: 0.7
reference: false
stop: {max_dofs: 6000}
