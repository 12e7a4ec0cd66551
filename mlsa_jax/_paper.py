"""The problem and the methods of the paper's Section 5, for the commands.

The problem is to find the volatility at which a European call, simulated under Black and Scholes's model, has a given
price. The price is the exact one for a known volatility, so every error can be measured.
"""

import math

from jax.typing import ArrayLike

import mlsa_jax as mlsa

SPOT = 10
STRIKE = 11
MATURITY = 2
RATE = 0.01

VOLATILITY = 0.2  # the root
PRICE = 0.8184034877  # of the call at that volatility
START = 0.1
LEAST_VEGA = 3.3204088461  # on the domain [0.05, 0.5]


def paper_problem(price: ArrayLike = PRICE) -> mlsa.Problem:
    """Return the problem whose root is the volatility at which the call has this price."""
    return mlsa.models.implied_volatility(price, spot=SPOT, strike=STRIKE, maturity=MATURITY, rate=RATE)


def paper_methods() -> dict[str, mlsa.RobbinsMonro | mlsa.PolyakRuppert]:
    """Return the paper's two methods by name, with its schedules."""
    noise = mlsa.power(1, -1.5)
    bias = mlsa.power(1, -2)
    vega_bound = SPOT * math.sqrt(MATURITY / (2 * math.pi))  # no strike or volatility gives a greater vega
    return {
        "Robbins-Monro": mlsa.RobbinsMonro(mlsa.power(2 / LEAST_VEGA, -1), noise, bias),
        "Polyak-Ruppert": mlsa.PolyakRuppert(mlsa.power(1, -0.9), noise, bias, mlsa.power(1, 2), vega_bound),
    }
