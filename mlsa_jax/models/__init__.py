"""Ready problems. Each is a short example of the builders in `levels`."""

from ._implied_volatility import implied_volatility

__all__ = ["implied_volatility"]
from ._design import information_gain, two_sensor_design, two_sensor_design_exact  # noqa
from ._elliptic import elliptic, elliptic_exact  # noqa
from ._risk import nested_option_risk, nested_option_risk_exact, value_at_risk  # noqa
from ._black_scholes import black_scholes, black_scholes_price
from ._heston import heston_calls
from ._heston_fourier import heston_fourier
from ._sabr import sabr_calls
