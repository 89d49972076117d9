import numpy as np
import pytest

from cosim.engine.network_alone import measure
from cosim.engine.run import Replication
from cosim.queueing.measurement import Window
from tests.channels.test_every_kind import KINDS, at_rate
from tests.network.rig import MS, document, layout_of

SENSORS = {
    "a": {"period": "20 ms", "phase": "random", "processing_delay": "1 ms"},
    "b": {"period": "15 ms", "trigger": {"kind": "pattern", "send": [1, 0, 1]}, "drift": "900 ppm"},
}
LOOP = {
    "plant": {"A": [[0]], "B": [[1]], "Q": 1, "input_cost": 1},
    "controllers": {"law": {"kind": "lqr", "processing_delay": "2 ms"}},
    "actuators": {"valve": {"node": "a"}},
}
CLOCKED = LOOP | {"controllers": {"law": {"kind": "lqr", "period": "25 ms", "phase": "3 ms"}}}


@pytest.mark.parametrize(
    ("channel", "tables"),
    [
        *((at_rate(kind, 100_000), {}) for kind in KINDS),
        ({"kind": "polling", "bitrate": 3000, "order": "oldest"}, {}),
        ({"kind": "csma"}, LOOP),
        ({"kind": "can", "bitrate": 20_000}, CLOCKED),
    ],
)
def test_the_network_alone_delivers_what_a_whole_run_does(channel, tables):
    more = {"traffic": {"t": {"rate": 20}}, "outages": [{"node": "b", "start": 0.1, "end": 0.2}]}
    layout = layout_of(document(channel | {"loss": 0.2}, SENSORS, duration=0.5, **more, **tables))
    whole, arrived = Replication(layout.setup, 3, None), []
    for flow in whole.layout.flows:
        if flow.source >= 0:
            whole.network.listen(flow, arrived.append)
    whole.run()
    found = measure(layout.setup, layout, 3, Window(0, 500 * MS, 500 * MS))
    expected = sorted((packet.source, packet.ended) for packet in arrived)
    assert sorted(zip(found.sources.tolist(), found.arrivals.tolist(), strict=True)) == expected
    assert len(expected) > 5
    assert found.predicted_mse is None
    assert (np.diff(found.times) >= 0).all()
