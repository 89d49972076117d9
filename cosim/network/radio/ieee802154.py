"""The frames of IEEE 802.15.4, which `csma` and `tsch` share."""

from cosim.errors import ScenarioError
from cosim.network.stations import AccessChannel
from cosim.routing.layout import Layout
from cosim.scenario.values.fields import Bitrate, Bits, Count

# In bytes. Every frame has a control field, a sequence number and a checksum.
PHY_HEADER, MAC_OVERHEAD, LONGEST_FRAME = 6, 5, 127


class Ieee802154(AccessChannel):
    bitrate: Bitrate = 250_000.0
    retries: Count = 3
    """Further attempts after a missing acknowledgement."""
    address_bits: Bits = 48
    """The addresses in each frame: by default two short ones and a network identifier."""

    def frame_bytes(self, payload: int) -> int:
        return MAC_OVERHEAD + -(-(self.address_bits + self.header_bits + payload) // 8)

    def frame_bits(self, payload: int) -> int:
        return 8 * (PHY_HEADER + self.frame_bytes(payload))

    def check(self, layout: Layout, medium: str) -> list[str]:
        for flow, _, _ in layout.carried[medium]:
            if (size := self.frame_bytes(flow.bits)) > LONGEST_FRAME:
                most = 8 * (LONGEST_FRAME - MAC_OVERHEAD)
                problem = f"a packet of {flow.label} makes a frame of {size} bytes, and 802.15.4 takes {LONGEST_FRAME}"
                mend = f"Keep its payload, `header_bits` and `address_bits` to {most} bits together."
                if (left := most - self.address_bits - self.header_bits) > 0:
                    mend += f" That leaves {left} for the payload."
                raise ScenarioError(problem, mend)
        return super().check(layout, medium)
