# examples/gallery/kellogg.yaml
problem: kellogg
elements: 2
theta: 0.7
stop: {max_levels: 40}
