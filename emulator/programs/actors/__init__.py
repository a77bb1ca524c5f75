"""`Actor`: messages, publications and timers, made of the links' frames and nothing else.

    actor.py       what users derive from
    caller.py      runs the handlers on their ticks, which `agenda.py` keeps in order
    router.py      sends and relays packets, along the trees of `topology.py`
    link_state.py  what a node has heard of faults, and the detours that follow from it
    publishing.py  how long a publication takes, and how much a node may publish
    outlet.py      puts packets into a link's frames, and `inlet.py` finds them again
    packets.py     the bytes of a packet, and `payloads.py` those of a message

Three rules hold throughout.

Ticks are counted from each node's `start_tick`, so that labels change nothing. Only `caller.py` deals in
labels. Nodes and links go by their positions in the configuration.

Nothing depends on where a block of ticks begins. Whatever happens has a tick of its own, and happens in the
order of those ticks.

Nothing happens without a cause. There are no keep-alives, since a link's target is told when the link goes
down. So a quiet network carries idle frames only, and a block with no event in it costs no work per tick.
"""
