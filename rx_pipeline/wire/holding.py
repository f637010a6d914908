"""Tags' latest fixes, for displays. A tag is `absent` in every message between two of its bursts."""

from rx_pipeline.wire.messages import Body


def with_held_fixes(body: Body, earlier: Body | None) -> Body:
    """Gives each absent tag that still has a track the fix that it had in this site's earlier message."""
    if body.get("timing") != "independent" or not earlier or earlier["stream"] != body["stream"]:
        return body
    pairs = zip(earlier["users"], body["users"], strict=False)
    users = [old | {"track": new["track"]} if new["x_m"] is None and "track" in new else new for old, new in pairs]
    return body | {"users": users}
