"""The commands that read a store: `status`, `report` and `export`."""

import math
from argparse import Namespace

from episweep_engine import InputError

from ..design.labelled import Arrays, Labelled
from ..order.check import check_order
from ..order.sweep import Sweep
from ..quantities import cases
from ..running.record import told
from ..running.tally import Tally
from ..store.protocol import Store

_MAX_FILES_SHOWN = 10


def status(arguments: Namespace) -> None:
    store = Store.existing(arguments.store)
    if arguments.verify and store.catalogue.is_ready:
        print(_damage(store.verify()))
    elif lost := store.lost(range(store.catalogue.layout.blocks)):
        print(_damage(list(lost.values())))
    layout, attrs, tally = store.catalogue.layout, store.catalogue.attrs, Tally()
    for block, statuses in store.finished(range(layout.blocks)):
        tally.add(Tally.of(layout, block, statuses))
    total = math.prod(layout.shape)
    pending = total - tally.cases
    share = f"{100 * tally.cases // total}%"
    reused = f", {count:,} reused" if (count := store.reused()) else ""
    print(
        f"{attrs.get('task')} of {attrs.get('model_name')!r}: {cases(total)}, {share} done{reused}"
    )
    coords = _coordinates(arguments.store) if tally.firsts else {}
    dims, count = tuple(store.catalogue.dims), len(layout.shape)
    print(tally.summary(dims[:count], coords, pending, has_draws=len(dims) > count))
    for line in told(attrs):
        print(line)
    if store.catalogue.is_ready and (order := check_order(Sweep.of_store(store))):
        print(order.summary())
    if pending:
        print("Run the same study into this store to finish it.")


def _coordinates(store: str) -> Arrays:
    from ..store.opening import open_store

    try:
        lazy = open_store(store).coords
        return {str(name): Labelled(tuple(map(str, x.dims)), x.data) for name, x in lazy.items()}
    except InputError:  # with damaged coordinates, a case is named by its place
        return {}


def _damage(files: list[str]) -> str:
    if not files:
        return "Every chunk is sound."
    lines = [f"Damaged or missing files: {len(files):,}"]
    lines += [f"  {name}" for name in files[:_MAX_FILES_SHOWN]]
    return "\n".join([*lines, "The next run of the study into this store mends them."])


def report(arguments: Namespace) -> None:
    from ..report.page import report
    from ..store.opening import open_store

    report(open_store(arguments.store), arguments.output)
    print(f"Wrote {arguments.output}")


def export(arguments: Namespace) -> None:
    from ..report.export import export
    from ..store.opening import open_store

    export(open_store(arguments.store), arguments.output)
    print(f"Wrote {arguments.output}")
