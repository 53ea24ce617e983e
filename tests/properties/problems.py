"""Random problems without units, and the case files that state them in any units.

A problem lives on the unit square (X, Y) and the unit interval of time. Its manufactured solution is
quadratic in space and linear in time, so the fine space and the schemes hold it exactly. Numbers reach the
forms as Constants, so problems of one structure share their compiled code.
"""

import json
import random
from dataclasses import dataclass, field, replace

import numpy as np

PLACES = np.array([[0.21, 0.37], [0.66, 0.83], [0.93, 0.12]])
NORMALS = {"left": ("X", -1), "right": ("X", 1), "bottom": ("Y", -1), "top": ("Y", 1)}
PROJECTORS = ("h10", "l2-nodal", "energy", "quasi", "weighted")


@dataclass(frozen=True)
class Scalar:
    """capacity ∂w/∂t − ∇·(diffusion (1 + swelling w²) ∇w) + drift·∇w + decay w + exchange = source."""

    shape: tuple[float, ...]  # the factors of 1, X, Y, XY and Y²
    capacity: float
    diffusion: float
    swelling: float
    drift: float
    decay: float
    transfer: float
    sides: dict[str, str]

    def at(self, X, Y):
        return np.dot(self.shape, [1 + 0 * X, X, Y, X * Y, Y**2])


@dataclass(frozen=True)
class Problem:
    """`scalars` go by their names, of which "u" is [equation]. A flow has a `viscosity`."""

    scalars: dict[str, Scalar]
    viscosity: float | None = None
    outlet: bool = False
    symmetric: bool = False
    cell: str = "triangle"
    periodic: bool = False
    projector: str | None = None
    time: dict | None = None
    refine: int = 1
    manufactured: bool = True

    def exact(self):
        """The values at the places at the end, by field."""
        (X, Y), growth = PLACES.T, 1 + self.rise
        values = {name: growth * each.at(X, Y) for name, each in self.scalars.items()}
        if self.viscosity is not None:
            curl = 0 if self.periodic else 1
            values["u"] = growth * np.column_stack(
                [curl * X**2 + Y * (1 + Y) / 2, curl * (0.3 * X - 2 * X * Y)]
            )
        return values

    @property
    def rise(self):
        """Split steps extrapolate the inertia, and are exact for a state that stays."""
        return float(self.time is not None and not (self.manufactured and "scheme" in self.time))

    def stirred(self):
        """The same problem from rest, with a source that no polynomial answers."""
        return replace(self, manufactured=False)


@dataclass(frozen=True)
class Units:
    """What must not matter: units, origin, each field's zero, gravity, an ambient pressure, a delay."""

    length: float = 1.0
    period: float = 1.0
    origin: float = 0.0
    amplitudes: dict[str, float] = field(default_factory=dict)
    zeros: dict[str, float] = field(default_factory=dict)
    gravity: float = 0.0
    ambient: float = 0.0
    delay: float = 0.0

    def without(self, problem, summary, scale="total"):
        """The probes of a summary without units, by field."""
        values = {}
        for name in problem.exact():
            probes = np.array((summary if name == "u" else summary["fields"][name])["probes"][scale], float)
            if name in problem.scalars:
                values[name] = probes / self.amplitudes.get(name, 1) - self.zeros.get(name, 0)
            else:
                values[name] = probes * self.period / self.length
        return values


