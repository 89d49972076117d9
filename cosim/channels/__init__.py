"""One module for each kind of channel."""

from cosim.channels import aloha, can, csma, ideal, lorawan, polling, queue, tdma, tsch, wifi

__all__ = ["aloha", "can", "csma", "ideal", "lorawan", "polling", "queue", "tdma", "tsch", "wifi"]
