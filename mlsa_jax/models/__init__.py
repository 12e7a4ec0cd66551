"""Ready problems. Each is a short example of the builders in `levels`."""

from ._implied_volatility import implied_volatility

__all__ = ["implied_volatility"]
