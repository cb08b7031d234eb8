// The results of a pure function's latest call, to be copied if its inputs come again bit for bit.
#pragma once
#include "lanes.h"

struct Bytes {
  char* data;
  u64 size;
};
template <class T>
INLINE Bytes bytes(const T* data, i64 count) { return {(char*)data, count * sizeof(T)}; }

class Latest {
  char* kept = nullptr;  // the inputs, and then the results
  bool taken = false;

  template <int N>
  static char* keep(char* to, const Bytes (&parts)[N]) {
    for (Bytes part : parts) __builtin_memcpy(to, part.data, part.size), to += part.size;
    return to;
  }

 public:
  // The inputs keep their sizes from call to call, and they determine the results' sizes.
  template <class Compute, int I, int R>
  void recall_or(Compute compute, const Bytes (&inputs)[I], const Bytes (&results)[R]) {
    // No thread waits for another.
    if (__atomic_test_and_set(&taken, __ATOMIC_ACQUIRE)) return compute();
    char* at = kept;
    for (Bytes part : inputs)
      at = at && !__builtin_memcmp(at, part.data, part.size) ? at + part.size : nullptr;
    if (at) {
      for (Bytes part : results) __builtin_memcpy(part.data, at, part.size), at += part.size;
    } else {
      u64 size = 0;
      for (Bytes part : inputs) size += part.size;
      for (Bytes part : results) size += part.size;
      __builtin_free(kept);
      at = kept = (char*)__builtin_malloc(size);
      if (kept) at = keep(kept, inputs);  // first, as `compute` may overwrite them
      compute();
      if (kept) keep(at, results);
    }
    __atomic_clear(&taken, __ATOMIC_RELEASE);
  }
};
