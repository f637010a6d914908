"""Says when someone enters or leaves a zone. Give it a receiver's endpoint, or nothing while the demo runs."""

import sys
from contextlib import suppress

from rx_pipeline import subscribe

WEST_M, EAST_M, SOUTH_M, NORTH_M = -4, 4, -2, 2
MARGIN_M = 0.2  # someone on the edge must not set the alarm off again and again

inside = set()
with suppress(KeyboardInterrupt):
    for frame in subscribe(*sys.argv[1:], rate_hz=10):
        for user in frame.users:
            if user.status != "ok":  # a doubtful position neither raises the alarm nor clears it
                continue
            place, who = user.track or user, (frame.site, user.id)
            depth_m = min(place.x_m - WEST_M, EAST_M - place.x_m, place.y_m - SOUTH_M, NORTH_M - place.y_m)
            if depth_m > 0 and who not in inside:
                inside.add(who)
                print(f"{user.id!r} entered the zone at ({place.x_m:.1f}, {place.y_m:.1f}) m", flush=True)
            elif depth_m < -MARGIN_M and who in inside:
                inside.remove(who)
                print(f"{user.id!r} left the zone", flush=True)
