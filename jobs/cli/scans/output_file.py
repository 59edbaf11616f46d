"""What `fuse`, `segment` and `track` do when their output exists: they replace only their own unchanged result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path

from neurocohort.storage.errors import InputError
from neurocohort.storage.stores.ledger import Ledger, checksum_of
from neurocohort.storage.stores.migrations import has_released_checksum


@contextmanager
def writing(output: Path, command: str, is_own: Callable[[Path], bool] = lambda _: False) -> Iterator[Path]:
    """Give the file to write, and enter it in a hidden ledger beside it once it is written.

    Any other file at ``output`` is kept. The result then goes beside it, and that is an error unless the two are the
    same. ``is_own`` knows a result by its content.
    """

    def may_replace(path: Path) -> bool:
        return (
            not Ledger.beside(path, command).in_the_way([path]) or has_released_checksum(path, command) or is_own(path)
        )

    ending = "".join(output.suffixes[-2:]) if output.suffix == ".gz" else output.suffix
    beside = (output.with_name(f"{output.name.removesuffix(ending)}_new{n or ''}{ending}") for n in count())
    target = next(filter(may_replace, chain([output], beside)))
    yield target
    ledger = Ledger.beside(target, command)
    ledger.adopt([target])
    if target == output:
        return
    if checksum_of(target) != checksum_of(output):
        raise InputError(
            f"{output} may hold corrections or other work of yours, and is kept. The new result is {target}. "
            "Rename that, or next time choose another output."
        )
    ledger.remove([target])
    Ledger.beside(output, command).adopt([output])
