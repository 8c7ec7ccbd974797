"""A 3U cubesat in Basilisk. It keeps its antenna to the sky, until a stuck thruster sets it tumbling."""

import sys

# Basilisk goes online as soon as its data fetcher is imported. This makes any such import fail.
sys.modules["Basilisk.utilities.supportDataTools.dataFetcher"] = None

import erfa
import numpy as np
from Basilisk.architecture import messaging
from Basilisk.simulation import extForceTorque, gravityEffector, spacecraft
from Basilisk.utilities import RigidBodyKinematics, SimulationBaseClass

import navsim

MU_M3PS2, RADIUS_M, C20 = 3.986004415e14, 6378136.3, -4.84165e-4  # EGM2008
INERTIA_KGM2 = np.diag([0.03, 0.035, 0.007])
STEP_NS = 10**8
KICK_NM, KICK_S = [[3e-4], [0], [0]], 10


def earth(start_ns):
    """J2 about the true pole, which is all that the scenario's filter is told of too."""
    field = gravityEffector.SphericalHarmonicsGravityModel()
    field.muBody, field.radEquator, field.maxDeg = MU_M3PS2, RADIUS_M, 2
    field.cBar, field.sBar = [[1.0], [0.0, 0.0], [C20, 0.0, 0.0]], [[0.0], [0.0] * 2, [0.0] * 3]
    body = gravityEffector.GravBodyData()
    body.planetName, body.mu, body.radEquator, body.isCentralBody = "earth", MU_M3PS2, RADIUS_M, True
    body.gravityModel = field
    state = messaging.SpicePlanetStateMsgPayload()
    state.J20002Pfix = erfa.c2i06a(2444244.5, start_ns / 86_400e9).tolist()
    message = messaging.SpicePlanetStateMsg().write(state)
    body.planetBodyInMsg.subscribeTo(message)
    return body, message


class Cubesat(navsim.Simulator):
    def __init__(self, start_ns, tumble_at_s=1e9):
        super().__init__(start_ns)
        self.tumble_at_s = tumble_at_s
        self.craft, self.torque = spacecraft.Spacecraft(), extForceTorque.ExtForceTorque()
        self.earth, self.earth_state = earth(start_ns)
        self.craft.gravField.gravBodies = spacecraft.GravBodyVector([self.earth])
        self.craft.addDynamicEffector(self.torque)

        # A circular orbit at 550 km. The body's z points up, and it turns about its y once an orbit.
        radius_m, tilt = RADIUS_M + 550e3, np.radians(97.6)
        up, ahead = np.array([1.0, 0, 0]), np.array([0, np.cos(tilt), np.sin(tilt)])
        rate_radps, hub = np.sqrt(MU_M3PS2 / radius_m**3), self.craft.hub
        hub.mHub, hub.IHubPntBc_B = 4.0, INERTIA_KGM2.tolist()
        hub.r_CN_NInit, hub.v_CN_NInit = radius_m * up, radius_m * rate_radps * ahead
        hub.sigma_BNInit = RigidBodyKinematics.C2MRP(np.array([ahead, np.cross(up, ahead), up]))
        hub.omega_BN_BInit = [0, rate_radps, 0]

        self.simulation = SimulationBaseClass.SimBaseClass()
        self.simulation.CreateNewProcess("dynamics").addTask(self.simulation.CreateNewTask("step", STEP_NS))
        for model in (self.torque, self.craft):
            self.simulation.AddModelToTask("step", model)
        self.simulation.InitializeSimulation()

    def step(self, time_ns):
        elapsed_ns = time_ns - self.start_ns
        is_stuck = 0 < elapsed_ns / 1e9 - self.tumble_at_s <= KICK_S
        self.torque.extTorquePntB_B = KICK_NM if is_stuck else [[0], [0], [0]]
        self.simulation.ConfigureStopTime(elapsed_ns)
        self.simulation.ExecuteSimulation()
        state = self.craft.scStateOutMsg.read()
        return state.r_BN_N, state.v_BN_N, RigidBodyKinematics.MRP2EP(np.array(state.sigma_BN))
