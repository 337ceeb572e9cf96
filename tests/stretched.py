"""Seeded problems on stretched domains whose energy ⦀u⦀² is a series."""

import itertools

import numpy as np

KINDS = [
    *("strip", "turned", "sheared", "anisotropic", "elements"),  # also in three dimensions
    *("ring", "rippled", "heated", "fed", "swept", "spotted", "oblique"),
]


def box_energy(lengths):
    """⦀u⦀² for -Δu = 1 on a box with zero boundary values.

    It is a sine series across the short sides, with each term solved along the longest.
    """
    *short, long = sorted(lengths)
    if not short:
        return long**3 / 12
    odd = np.arange(1.0, 4000 if len(short) == 1 else 1200, 2)
    modes = np.meshgrid(*[odd] * len(short))
    wave = np.pi * np.sqrt(sum((n / side) ** 2 for n, side in zip(modes, short, strict=True)))
    weight = np.prod([8 / (np.pi * n) ** 2 for n in modes], axis=0) * np.prod(short)
    return long * box_energy(short) - (weight * 2 * np.tanh(wave * long / 2) / wave**3).sum()


def box(lengths, image=None, neumann=()):
    """A problem with f = 1 and its energy: the box, with A = I, under the linear map `image`.

    A Neumann side mirrors the box, and two opposite ones take their direction away.
    """
    dim = len(lengths)
    image = np.eye(dim) if image is None else image
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))[:, ::-1] * lengths
    free = [(2 * k + 1 in neumann) + (2 * k + 2 in neumann) for k in range(dim)]
    mirrored = [side * (1 + n) for side, n in zip(lengths, free, strict=True) if n < 2]
    energy = box_energy(mirrored) * np.prod(lengths) / np.prod(mirrored)
    diffusion = image @ image.T
    problem = {
        "source": 1,
        "diffusion": ((diffusion + diffusion.T) / 2).tolist(),
        "geometry": {
            "degree": 1,
            "knots": [[0, 0, 1, 1]] * dim,
            "control_points": (corners @ image.T).tolist(),
        },
    }
    if neumann:
        problem["neumann"] = {"sides": list(neumann), "flux": 0}
    return problem, energy * abs(np.linalg.det(image))


def ring(width):
    """A problem and its energy: a quarter of the ring 1 < r < 1 + width, with f = 1/r².

    The logarithm maps it onto a box with f = 1, and keeps the energy.
    """
    geometry = {
        "degree": [1, 2],
        "knots": [[0, 0, 1, 1], [0, 0, 0, 1, 1, 1]],
        "control_points": [
            [r * x, r * y] for x, y in ((1, 0), (1, 1), (0, 1)) for r in (1, 1 + width)
        ],
        "weights": [1, 1, 0.5**0.5, 0.5**0.5, 1, 1],
    }
    return {"geometry": geometry, "source": "1/(x^2+y^2)"}, box_energy([np.log1p(width), np.pi / 2])


def rippled(width, waves, height):
    """A problem and its energy: the strip [0, 1] × [0, width] with f = 1 + height sin(2π waves x).

    The ripple is odd about the middle, so that its energy adds to that of f = 1.
    """
    problem, energy = box([1, width])
    k = 2 * np.pi * waves
    ripple = height**2 / 2 * (width - 2 * np.tanh(k * width / 2) / k) / k**2
    return problem | {"source": f"1 + {height}*sin({2 * waves}*pi*x)"}, energy + ripple


def heated(width, centre, reach, height):
    """A problem and its energy: the strip with f = 1 + height exp(-((x - centre) / reach)²)."""
    problem, energy = box([1, width])
    n = np.arange(1, 12 / reach)
    k = np.pi * n
    bump = (
        2 * height * reach * np.sqrt(np.pi) * np.exp(-((k * reach / 2) ** 2)) * np.sin(k * centre)
    )
    across = (width - 2 * np.tanh(k * width / 2) / k) / k**2
    energy += (bump * (bump / 2 + 4 / k * (n % 2)) * across).sum()
    return problem | {"source": f"1 + {height}*exp(-((x - {centre})/{reach})^2)"}, energy


def spotted(width, centre, reach, height):
    """A problem and its energy: the strip with f = 1 and a spot that covers a part of its width."""
    problem, energy = box([1, width])
    (x, y), (a, b) = centre, reach
    n, m = np.arange(1, 4 / a)[:, None], np.arange(1, 4 / b)
    spot = 4 * np.pi * height * a * b * np.exp(-((np.pi / 2) ** 2) * ((n * a) ** 2 + (m * b) ** 2))
    spot = spot * np.sin(np.pi * n * x) * np.sin(np.pi * m * y)
    one = 16 / (np.pi**2 * n * m) * (n % 2) * (m % 2)
    energy += width / 4 * (spot * (spot + 2 * one) / (np.pi**2 * (n**2 + (m / width) ** 2))).sum()
    source = f"1 + {height}*exp(-((x - {x})/{a})^2 - ((y/{width} - {y})/{b})^2)"
    return problem | {"source": source}, energy


