"""Ready problems. Each is a function that returns a `Problem`, and a short example of the builders in `levels`.

A model keeps its numbers in the problem's `args`, so that new ones compile nothing. The functions whose names end in
`_exact` give closed forms, for checks and plots.
"""

from ._black import black_price, black_vega, black_volatility
from ._black_scholes import black_scholes
from ._black_scholes_exact import black_scholes_exact
from ._design import information_gain
from ._elliptic import elliptic, elliptic_exact
from ._heston import heston_calls
from ._heston_exact import heston_exact
from ._implied_volatility import implied_volatility
from ._option_risk import nested_option_risk, nested_option_risk_exact
from ._path_dependent_factors import path_dependent_factors
from ._path_dependent_index import path_dependent_calls
from ._path_dependent_vix import path_dependent_vix
from ._risk import value_at_risk
from ._sabr import sabr_calls
from ._two_sensors import two_sensor_design, two_sensor_design_exact

__all__ = [
    "black_price",
    "black_scholes",
    "black_scholes_exact",
    "black_vega",
    "black_volatility",
    "elliptic",
    "elliptic_exact",
    "heston_calls",
    "heston_exact",
    "implied_volatility",
    "information_gain",
    "nested_option_risk",
    "nested_option_risk_exact",
    "path_dependent_calls",
    "path_dependent_factors",
    "path_dependent_vix",
    "sabr_calls",
    "two_sensor_design",
    "two_sensor_design_exact",
    "value_at_risk",
]
