"""What happens when in a slot: the default timeslot template of IEEE 802.15.4-2015 at 2.4 GHz, in nanoseconds.

The figures are those of Contiki-NG's `tsch_timeslot_timing_us_10000` and `TSCH_HOPPING_SEQUENCE_16_16`.
"""

from cosim.routing.links import Link

RX_OFFSET, RX_WAIT = 1_120_000, 2_200_000  # From the slot's start: the receiver listens for a frame to begin.
TX_OFFSET = 2_120_000  # The frame starts.
RX_ACK_DELAY, ACK_WAIT = 800_000, 400_000  # From the frame's end: its sender listens for an answer to begin.
TX_ACK_DELAY = 1_000_000  # The acknowledgement starts.

# An enhanced acknowledgement: the physical header, frame control, sequence number, network and short address of its
# receiver, time correction and checksum.
ACK_BITS = 8 * (6 + 2 + 1 + 4 + 4 + 2)

HOPPING = (16, 17, 23, 18, 26, 15, 25, 22, 19, 11, 12, 13, 24, 14, 20, 21)


def overhead(link: Link) -> float:
    """What a slot must hold besides the frame."""
    return TX_OFFSET + TX_ACK_DELAY + link.time(ACK_BITS)
