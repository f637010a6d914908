"""A receiver that does no signal processing: what ZeroMQ and msgpack alone cost in Python.

python -m rx_pipeline.bench.relay SOURCE PUBLISH USERS
"""

import sys

import msgpack
import zmq


def relay(source: str, publish: str, users: int) -> None:
    context = zmq.Context()
    samples, results = context.socket(zmq.SUB), context.socket(zmq.PUB)
    samples.subscribe(b"iq")
    samples.connect(source)
    results.bind(publish)
    fixes = [{"id": "u", "status": "ok", "x_m": 0.5, "y_m": 0.5, "cov_m2": [0.5] * 3, "snr_db": 0.5}] * users
    while True:
        _, frame = samples.recv(), msgpack.unpackb(samples.recv())
        answer = {"v": 1, "seq": frame["seq"], "t_ns": frame["t_ns"], "users": fixes, "stage_us": {}}
        results.send(b"pos", zmq.SNDMORE)
        results.send(msgpack.packb(answer))


if __name__ == "__main__":
    relay(sys.argv[1], sys.argv[2], int(sys.argv[3]))
