"""The parts of `network.Switchgear`: the equipment, its positions and the topology they give."""
