"""Physical constants. Where standards fix different values for one quantity, each has its own name."""

LIGHT_MPS = 299_792_458.0

WGS84_RADIUS_M = 6_378_137.0
WGS84_FLATTENING = 1 / 298.257223563
EARTH_MU_M3PS2 = 3.986004418e14
EARTH_RATE_RADPS = 7.292115e-5
EARTH_SPIN_RADPS = (0.0, 0.0, EARTH_RATE_RADPS)
EARTH_J2 = 1.08263e-3

EGM2008_MU_M3PS2 = 3.986004415e14
EGM2008_RADIUS_M = 6_378_136.3
TEME_EARTH_RATE_RADPS = 7.292115146706979e-5
"""The rate that goes with SGP4's frame (Vallado and others, AIAA 2006-6753)."""

# IS-GPS-200. Almanacs and broadcast orbits are fitted with these values, and hold only with them.
GPS_MU_M3PS2 = 3.986005e14
GPS_EARTH_RATE_RADPS = 7.2921151467e-5
L1_HZ, L2_HZ = 1575.42e6, 1227.60e6
NOMINAL_DBHZ = 45.0
"""The signal strength for which the noise of a range is stated."""
C_A_FADE_DB = 13.0
"""How much noisier a C/A code is in the antenna's plane than on its axis, about as on GRACE-B."""
