"""Rows on their way between ranks."""

import numpy as np
from support import COMM

from dolfinx_amfem.core.exchange import Route


def test_routes_in_quick_succession_do_not_mix():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        targets = [rng.integers(COMM.size, size=rng.integers(3) ** 3) for _ in range(COMM.size)]
        rows = [rng.random((len(ranks), 2)) for ranks in targets]
        route = Route(COMM, targets[COMM.rank])
        expected = [part[ranks == COMM.rank] for part, ranks in zip(rows, targets, strict=True)]
        received = route.send(rows[COMM.rank])
        assert (received == np.concatenate(expected)).all()
        assert (route.sources == np.arange(COMM.size).repeat(list(map(len, expected)))).all()
        assert (route.reply(2 * received) == 2 * rows[COMM.rank]).all()