def random_problem(seed, kind, released=False, **chosen):
    """A problem of the kind "scalar", "species", "flow" or "heated flow"; `released` keeps to version 0.2."""
    draw = random.Random(seed)
    pick, flow = draw.choice, "flow" in kind
    schedules = [None, {"steps": pick([4, 8])}]
    if not released:
        schedules += [{"tolerance": 1e-6}, {"steps": 40, "scheme": "split"} if flow else None]
    time = chosen.pop("time", pick(schedules))
    periodic = chosen.pop("periodic", not released and draw.random() < 0.25)
    nonlinear = chosen.pop("nonlinear", pick([False, True]))
    split = time is not None and "scheme" in time

    def scalar():
        shape = [draw.uniform(0.5, 1), *(draw.uniform(-0.2, 0.2) for _ in range(4))]
        if periodic:
            shape[1] = shape[3] = 0
        natural = ["neumann", "robin", "radiation"] if nonlinear else ["neumann", "robin"]
        allowed = pick([["dirichlet", *natural], natural, ["neumann"]])
        sides = {side: pick(allowed) for side in NORMALS if not (periodic and NORMALS[side][0] == "X")}
        decay, capacity = (
            pick([0, 1e-5, 3]),
            1 if released else pick([1, 0.02, 7] + [0] * (kind == "species")),
        )
        diffusion = pick([0.3, 2]) if flow else pick([0.3, 2, 1e4 if time or decay else 1])
        capacity = max(capacity, 1) if split else capacity
        swelling, drift = pick([0, 0.6]) if nonlinear and not split else 0, pick([0, 2])
        if set(sides.values()) == {"neumann"} and not (time and capacity):
            # A weak reaction alone sets the level, which is unique if the problem is linear.
            decay, swelling, drift = 3 if flow else 1e-8 * diffusion, 0, 0
        return Scalar(tuple(shape), capacity, diffusion, swelling, drift, decay, pick([0.05, 2]), sides)

    names = {"scalar": ["u"], "species": ["A", "B"], "flow": [], "heated flow": ["T"]}[kind]
    projectors = ("stokes", "energy") if flow else PROJECTORS + ("l2",) * (kind == "scalar")
    problem = Problem(
        scalars={name: scalar() for name in names},
        viscosity=pick([0.1, 1, 50]) if flow else None,
        outlet=not periodic and pick([False, True]),
        symmetric=not released and pick([False, True]),
        cell=pick(["triangle", "quadrilateral"]),
        periodic=periodic,
        projector=pick(projectors),
        time=time and time | ({} if split else {"order": pick([2, 3])}),
        refine=pick([1, 2, 3]),
    )
    return replace(problem, **chosen)


def random_units(seed, problem):
    pick = random.Random(-seed - 1).choice
    return Units(
        length=pick([1e-7, 1e-2, 40, 1e4]),
        period=pick([1e-6, 1e-1, 3e3, 1e9]),
        origin=pick([0, -0.5, 30]),
        amplitudes={name: pick([1e-14, 1e-5, 20, 1e9]) for name in problem.scalars},
        zeros={name: pick([0, 0, 300]) for name in problem.scalars},
        gravity=pick([0, 9.81, 3e3]),
        ambient=pick([0, 1e4]),
    )


def case_text(problem, units):
    """The case file of a problem in some units."""
    length, start = units.length, units.origin * units.length
    lines = [[start + length * each for each in axis] for axis in ([0, 0.3, 0.55, 1], [0, 0.6, 1])]
    clock = "t/period" if problem.manufactured else "max(t/period - delay, 0)"
    first = float(problem.manufactured or problem.time is None)
    case = {
        "mesh": {"shape": "rectangle", "vertices": lines, "cell_type": problem.cell},
        "constants": {
            "size": length,
            "period": units.period,
            "delay": units.delay,
            "X": f"(x - {start!r})/size",
            "Y": f"(y - {start!r})/size",
            "growth": f"{first} + {problem.rise}*{clock}" if problem.time else 1,
            "rise": problem.rise * problem.manufactured,
            "stirring": f"{float(not problem.manufactured)}*growth*sin(2*pi*X + 1)*cos(3*Y)",
        },
        "boundary": [],
        "coarse": {"projector": problem.projector},
        "fine": {"refine": problem.refine, "degree": 2},
        "output": {"probes": (start + length * PLACES).tolist()},
    }
    if problem.periodic:
        case["mesh"]["periodic"] = ["x"]
    if problem.time is not None:
        case["time"] = problem.time | {"end": units.period * (1 + units.delay)}
        if "steps" in problem.time:
            case["time"]["steps"] = round(problem.time["steps"] * (1 + units.delay))
    if problem.viscosity is not None:
        _add_flow(case, problem, units)
    for name in problem.scalars:
        _add_scalar(case, problem, units, name)
    return "".join(f"{key} = {_toml(value)}\n" for key, value in case.items())


