"""What a problem's functions need beyond the array API standard."""

from typing import Any

from array_api_compat import array_namespace, is_torch_array

from .spec import Array

__all__ = ["array_namespace", "lookup"]


def lookup(table: Array, index: Any) -> Array:
    """`table[index]` for one integer, such as `t`, that may be traced, mapped or symbolic."""
    if is_torch_array(table) and is_torch_array(index):
        # Plain indexing reads the integer's value, which torch.func.vmap forbids.
        return table.index_select(0, index.reshape(1).long())[0]
    return table[index]
