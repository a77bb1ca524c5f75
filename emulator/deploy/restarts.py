"""Having Kubernetes or Swarm start a node again if it dies, and only then.

Both can restart a container whose exit status is not 0, and neither can be told, in every version, which
statuses to pass over. A run that fails ends every node with status 1, and they would all be restarted for
ever. So a shell runs the node, and passes its status on only if the node had no chance to record its end.
"""

from __future__ import annotations

import signal

from emulator.exit_status import BAD_INPUT, FAILED, OK, after_signal

ORDERLY_EXITS = (OK, FAILED, after_signal(signal.SIGINT), after_signal(signal.SIGTERM))
"""With one of these exit statuses, `bittide node` has recorded how its run ended."""

_FINAL_EXITS = "|".join(map(str, sorted((*ORDERLY_EXITS, BAD_INPUT))))

# A signal ends `wait` early, and the node then needs time to store its result.
_SCRIPT = f"""\
trap 'signalled=1; kill $node' TERM INT
bittide "$@" &
node=$!
while signalled=; wait $node; status=$?; [ "$signalled" ] && [ -d /proc/$node ]; do :; done
case $status in {_FINAL_EXITS}) exit 0;; esac
exit $status
"""

ENTRY_POINT = ("sh", "-c", _SCRIPT, "bittide")
"""Stands in for the image's own, and takes the same arguments."""
