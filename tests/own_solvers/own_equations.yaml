# Solvers in Python, as users have written them for equations that are also built in.
studies:
  quasilinear:
    question: Does a quasilinear problem reach the rate p/2?
    problem: {name: quasilinear, solution: "x*(1-x)*y*(1-y)*exp(3*x*y)*sin(4*x)"}
    solver: quasilinear.py:picard
    estimator: quasilinear.py:residual
    theta: 0.8
    stop: {max_dofs: 1500}
  plate:
    question: Does a clamped plate reach the rate p/2 in H¹, and (p - 1)/2 in its own energy?
    problem:
      name: plate
      solution: sin(pi*x)^2 * sin(pi*y)^2
      source: 4*pi^4*(4*cos(2*pi*x)*cos(2*pi*y) - cos(2*pi*x) - cos(2*pi*y))
    solver: plate.py:clamped
    estimator: h-h/2
    measure: [plate.py:bending_error]
    degree: 3
    theta: 0.9
    stop: {max_dofs: 1500}
  streamline:
    question: What does streamline stabilisation gain where convection dominates?
    grid:
      solver: [galerkin, {function: "../../examples/streamline.py:supg", label: SUPG}]
    problem:
      name: front
      diffusion: 1e-6
      convection: [2, 1]
      solution: tanh(8*(x - y - 0.2))*cos(x + y)
    theta: 0.8
    stop: {max_dofs: 3000}
