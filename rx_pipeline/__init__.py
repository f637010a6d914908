"""A real-time receiver for pinching-antenna systems. The names here are its public surface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rx_pipeline.conditions import Finding as Finding
    from rx_pipeline.errors import BadInput as BadInput
    from rx_pipeline.estimate import Estimate as Estimate
    from rx_pipeline.estimate import Estimates as Estimates
    from rx_pipeline.fix import Fix as Fix
    from rx_pipeline.fix import Track as Track
    from rx_pipeline.model.loading import load_scenario as load_scenario
    from rx_pipeline.receiver import Receiver as Receiver
    from rx_pipeline.wire.subscriber import Channels as Channels
    from rx_pipeline.wire.subscriber import Positions as Positions
    from rx_pipeline.wire.subscriber import subscribe as subscribe

# Imported on first use, so that a subscriber does not wait for numba.
_HOMES = {
    "BadInput": "errors",
    "Channels": "wire.subscriber",
    "Estimate": "estimate",
    "Estimates": "estimate",
    "Finding": "conditions",
    "Fix": "fix",
    "Positions": "wire.subscriber",
    "Receiver": "receiver",
    "Track": "fix",
    "load_scenario": "model.loading",
    "subscribe": "wire.subscriber",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
