"""A drug's concentration in blood under Michaelis–Menten elimination, c' = −V c / (K + c), with c(0) = 10.

The unknowns are u = (ln V, ln K), and θ is the precision of the measurements, which are synthetic. The solver is
a plain function of one u: Heun's method, with a step that halves at each level.

    ubdask submit examples/ode.py:problem --fit
"""

import math

from scipy import stats

import ubdask

DOSE = 10.0
HOURS = range(1, 13)
MEASURED = [9.33, 8.02, 7.48, 6.57, 5.8, 5.07, 4.17, 3.67, 2.97, 2.82, 1.99, 1.48]


def forward(u, level):
    most, half_saturation = math.exp(u[0]), math.exp(u[1])

    # Stepping ln c keeps c positive however coarse the step.
    def slope(log_c):
        return -most / (half_saturation + math.exp(log_c))

    steps, log_c, concentrations = 2**level, math.log(DOSE), []
    for _ in HOURS:
        for _ in range(steps):
            first = slope(log_c)
            log_c += (first + slope(log_c + first / steps)) / (2 * steps)
        concentrations.append(math.exp(log_c))
    return concentrations


problem = ubdask.Problem(
    forward=forward,
    prior=[stats.norm(0, 0.5), stats.norm(1, 0.5)],
    data=MEASURED,
    vectorized=False,
    quantities={"last_concentration": lambda u, predicted: predicted[:, -1]},
    theta=50.0,
    name="ode",
)
