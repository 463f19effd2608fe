"""Bounded load tests on loopback. Run one from the checkout: `python -m loadtests.NAME`.

Each prints its figures, and exits with 1 if they miss the mark. With `--tiny` it does just enough
to show that it works, and no mark depends on speed.
"""

from tests.rigs.isolation import isolate

isolate()
