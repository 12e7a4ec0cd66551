"""Ready problems. Each is a short example of the builders in `levels`."""

from ._implied_volatility import implied_volatility

__all__ = ["implied_volatility"]
from ._design import information_gain, two_sensor_design, two_sensor_design_exact  # noqa
from ._elliptic import elliptic, elliptic_exact  # noqa
from ._risk import nested_option_risk, nested_option_risk_exact, value_at_risk  # noqa
