"""From the user's meters to channels: quantities at ports, which the voltages alone determine."""

from jdse.grid.channels.resolution import OUT_OF_SERVICE, Channels, channels

__all__ = ["OUT_OF_SERVICE", "Channels", "channels"]
