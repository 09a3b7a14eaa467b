"""The functions of position that a problem was given, kept for other domains than its own."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Mapping
from dataclasses import dataclass

from spatialsir.models.parameters import OfPosition, Parameter, Value


@dataclass
class Functions:
    """Functions by an argument of `Problem`, and the compartment or parameter within it."""

    by_name: dict[tuple[str, str], OfPosition]

    @classmethod
    def among(cls, **arguments: Mapping[str, Parameter]) -> Functions:
        """Those among the values of some arguments."""
        return cls(
            {
                (argument, key): value
                for argument, values in arguments.items()
                for key, value in values.items()
                if callable(value)
            }
        )

    def of(self, argument: str) -> dict[str, OfPosition]:
        """Those of one argument, by compartment or parameter."""
        return {key: each for (own, key), each in self.by_name.items() if own == argument}

    def through(
        self, held: Mapping[str, Mapping[str, Value]], given: Mapping[str, object]
    ) -> Functions:
        """Those whose values at the nodes, as they were `held`, are `given` to another problem."""
        kept = {}
        for (argument, key), function in self.by_name.items():
            values = given[argument]
            if isinstance(values, Mapping) and values.get(key) is held[argument][key]:
                kept[argument, key] = function
        return Functions(kept)

    def __or__(self, newer: Functions) -> Functions:
        return Functions(self.by_name | newer.by_name)

    def __deepcopy__(self, memo: object) -> Functions:
        return self

    def __getstate__(self) -> dict[str, dict[tuple[str, str], bytes]]:
        """A problem must pickle whatever it was given, so a lambda stays behind."""
        packed = {}
        for name, function in self.by_name.items():
            with contextlib.suppress(Exception):  # Pickling runs the user's own code.
                packed[name] = pickle.dumps(function)
        return {"packed": packed}

    def __setstate__(self, state: Mapping[str, Mapping[tuple[str, str], bytes]]) -> None:
        """Nor need the other process have the module that a function is from."""
        unpacked: dict[bytes, OfPosition] = {}  # Compartments that shared a function still do.
        for packed in set(state["packed"].values()):
            with contextlib.suppress(Exception):
                unpacked[packed] = pickle.loads(packed)
        self.by_name = {
            name: unpacked[packed] for name, packed in state["packed"].items() if packed in unpacked
        }
