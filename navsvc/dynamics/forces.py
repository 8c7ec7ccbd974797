"""The whole force model, in the inertial or the Earth-fixed frame, and its gradient."""

import numpy as np

from navsvc.dynamics import perturbations
from navsvc.dynamics.earth import Earth, orbit_axes, to_fixed
from navsvc.dynamics.field import GravityField, egm2008
from navsvc.dynamics.gravity import GRAVITY, load_field, main_gravity, other_gravity
from navsvc.dynamics.perturbations import MOON_MU, SUN_MU, density, radiation, solid_tide, third_body
from navsvc.dynamics.vectors import UNIT, ZERO, Mat, Vec, cross, dot, norm, plus, times, unrotate
from navsvc.jit import Record, inner
from navsvc.layout import lined_up
from navsvc.settings import ForceSettings, SpacecraftSettings

FORCES = lined_up(
    np.dtype(
        [
            ("gravity", GRAVITY),
            ("atmosphere", "f8", (perturbations.ATMOSPHERE_ROWS, 3)),
            ("cd_area_per_mass", "f8"),
            ("cr_area_per_mass", "f8"),
            ("radiation_error", "f8"),  # the share by which the pressure is more than that gives
            *((flag, "?") for flag in ("inertial", "sun_moon", "solid_tides")),
        ],
        align=True,
    )
)


def gravity_field(model: ForceSettings) -> GravityField:
    if model.gravity_file is None:
        return egm2008()
    from navsvc.dynamics.gfc import read_gfc

    return read_gfc(model.gravity_file)


def load_forces(
    forces: Record, model: ForceSettings, craft: SpacecraftSettings, field: GravityField, inertial: bool
) -> None:
    """Fill a FORCES record."""
    load_field(forces["gravity"], field, model.gravity_degree, model.order)
    if model.mu_m3ps2 is not None:
        forces["gravity"]["mu"] = model.mu_m3ps2
    forces["atmosphere"] = perturbations.harris_priester_table()
    forces["cd_area_per_mass"] = model.drag * craft.drag_coefficient * craft.area_to_mass_m2pkg
    forces["cr_area_per_mass"] = model.radiation * craft.radiation_coefficient * craft.area_to_mass_m2pkg
    forces["inertial"] = inertial
    forces["sun_moon"], forces["solid_tides"] = model.sun_moon, model.solid_tides


@inner
def frame_acceleration(spin: Vec, r: Vec, v: Vec) -> Vec:
    """Coriolis plus centrifugal."""
    return cross(plus(cross(spin, r), 2.0, v), spin)


@inner
def main_forces(forces: Record, earth: Earth, r: Vec, v: Vec) -> Vec:
    """The point mass, J2 and the frame's own rotation. Like all here, it is in the model's frame."""
    if forces.inertial:
        return main_gravity(forces.gravity, earth[0][2], r)
    return plus(main_gravity(forces.gravity, UNIT[2], r), 1.0, frame_acceleration(earth[1], r, v))


@inner
def small_forces(
    forces: Record, earth: Earth, r: Vec, v: Vec, drag_scale: float, push: Vec
) -> tuple[Vec, Vec, Vec, Mat]:
    """All but `main_forces`, the unscaled drag and radiation pressure in that, and the orbit's axes.

    `push` is thrust and empirical acceleration: radial, along-track and cross-track.
    """
    rotation, spin, sun, moon = earth
    fixed_r, fixed_v = to_fixed(earth, r, v) if forces.inertial else (r, v)
    total = other_gravity(forces.gravity, fixed_r)
    drag = light = ZERO
    for mu, body in ((SUN_MU, sun), (MOON_MU, moon)):
        if forces.sun_moon:
            total = plus(total, 1.0, third_body(mu, body, fixed_r))
        if forces.solid_tides:
            total = plus(total, 1.0, solid_tide(mu, body, fixed_r))
    if forces.cr_area_per_mass > 0:
        light = radiation(forces.cr_area_per_mass, sun, fixed_r)
        total = plus(total, 1 + forces.radiation_error, light)
    if forces.cd_area_per_mass > 0:
        rho = density(forces.atmosphere, sun, fixed_r)
        drag = times(-0.5 * forces.cd_area_per_mass * rho * norm(fixed_v), fixed_v)
    if forces.inertial:
        total, drag, axes = unrotate(rotation, total), unrotate(rotation, drag), orbit_axes(r, v)
        light = unrotate(rotation, light)
    else:
        axes = orbit_axes(r, plus(v, 1.0, cross(spin, r)))
    return plus(plus(total, drag_scale, drag), 1.0, unrotate(axes, push)), drag, light, axes


@inner
def acceleration(
    forces: Record, earth: Earth, r: Vec, v: Vec, drag_scale: float, push: Vec
) -> tuple[Vec, Vec, Mat]:
    """The whole acceleration, the unscaled drag in it, and the orbit's axes."""
    small, drag, _, axes = small_forces(forces, earth, r, v, drag_scale, push)
    return plus(small, 1.0, main_forces(forces, earth, r, v)), drag, axes


@inner
def gravity_gradient(g: Record, pole: Vec, r: Vec) -> Mat:
    """d(acceleration)/d(position) of the point mass and J2. All else adds under a part in ten thousand."""
    distance = norm(r)
    up = times(1 / distance, r)
    sin = dot(up, pole)
    central = g.mu / distance**3
    oblate = -1.5 * g.j2 * central * (g.radius_m / distance) ** 2
    diagonal = oblate * (1 - 5 * sin * sin) - central
    by_up = plus(times(3 * central + oblate * (35 * sin * sin - 5), up), -10 * oblate * sin, pole)
    by_pole = plus(times(-10 * oblate * sin, up), 2 * oblate, pole)
    return (
        plus(plus((diagonal, 0.0, 0.0), up[0], by_up), pole[0], by_pole),
        plus(plus((0.0, diagonal, 0.0), up[1], by_up), pole[1], by_pole),
        plus(plus((0.0, 0.0, diagonal), up[2], by_up), pole[2], by_pole),
    )
