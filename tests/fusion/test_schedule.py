import torch

from torchsamp.fusion.lowering.trace import trace
from torchsamp.fusion.printing.schedule import schedule


def most_alive(traced):
    order, nodes = schedule(traced.graph.nodes, traced.outputs)[0], traced.graph.nodes
    last = {value: place for place, number in enumerate(order) for value in nodes[number].arguments}
    alive, most = set(), 0
    for place, number in enumerate(order):
        assert all(value in alive or not nodes[value].arguments for value in nodes[number].arguments)
        alive = {value for value in (*alive, number) if last.get(value, 0) > place}
        most = max(most, len(alive))
    return most


def test_pairs_do_not_pile_up_while_the_sums_of_forces_wait_for_other_terms():
    particles = 40
    first, second = torch.triu_indices(particles, particles, 1)

    def energy_and_forces(x, _):
        difference = x[:, first] - x[:, second]
        pair = (-difference.square()).exp()
        pull, field = pair * difference, x.sin() + x.cos()
        ends, pulls = torch.stack([first, second], 1).flatten(), torch.stack([pull, -pull], 2).flatten(1)
        return pair.cumsum(1)[:, -1], field.index_add(1, ends, pulls)

    assert most_alive(trace(energy_and_forces, torch.ones(1, particles), ())) < 3 * particles
