"""Checking that results are in the order of their items, for an endpoint with no `key`.

A result that repeats a value of one item, such as its id, most likely belongs to that item. But a
value can also be equal by chance, as one user's age and another's id are. So the values at one
place in all the results, a *column*, are judged together. Each column that passes gives its results
a vote for the item that has the value. A result's own `id` counts for more than any vote.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from coalescer.wire import json_pointer

_ID_NAMES = ("id", "_id", "uuid", "key", "_key")
_ID = json_pointer.Pointer.parse("/id")
_NUMERIC = re.compile(r"[-+.,0-9eE\[\]]+")  # a number, or an array of them
_NO_PART_OF_A_NUMBER = b'" \t\r\n'
_LONG_INTEGER = re.compile(r"[0-9]{4,}")
_WORD = re.compile(r"0*([^\W_]+)")
# These bound the work for each item and result. A row may be an image of a million numbers.
_MOST_DEPTH, _MOST_VALUES, _LONGEST_ARRAY = 4, 64, 512

_Path = tuple[str, ...]


class Item(NamedTuple):
    text: bytes
    ids: Collection[str] = ()  # the variables that tell it from other items


class Matched(NamedTuple):
    results: list[bytes | None]  # by item; None where no result is surely its own
    is_out_of_order: bool


class _Cell(NamedTuple):
    """One result's value in a column."""

    result: int
    value: str
    owners: frozenset[int]  # the items that have this value
    is_named: bool  # the items have it under this column's name
    is_id: bool  # it is the items' id, or their whole value
    may_be_new: bool  # a write's number, which the items do not have at this very place


def match(
    items: Sequence[Item], results: Sequence[bytes], *, is_read: bool, is_join: bool
) -> Matched:
    """There are as many results as items."""
    # Reading every value costs more than all the rest of a request, and is seldom needed.
    if _are_unrelated_numbers(items, results) or (is_read and _have_own_ids(items, results)):
        return Matched([*results], False)
    evidence = _Evidence(items, results, is_read, is_join)
    if not evidence.columns:
        return Matched([*results], False)
    places = range(len(items))
    owners = [evidence.owners_of(place) for place in places]
    foreign = {place for place in places if evidence.is_foreign(place, owners[place])}
    is_moved = any(owners[place] and place not in owners[place] for place in places)
    if not is_moved:
        kept = [None if place in foreign else results[place] for place in places]
        # A doubtful read is asked again directly. Only a doubtful write stops the batching.
        return Matched(kept, bool(foreign) and not is_read)
    matched: list[bytes | None] = [None] * len(items)
    if is_read:
        return Matched(matched, True)
    claims = Counter(owner for each in owners for owner in each)
    for place, candidates in enumerate(owners):
        if len({items[owner].text for owner in candidates}) != 1:
            continue
        if place in candidates:
            matched[place] = None if place in foreign else results[place]
        elif len(candidates) == 1 and evidence.is_certain(place, candidates):
            (owner,) = candidates
            if claims[owner] == 1:
                matched[owner] = results[place]
    return Matched(matched, True)


def _are_unrelated_numbers(items: Sequence[Item], results: Sequence[bytes]) -> bool:
    """As a model's results are. With no name, a number counts only if it is a whole item."""
    joined = b"\0".join(results)
    if b'"' in joined or any(item.ids for item in items):
        return False
    whole_items = b"\0".join([item.text for item in items]).translate(None, _NO_PART_OF_A_NUMBER)
    numbers = joined.translate(None, _NO_PART_OF_A_NUMBER)
    return {*numbers.split(b"\0")}.isdisjoint(whole_items.split(b"\0"))


def _have_own_ids(items: Sequence[Item], results: Sequence[bytes]) -> bool:
    seen = set()
    for item, result in zip(items, results, strict=True):
        own = json_pointer.text_of(_ID.find(result)) if item.ids else None
        if own not in item.ids or own in seen:
            return False
        seen.add(own)
    return True