def oblique(ratio, angle, waves):
    """A problem and its energy: a product of sines in the square, with the axes of A turned."""
    weak = np.array([np.cos(angle), np.sin(angle)])
    diffusion, k = np.eye(2) - (1 - ratio**-2) * np.outer(weak, weak), np.pi * np.array(waves)
    square, mixed = np.diag(diffusion) @ k**2, -2 * diffusion[0, 1] * k.prod()
    source = f"{square}*sin({k[0]}*x)*sin({k[1]}*y) + ({mixed})*cos({k[0]}*x)*cos({k[1]}*y)"
    return {"source": source, "diffusion": diffusion.tolist()}, square / 4


def fed(width, flux):
    """A problem and its energy: the strip with f = 1 and a constant flux into its right end."""
    problem, energy = box([1, width], neumann=[2])
    k = np.pi * np.arange(1.0, 2e5, 2) / width
    mixed = 2 * flux * np.tanh(k) * np.tanh(k / 2) / k**2
    energy += (8 / (width * k**2) * (mixed + flux**2 * np.tanh(k) / k)).sum()
    return problem | {"neumann": {"sides": [2], "flux": flux}}, energy


def swept(width, waves, height):
    """A problem and its energy: the strip with f = 1 and a flux height sin(2π waves x) on top."""
    problem, energy = box([1, width], neumann=[4])
    k = 2 * np.pi * waves
    neumann = {"sides": [4], "flux": f"{height}*sin({2 * waves}*pi*x)"}
    return problem | {"neumann": neumann}, energy + height**2 / 2 * np.tanh(k * width) / k


def twins(seed):
    """The keys of a case on a strip, and the same problem with its closed-form `solution`.

    With Dirichlet data, or with round-off in the matrix, the energy does not give the error.
    """
    random = np.random.default_rng(seed)
    width, k = 10 ** -random.uniform(1, 6), np.pi * int(40 ** random.random())
    strip = {"geometry": box([1, width])[0]["geometry"]}
    if seed % 2:
        u = f"sin({k}*x)"
        strip["neumann"] = {"sides": [3, 4], "flux": 0}
        problem = strip | {"source": f"{k**2}*{u}"}
    else:
        wave, fast = random.choice(["sinh", "cosh"]), min(np.pi * 300 ** random.random(), 2 / width)
        u = f"sin({k}*x + 1)*{wave}({k}*y)"
        u += f" + {10 ** -random.uniform(2, 5)}*sin({fast}*x)*{wave}({fast}*y)"
        problem = strip | {"source": 0, "dirichlet": u}
    keys = {
        "problem": problem,
        "degree": int(random.integers(2, 5)),
        "marking": "uniform",
        "stop": {"max_dofs": int(random.choice([300, 1000]))},
    }
    return keys, strip | {"solution": u}


def generated(seed, dim=2):
    """The keys of a case, and its energy."""
    random = np.random.default_rng([seed, dim])
    aspect = float(2 * (1e6 / 2) ** random.random() ** 1.5)
    kind = KINDS[seed % (len(KINDS) if dim == 2 else 5)]
    lengths = random.permutation([1, 1 / aspect, aspect ** -random.choice([0, 0.5, 1])][:dim])
    sides = random.permutation(2 * dim)[: random.choice([0, 0, 1, 2, 3])]
    neumann, elements = sorted((sides + 1).tolist()), random.integers(2, 6, dim)
    turn = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    images = {
        "turned": turn,
        "sheared": np.eye(dim) + np.triu(random.uniform(-2, 2, (dim, dim)), 1),
        "anisotropic": np.diag(1 / lengths),
    }
    if kind == "ring":
        problem, energy = ring(1 / aspect)
    elif kind == "rippled":
        problem, energy = rippled(1 / aspect, int(300 ** random.random()), random.uniform(0.1, 1))
    elif kind == "heated":
        reach, height = 10 ** random.uniform(-3.3, -1.5), 10 ** random.uniform(-1, 1)
        problem, energy = heated(1 / aspect, random.uniform(0.2, 0.8), reach, height)
    elif kind == "spotted":
        reach = 10 ** random.uniform(-3, -1.5), random.uniform(0.02, 0.05)
        centre, height = random.uniform(0.25, 0.75, 2), 10 ** random.uniform(0, 2)
        problem, energy = spotted(1 / aspect, centre, reach, height)
    elif kind == "oblique":
        problem, energy = oblique(aspect, random.uniform(0, np.pi), random.integers(1, 6, 2))
    elif kind == "fed":
        problem, energy = fed(1 / aspect, aspect**-0.5 * 10 ** random.uniform(-2, 0))
    elif kind == "swept":
        problem, energy = swept(1 / aspect, int(300 ** random.random()), random.random() / aspect)
    elif kind == "elements":
        problem, energy = box(np.ones(dim), None, neumann)
        elements = random.permutation([1, 2 ** random.integers(2, 7), 2][:dim])
    else:
        problem, energy = box(lengths, images.get(kind), neumann)
    return {
        "problem": problem,
        "degree": int(random.integers(1, 5)),
        "elements": elements.tolist(),
        "marking": str(random.choice(["doerfler", "doerfler", "maximum", "uniform"])),
        "theta": random.uniform(0.2, 1),
        "stop": {"max_dofs": int(random.choice([100, 300, 1000])), "max_iterations": 40},
    }, energy
