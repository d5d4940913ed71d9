"""Every configured channel has to be in the data."""

from collections.abc import Mapping
from typing import Any

from naipsd.core.errors import InputError
from naipsd.settings.setup import Channel

_MAX_LISTED = 20  # a choice, to keep the message readable


def require_hits(run: str, channels: Mapping[str, Channel], counts: Mapping[tuple[int, int], int]) -> None:
    """Raise if a channel has no hits. `channels` are by configuration key, `counts` by board and channel."""
    silent = [
        f"{key} (board {channel.board}, channel {channel.channel})"
        for key, channel in channels.items()
        if not counts.get((channel.board, channel.channel))
    ]
    if silent:
        present = [f"{board}/{channel}" for board, channel in sorted(counts)]
        listed = ", ".join(present[:_MAX_LISTED])
        if len(present) > _MAX_LISTED:
            listed += ", ..."
        raise InputError(
            f"run {run} has no hits on {', '.join(silent)}; "
            f"the boards/channels with hits are: {listed or 'none'}"
        )


def channel_uses(
    channels: Mapping[str, Channel], counts: Mapping[tuple[int, int], int]
) -> list[dict[str, Any]]:
    """List each channel that has hits, with its key in the configuration if it has one."""
    keys = {(channel.board, channel.channel): key for key, channel in channels.items()}
    return [
        {"board": board, "channel": channel, "hits": count, "used_as": keys.get((board, channel))}
        for (board, channel), count in sorted(counts.items())
    ]