class _Evidence:
    def __init__(
        self, items: Sequence[Item], results: Sequence[bytes], is_read: bool, is_join: bool
    ) -> None:
        self._items, self._results = items, results
        self._is_read, self._is_join = is_read, is_join
        self._holders: dict[str, list[tuple[_Path, int]]] = defaultdict(list)  # place, item
        for index, item in enumerate(items):
            for path, value in (*_values(item.text), *(((), each) for each in item.ids)):
                self._holders[value].append((path, index))
        self._holders_in_any_case = {value.casefold(): at for value, at in self._holders.items()}
        columns: dict[_Path, list[_Cell]] = defaultdict(list)
        for index, result in enumerate(results):
            for path, value in _values(result):
                columns[path].append(self._cell(index, path, value))
        self.columns = {
            path: {cell.result: cell for cell in cells}
            for path, cells in columns.items()
            if self._tells_items_apart(_name(path), cells)
        }

    def owners_of(self, result: int) -> set[int]:
        """The items that its `id` names, or else those whose values it repeats in most columns."""
        # A read with a neighbour's `id` is asked again anyway. It takes the vote to stop batching.
        by_id = self._owners_by_id(result)
        if result in by_id or (by_id and not self._is_read):
            return {*by_id}
        votes = Counter(owner for cell in self._cells_of(result) for owner in cell.owners)
        most = max(votes.values(), default=0)
        return {owner for owner, count in votes.items() if count == most}

    def is_certain(self, result: int, owners: set[int]) -> bool:
        """Whether it is tied to them by its id, or by a value under the name that they gave it.

        Under another name, a value may only point to a neighbour, as `opponent` would.
        """
        if by_id := self._owners_by_id(result):
            return by_id == owners
        cells = (cell for cell in self._cells_of(result) if not cell.may_be_new)
        is_named = any(cell.is_named and cell.owners == owners for cell in cells)
        return is_named and not self.is_foreign(result, owners)

    def is_foreign(self, result: int, owners: set[int]) -> bool:
        """Whether a result lacks its item's value in a column where others have theirs."""
        is_read = self._is_read
        if by_id := self._owners_by_id(result):
            return result not in by_id
        has_own_id = any(cell.is_id and result in cell.owners for cell in self._cells_of(result))
        if owners == {result} and (has_own_id or not is_read):
            return False
        for column in self.columns.values():
            cell = column.get(result)
            if cell is None or cell.owners:
                continue
            if is_read or (
                2 * sum(bool(each.owners) for each in column.values()) >= len(column)
                and not self._is_respelt(cell)
            ):
                return True
        return False

    def _owners_by_id(self, result: int) -> frozenset[int]:
        """The one item that the result's own `id` names, if it does."""
        for name in _ID_NAMES:
            cell = self.columns.get((name,), {}).get(result)
            if cell and (cell.is_named or cell.is_id) and not cell.may_be_new:
                return cell.owners if len(cell.owners) == 1 else frozenset()
        return frozenset()

    def _cells_of(self, result: int) -> list[_Cell]:
        return [column[result] for column in self.columns.values() if result in column]

    def _cell(self, result: int, path: _Path, value: str) -> _Cell:
        # An id may come back in another case, or as the end of a resource's name, as in `users/7`.
        end = value.rstrip("/").rpartition("/")[2]
        holders = self._holders.get(value) or self._holders.get(end)
        holders = holders or self._holders_in_any_case.get(end.casefold(), [])
        named = frozenset(item for held_as, item in holders if path and held_as[-1:] == path[-1:])
        ids = frozenset(item for held_as, item in holders if not held_as)
        owners = named or ids or frozenset(item for _, item in holders)
        is_echo = self._is_read or any(held_as == path != () for held_as, _ in holders)
        may_be_new = not is_echo and bool(_NUMERIC.fullmatch(value))
        return _Cell(result, value, owners, bool(named), bool(ids), may_be_new)

    def _tells_items_apart(self, name: str, cells: list[_Cell]) -> bool:
        """Whether a column identifies items. Where chance is likelier, more of it must match."""
        found = [cell for cell in cells if 0 < len(cell.owners) < len(self._items)]
        if not found:
            return False
        distinct = len({cell.value for cell in found})
        is_constant = distinct == 1 and len(found) == len(cells) > 1
        if is_constant and len({self._results[cell.result] for cell in found}) > 1:
            return False  # different results share this value, so it identifies none of them
        is_named, is_id = any(c.is_named for c in found), any(c.is_id for c in found)
        is_numeric = all(_NUMERIC.fullmatch(cell.value) for cell in found)
        if name in _ID_NAMES and (is_named or is_id) and all(c.may_be_new for c in found):
            return 2 * len(found) >= len(cells)
        if (is_named or is_id) and (name in _ID_NAMES or not (is_numeric or self._is_join)):
            return True
        if (is_named and not is_numeric) or ((is_named or is_id) and name.endswith("id")):
            return 2 * len(found) > len(cells)
        if not is_numeric:
            return 2 * distinct > len(cells)
        # Two small numbers can look swapped by chance: a model may answer 0 with 1, and 1 with 0.
        is_long = all(_LONG_INTEGER.fullmatch(cell.value) for cell in found)
        fewest = 2 if is_named or is_long or not self._is_join else 3
        return (is_named or is_id) and len(found) == len(cells) and distinct >= fewest

    def _is_respelt(self, cell: _Cell) -> bool:
        """A server may trim a value, change its case, or add to it to make it unique."""
        item, words = self._items[cell.result], _words(cell.value)
        own = map(_words, (*item.ids, *(value for _, value in _values(item.text))))
        return any(each <= words or words <= each for each in own)


def _values(document: bytes) -> list[tuple[_Path, str]]:
    """The strings, numbers and short arrays in a JSON value, those nearest to its top first."""
    found: list[tuple[_Path, str]] = []
    level: list[tuple[_Path, bytes]] = [((), document.strip())]
    for _ in range(_MOST_DEPTH):
        for path, value in level:
            if value[:1] == b"[" and len(value) <= _LONGEST_ARRAY:
                found.append((path, b"".join(value.split()).decode(errors="replace")))
            elif value not in (b"true", b"false") and (text := json_pointer.text_of(value)):
                found.append((path, text))
        level = [each for parent in level for each in _children(*parent)]
        if not level:
            break
        if len(level) > _MOST_VALUES:
            level.sort(key=lambda each: not each[0][-1].endswith(("id", "key")))
            del level[_MOST_VALUES:]
    return found


def _children(path: _Path, value: bytes) -> Iterator[tuple[_Path, bytes]]:
    if value[:1] == b"{":
        for name, member in json_pointer.members(value).items():
            yield (*path, name.lower()), bytes(member)
    elif value[:1] == b"[" and len(value) <= _LONGEST_ARRAY and b'"' in value:
        for index, element in enumerate(json_pointer.elements(value) or ()):
            yield (*path, f"[{index}]"), element


def _name(path: _Path) -> str:
    return path[-1] if path else ""


def _words(text: str) -> set[str]:
    return {*_WORD.findall(text.casefold())}
