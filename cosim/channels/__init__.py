"""One module for each kind of channel."""

from cosim.channels import aloha, can, csma, ideal, polling, queue, tdma

__all__ = ["aloha", "can", "csma", "ideal", "polling", "queue", "tdma"]
