"""brahe's extended Kalman filter and numerical propagator."""

import astropy_iers_data
import brahe
import numpy as np

from benchmarks.peers import work
from navsvc.dynamics.arrays import Floats, Times
from protocols.gpstime import SECOND

METHOD = "RKF78, analytic Sun and Moon, Earth turning about the pole of date"
STEPS_S = (135, 120, 108, 90, 60)
CONVERGED_STEP_S = None
MORE_IN_A_DAY = "it sums the precession and nutation series for each output, where we interpolate"
MORE_IN_A_CYCLE = "it takes the gradient of its whole force model by central differences"
_FRAME_OF_DATE = brahe.FrameTransformationModel.EARTH_ROTATION_ONLY
"""Spares brahe its precession and nutation series, provided that the state is in the frame of date."""

brahe.set_global_eop_provider(
    brahe.FileEOPProvider.from_standard_file(astropy_iers_data.IERS_A_FILE, True, "Hold")
)
brahe.set_global_gravity_model(brahe.GravityModel.from_file(str(work.egm96())))


def _epoch(time_ns: int) -> brahe.Epoch:
    """By addition: epochs made directly from nanoseconds compare wrongly after noon in brahe 1.8."""
    return brahe.Epoch.from_gps_nanoseconds(work.START_NS) + int(time_ns - work.START_NS) / SECOND


def _gravity(degree: int) -> brahe.GravityConfiguration:
    if degree == 2:
        return brahe.GravityConfiguration.earth_zonal(brahe.ZonalHarmonicsDegree.J2)
    return brahe.GravityConfiguration(degree, degree, use_global=True, parallel=brahe.ParallelMode.Never)


def start_filter(job: work.Filtering) -> work.Cycle:
    ekf = brahe.ExtendedKalmanFilter(
        _epoch(job.times_ns[0]),
        job.fixes[0],
        np.diag(work.FIX_SIGMAS**2),
        brahe.NumericalPropagationConfig(
            brahe.IntegrationMethod.RK4,
            brahe.IntegratorConfig.fixed_step(1.0),
            brahe.VariationalConfig(enable_stm=True),
        ),
        brahe.ForceModelConfig(gravity=_gravity(job.degree), frame_transform=_FRAME_OF_DATE),
        [brahe.InertialStateMeasurementModel(work.POSITION_SIGMA_M, work.VELOCITY_SIGMA_MPS)],
        brahe.EKFConfig(brahe.ProcessNoiseConfig(job.process_noise), store_records=False),
    )
    fixes = [brahe.Observation(_epoch(at), fix) for at, fix in zip(job.times_ns, job.fixes, strict=True)]

    def cycle(index: int) -> object:
        ekf.process_observation(fixes[index])
        return ekf.current_state(), ekf.current_covariance()

    return cycle


def day(step_s: float) -> work.Day:
    value, craft = brahe.ParameterSource.value, work.CRAFT
    area = value(craft.area_to_mass_m2pkg)
    forces = brahe.ForceModelConfig(
        gravity=_gravity(70),
        drag=brahe.DragConfiguration(
            brahe.AtmosphericModel.HARRIS_PRIESTER, area, value(craft.drag_coefficient)
        ),
        srp=brahe.SolarRadiationPressureConfiguration(
            area, value(craft.radiation_coefficient), brahe.EclipseModel.CONICAL
        ),
        third_body=[
            brahe.ThirdBodyConfiguration(body, brahe.EphemerisSource.LowPrecision)
            for body in (brahe.ThirdBody.SUN, brahe.ThirdBody.MOON)
        ],
        mass=value(1.0),
        frame_transform=_FRAME_OF_DATE,
    )
    steady = brahe.IntegratorConfig(abs_tol=1e3, rel_tol=1, initial_step=step_s, max_step=step_s)
    config = (
        brahe.NumericalPropagationConfig(brahe.IntegrationMethod.RKF78, steady, brahe.VariationalConfig())
        .with_store_accelerations(True)
        .with_interpolation_method(brahe.InterpolationMethod.HERMITE_QUINTIC)
    )

    def fly(times_ns: Times) -> Floats:
        epochs = [_epoch(at) for at in times_ns]
        turn = brahe.bias_precession_nutation(epochs[len(epochs) // 2])
        state = (work.STATE_GCRF.reshape(2, 3) @ turn.T).ravel()
        propagator = brahe.NumericalOrbitPropagator(_epoch(work.START_NS), state, config, forces)
        propagator.propagate_to(epochs[-1])
        return np.array([brahe.position_gcrf_to_itrf(at, propagator.state(at)[:3] @ turn) for at in epochs])

    return fly
