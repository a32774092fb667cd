"""Lightning's `ddp` starts each further rank by running the program again. That rank joins its trial here."""

import os
import pickle
import sys
import traceback
from typing import Any, NoReturn

from thalweg.trainables import running
from thalweg.trainables.job import FatalError, Goal, Stopped
from thalweg.trainables.ranks.address import Address
from thalweg.trainables.workers.host import Host, RankOrders, name_of

_JOINED = "THALWEG_RANK_HAS_JOINED"


def is_further_rank() -> bool:
    address = Address.inherited()
    has_rank = os.environ.get("LOCAL_RANK", "0") != "0" and _JOINED not in os.environ
    return has_rank and address is not None and address.pid == os.getppid()


def join_if_rank(objective: Any = None) -> None:
    """In the place of starting a search of its own, it calls the trial's objective and exits."""
    if is_further_rank():
        _join(objective)


def _join(objective: Any) -> NoReturn:
    os.environ[_JOINED] = "1"
    try:
        orders: RankOrders = pickle.loads(running.call("objective"))
        if orders.source is None and name_of(objective) != orders.name:
            raise FatalError(f"The objective {orders.name} cannot be pickled, so its other ranks cannot call it.")
        sys.path[:] = orders.import_path
        os.chdir(orders.folder)
        # The program may have other searches before this one, so the trial's own objective comes first.
        Host(orders.source or objective, Goal(), None).call_as_rank(orders.params)
    except Stopped, KeyboardInterrupt:
        pass
    except BaseException as error:
        if not (isinstance(error, SystemExit) and not error.code):
            traceback.print_exc()
            running.call("fail", f"{type(error).__name__}: {error}")
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)  # at any other status, Lightning would kill rank 0, which may be the whole search


if __name__ == "__main__":
    join_if_rank()
