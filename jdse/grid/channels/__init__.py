"""From the user's meters to channels: quantities at ports, which the voltages alone determine."""

from jdse.grid.channels.resolution import (
    NOT_MODELLED,
    OUT_OF_SERVICE,
    PARTIAL,
    SHARED_CURRENT,
    Channels,
    channels,
)

__all__ = ["NOT_MODELLED", "OUT_OF_SERVICE", "PARTIAL", "SHARED_CURRENT", "Channels", "channels"]