def _add_flow(case, problem, units):
    """The pressure is curl·X − Y, and buoyancy is the excess of each scalar over its manufactured value."""
    case["constants"] |= {
        "nu": problem.viscosity,
        "curl": float(not problem.periodic),
        "flow_x": "growth*(curl*X^2 + Y*(1 + Y)/2)",
        "flow_y": "growth*curl*(0.3*X - 2*X*Y)",
        "shear": "growth*(0.5 + Y)",
        "stretch": "2*growth*curl*X",
        "turn": "growth*curl*(0.3 - 2*Y)",
    }
    buoyancy = "".join(f" + {name}_found - {name}_exact" for name in problem.scalars)
    force = [
        "rise*flow_x/max(growth, 1) + flow_x*stretch + flow_y*shear"
        " - nu*growth*(2*curl + 1) + curl*growth + stirring",
        f"rise*flow_y/max(growth, 1) + flow_x*turn - flow_y*stretch - growth - {units.gravity}{buoyancy}",
    ]
    velocity = ["flow_x*size/period", "flow_y*size/period"]
    case["flow"] = {"viscosity": "nu*size^2/period", "force": [f"({each})*size/period^2" for each in force]}
    if problem.symmetric:
        case["flow"]["stress"] = "symmetric"
    if problem.time is not None:
        case["flow"]["initial"] = velocity
    case["boundary"].append({"on": "all", "velocity": velocity})
    if problem.outlet:
        pressure, both = f"growth*(X - Y) + {units.ambient} - {units.gravity}*Y", float(problem.symmetric)
        traction = f"nu*(1 + {both})*stretch - ({pressure})", f"nu*(turn + {both}*shear)"
        case["boundary"].append(
            {"on": "right", "traction": [f"({each})*(size/period)^2" for each in traction]}
        )


def _add_scalar(case, problem, units, name):
    """Species exchange in proportion to the excess of their product over its manufactured value."""
    w, carried = problem.scalars[name], problem.viscosity is not None
    unit, (a, b, c, d, e) = units.amplitudes.get(name, 1), w.shape
    zero = unit * units.zeros.get(name, 0)
    found, exact, along_x, along_y, k = (f"{name}_{each}" for each in ("found", "exact", "X", "Y", "k"))
    shape = f"({a} + {b}*X + {c}*Y + {d}*X*Y + {e}*Y^2)"
    case["constants"] |= {
        found: f"({name} - {zero!r})/{unit!r}",
        exact: f"growth*{shape}",
        along_x: f"growth*({b} + {d}*Y)",
        along_y: f"growth*({c} + {d}*X + 2*{e}*Y)",
        k: f"{w.diffusion}*(1 + {w.swelling}*{exact}^2)",
    }
    drift = ("flow_x", "flow_y") if carried else (f"{w.drift}*Y", f"{w.drift}/2")
    source = (
        f"{w.capacity}*rise*{shape} + {drift[0]}*{along_x} + {drift[1]}*{along_y} + {w.decay}*{exact}"
        f" - 2*{k}*growth*{e} - 2*{w.diffusion * w.swelling}*{exact}*({along_x}^2 + {along_y}^2)"
        f" + {w.diffusion}*stirring"
    )
    if len(problem.scalars) > 1:
        source += f" + {name}_exact^3 - {name}_found^3 + (A_exact*B_exact - A_found*B_found)/4"
    swollen = f"*(1 + {w.swelling}*{found}^2)" if w.swelling else ""
    table = {
        "diffusion": f"{w.diffusion}*size^2/period{swollen}",
        "reaction": f"{w.decay}/period",
        "source": f"(({source})*{unit!r} + {w.decay * zero!r})/period",
        "initial": f"{zero!r} + {unit!r}*{exact}" if problem.time else zero,
    }
    if not carried:
        table["velocity"] = [f"{each}*size/period" for each in drift]
    if w.capacity != 1 and problem.time:
        table["capacity"] = w.capacity
    if name == "u":
        case["equation"] = table
    else:
        case.setdefault("field", {})[name] = table
    for side, kind in w.sides.items():
        axis, sign = NORMALS[side]
        flux, in_units = f"{sign}*{k}*{name}_{axis}", f"{unit!r}*size/period"
        conditions = {
            "dirichlet": {"dirichlet": f"{zero!r} + {unit!r}*{exact}"},
            "neumann": {"neumann": f"{flux}*{in_units}"},
            "radiation": {"neumann": f"({flux} + {w.transfer}*({exact}^3 - {found}^3))*{in_units}"},
            "robin": {
                "robin": {
                    "coefficient": f"{w.transfer}*size/period",
                    "ambient": f"{zero!r} + {unit!r}*({exact} + {flux}/{w.transfer})",
                }
            },
        }
        case["boundary"].append({"on": side} | ({} if name == "u" else {"field": name}) | conditions[kind])


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)
