"""Ready problems. Each is a short example of the builders in `levels`. Exact answers are for checks and plots."""

from ._black import black_price, black_vega, black_volatility
from ._black_scholes import black_scholes, black_scholes_exact
from ._design import information_gain, two_sensor_design, two_sensor_design_exact
from ._elliptic import elliptic, elliptic_exact
from ._heston import heston_calls
from ._heston_exact import heston_exact
from ._implied_volatility import implied_volatility
from ._path_dependent import path_dependent_factors
from ._path_dependent_options import path_dependent_calls, path_dependent_vix
from ._risk import nested_option_risk, nested_option_risk_exact, value_at_risk
from ._sabr import sabr_calls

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
