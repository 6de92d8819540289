"""A quicker runtime for the arrays that kernels make, of which a galaxy needs some hundreds.

numba calls malloc for each, and counts its references with atomic instructions. Kernels hold the GIL, so
plain counting will do, and a block that is done with can wait for the next array of its size. The blocks are
numba's own, so its runtime can free any of them too.
"""

from typing import Any

from llvmlite import binding

_REPLACED = ("NRT_incref", "NRT_decref", "NRT_MemInfo_alloc_aligned")
_LARGEST = 20  # blocks of up to 2 to this power bytes are kept

# A block has no destructor, so the destructor's argument is free to name its size's list.
_RUNTIME = f"""
%block = type {{ i64, ptr, i64, ptr }}  ; references, destructor, its argument, data
@waiting_blocks = linkonce_odr global [{_LARGEST + 1} x ptr] zeroinitializer
declare ptr @NRT_MemInfo_alloc_aligned(i64, i32)
declare void @NRT_MemInfo_call_dtor(ptr)
declare i64 @llvm.ctlz.i64(i64, i1)

define ptr @plain_NRT_MemInfo_alloc_aligned(i64 %bytes, i32 %alignment) noinline {{
  %is_small = icmp ult i64 %bytes, {1 << _LARGEST}
  br i1 %is_small, label %small, label %large
large:
  %own = call ptr @NRT_MemInfo_alloc_aligned(i64 %bytes, i32 64)
  ret ptr %own
small:
  %at_least = or i64 %bytes, 127
  %zeros = call i64 @llvm.ctlz.i64(i64 %at_least, i1 true)
  %power = sub i64 64, %zeros
  %list = getelementptr ptr, ptr @waiting_blocks, i64 %power
  %first = load ptr, ptr %list
  %is_empty = icmp eq ptr %first, null
  br i1 %is_empty, label %make, label %take
take:
  %second = load ptr, ptr %first  ; a waiting block holds the next one in place of its references
  store ptr %second, ptr %list
  store i64 1, ptr %first
  ret ptr %first
make:
  %size = shl i64 1, %power
  %made = call ptr @NRT_MemInfo_alloc_aligned(i64 %size, i32 64)
  %failed = icmp eq ptr %made, null
  br i1 %failed, label %end, label %mark
mark:
  %argument = getelementptr %block, ptr %made, i32 0, i32 2
  store i64 %power, ptr %argument
  br label %end
end:
  ret ptr %made
}}

define linkonce_odr void @give_back(ptr %owner) noinline {{
  %at_destructor = getelementptr %block, ptr %owner, i32 0, i32 1
  %at_argument = getelementptr %block, ptr %owner, i32 0, i32 2
  %destructor = load ptr, ptr %at_destructor
  %power = load i64, ptr %at_argument
  %is_plain = icmp eq ptr %destructor, null
  %is_marked = icmp ne i64 %power, 0
  %is_ours = and i1 %is_plain, %is_marked
  br i1 %is_ours, label %keep, label %free
keep:
  %list = getelementptr ptr, ptr @waiting_blocks, i64 %power
  %first = load ptr, ptr %list
  store ptr %first, ptr %owner
  store ptr %owner, ptr %list
  ret void
free:
  call void @NRT_MemInfo_call_dtor(ptr %owner)
  ret void
}}

define void @plain_NRT_incref(ptr %owner) {{
  %none = icmp eq ptr %owner, null
  br i1 %none, label %end, label %count
count:
  %old = load i64, ptr %owner
  %new = add i64 %old, 1
  store i64 %new, ptr %owner
  br label %end
end:
  ret void
}}

define void @plain_NRT_decref(ptr %owner) {{
  %none = icmp eq ptr %owner, null
  br i1 %none, label %end, label %count
count:
  %old = load i64, ptr %owner
  %new = sub i64 %old, 1
  store i64 %new, ptr %owner
  %was_last = icmp eq i64 %new, 0
  br i1 %was_last, label %free, label %end
free:
  call void @give_back(ptr %owner)
  br label %end
end:
  ret void
}}
"""


def use_plain_runtime(module: Any) -> None:
    """For an LLVM module of kernels."""
    for function in module.functions:
        if function.name in _REPLACED:
            function.name = f"plain_{function.name}"
    module.link_in(binding.parse_assembly(_RUNTIME))  # its definitions are the stronger ones
    for name in _REPLACED:
        module.get_function(f"plain_{name}").linkage = "linkonce_odr"
