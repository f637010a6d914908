import zmq

from tests.running import Lab, until


def test_no_source_and_one_of_another_format_are_told_apart():
    with Lab() as lab:
        receiver = lab.receiver()
        until(lambda: "waiting for a source" in receiver.log())
        assert "warning" not in receiver.log()
        (sink := lab.socket(zmq.PUB)).bind(lab.source)
        until(lambda: (sink.send(bytes(64)), "--format gr-tags" in receiver.log())[1])
        sink.close(0)
        until(lambda: "is silent: nothing answers" in receiver.log())
