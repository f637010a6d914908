"""`rx-pipeline mqtt`."""

import json
import os
from contextlib import closing
from typing import Annotated

import typer

from rx_pipeline.cli.common import EndpointsArgument, KeysOption, stop_on_signal


def mqtt(
    url: Annotated[
        str,
        typer.Option("--broker", metavar="URL", help="mqtt://USER@HOST:PORT or mqtts://; only the host is required."),
    ],
    endpoints: EndpointsArgument = None,
    rate: Annotated[float, typer.Option(metavar="HZ", help="Locations a second for each user.")] = 10.0,
    keys: KeysOption = None,
) -> None:
    """Publish each user's newest position to an MQTT broker, as an omlox location.

    The password is read from the environment variable RX_PIPELINE_MQTT_PASSWORD.
    """
    stop = stop_on_signal()
    from rx_pipeline.output.throttle import Throttle
    from rx_pipeline.wire.broker import PASSWORD_VARIABLE, Broker
    from rx_pipeline.wire.listener import bodies
    from rx_pipeline.wire.omlox import location, topic
    from rx_pipeline.wire.parsing import MALFORMED, parse_positions

    throttle = Throttle()
    with closing(Broker(url, os.environ.get(PASSWORD_VARIABLE) or None)) as broker:
        for body in bodies(endpoints or [], "pos", keys, rate):
            if stop.is_set():
                break
            broker.check()
            if body:
                frame = parse_positions(body)
                try:
                    found = [(fix.id, location(frame, fix)) for fix in frame.users]
                    broker.publish((topic(name), json.dumps(place, allow_nan=False)) for name, place in found if place)
                except (*MALFORMED, OverflowError) as error:
                    throttle.warn("fields", f"skipped a message that gives no location: {error}")
