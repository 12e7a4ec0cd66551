"""The problem and the methods of the paper's Section 5, for the commands."""

import math
from typing import Any

import mlsa_jax as mlsa

SPOT, STRIKE, MATURITY, RATE = 10, 11, 2, 0.01
PRICE, VOLATILITY, START = 0.8184034877, 0.2, 0.1
LEAST_VEGA = 3.3204088461  # on the domain [0.05, 0.5]


def paper_problem(price: Any = PRICE) -> mlsa.Problem:
    return mlsa.models.implied_volatility(price, spot=SPOT, strike=STRIKE, maturity=MATURITY, rate=RATE)


def paper_methods() -> dict[str, Any]:
    noise, bias, pull = mlsa.power(1, -1.5), mlsa.power(1, -2), SPOT * math.sqrt(MATURITY / (2 * math.pi))
    return {
        "Robbins-Monro": mlsa.RobbinsMonro(mlsa.power(2 / LEAST_VEGA, -1), noise, bias),
        "Polyak-Ruppert": mlsa.PolyakRuppert(mlsa.power(1, -0.9), noise, bias, mlsa.power(1, 2), pull),
    }
